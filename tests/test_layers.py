"""Imports point only down the layers, and the pure layers stay pure."""

import ast
from pathlib import Path

import pytest

import udpnc

ROOT = Path(udpnc.__file__).parent
MAY_IMPORT = {
    "cli": {"daemon", "transfer", "content", "net", "sim", "text", "protocol", "coding"},
    "daemon": {"transfer", "content", "net", "text"},
    "transfer": {"content", "net", "sim", "text", "protocol", "coding"},
    "content": set(),
    "net": {"text"},
    "sim": {"text", "protocol", "coding"},
    "text": {"protocol", "coding"},
    "protocol": {"coding"},
    "coding": set(),
}
INPUT_AND_OUTPUT = {"socket", "asyncio", "uvloop", "os", "pathlib"}
MUST_NOT_IMPORT = {
    "transfer": {"rich", "signal", "argparse"},
    "content": {"socket", "asyncio"},
    "sim": {"socket"},
    "protocol": INPUT_AND_OUTPUT | {"time", "random", "secrets"},
    "coding": INPUT_AND_OUTPUT,
}


def imports_of(layer):
    for path in (ROOT / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_every_layer_has_its_rules():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(MAY_IMPORT)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports(layer):
    imports = list(imports_of(layer))
    layers = {parts[1] for parts in imports if parts[0] == "udpnc"} & set(MAY_IMPORT)
    assert layers <= MAY_IMPORT[layer] | {layer}
    assert not {parts[0] for parts in imports} & MUST_NOT_IMPORT.get(layer, set())
