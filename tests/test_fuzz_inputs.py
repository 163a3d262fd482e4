"""The fuzzers' seeds, and every input with which they once found a fault."""

import importlib
from pathlib import Path

import pytest

FINDINGS = sorted((Path(__file__).parent / "data/findings").iterdir())


@pytest.mark.parametrize("name", ["datagrams", "manifests", "resume", "sync", "texts"])
def test_seeds(name):
    target = importlib.import_module(f"checks.fuzz.{name}")
    seeds = target.seeds()
    assert len(seeds) >= 4
    for seed in seeds:
        target.run(seed)


@pytest.mark.parametrize("path", FINDINGS, ids=lambda path: path.name)
def test_findings(path):
    """The target holds the assertions."""
    importlib.import_module(f"checks.fuzz.{path.name.partition('-')[0]}").run(path.read_bytes())
