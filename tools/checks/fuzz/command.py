"""Fuzz one of udpnc's parsers with atheris, which `pip install atheris` provides.

A finding is saved under tests/data/findings/, where the tests run it from then on.
"""

import argparse
import importlib
import sys
import tempfile
from pathlib import Path

import atheris

TARGETS = ("datagrams", "manifests", "resume", "sync", "texts")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("--seconds", type=int, default=600)


def run(options: argparse.Namespace) -> int:
    with atheris.instrument_imports(include=["udpnc"]):
        target = importlib.import_module(f"checks.fuzz.{options.target}")
    findings = Path(__file__).resolve().parents[3] / "tests/data/findings"
    findings.mkdir(parents=True, exist_ok=True)
    # libFuzzer ends the process itself, so the corpus stays, and the next run builds on it.
    corpus = Path(tempfile.gettempdir(), f"udpnc-corpus-{options.target}")
    corpus.mkdir(exist_ok=True)
    for number, seed in enumerate(target.seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    flags = [f"-max_total_time={options.seconds}", "-timeout=20", "-max_len=12000"]
    flags += [f"-artifact_prefix={findings}/{options.target}-", "-print_final_stats=1"]
    atheris.Setup([sys.argv[0], str(corpus), *flags], target.run)
    atheris.Fuzz()
    return 0
