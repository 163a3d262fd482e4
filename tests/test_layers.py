"""Imports point only down the layers, the two sides stay apart, and the pure layers stay pure."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import udpnc

ROOT = Path(udpnc.__file__).parent
MAY_IMPORT = {
    "cli": {"daemon", "pushing", "probe", "transfer", "content", "net", "sim", "text", "protocol"}
    | {"coding"},
    "pushing": {"transfer", "content", "net", "text", "protocol"},
    "daemon": {"transfer", "content", "net", "text", "protocol"},
    "probe": {"transfer", "net", "sim", "text", "protocol", "coding"},
    # A receiver answers probes; `MUST_NOT_IMPORT` keeps that to the state machines.
    "transfer": {"probe", "content", "net", "sim", "text", "protocol", "coding"},
    "content": {"coding"},
    "net": {"text"},
    "sim": {"text", "protocol", "coding"},
    "text": {"protocol", "coding"},
    "protocol": {"coding"},
    "coding": set(),
}
INPUT_AND_OUTPUT = {"socket", "asyncio", "uvloop", "os", "pathlib"}
PURE = INPUT_AND_OUTPUT | {"time", "random", "secrets"}
SENDING = {"udpnc.protocol.sender", "udpnc.transfer.send", "udpnc.content.source"}
RECEIVING = {"udpnc.protocol.receiver", "udpnc.transfer.receive", "udpnc.content.store"}
EITHER_SIDE = SENDING | RECEIVING
PROBING = {f"udpnc.probe.{path.stem}" for path in (ROOT / "probe").glob("*.py")}
MUST_NOT_IMPORT = {
    "errors.py": {"udpnc"},
    "transfer": {"rich", "signal", "argparse"} | PROBING,
    "daemon": {f"udpnc.protocol.{each}" for each in ("wire", "sender", "receiver", "sealing")},
    "pushing/remote": SENDING,
    "transfer/send": RECEIVING | {"udpnc.probe"},
    "transfer/receive": SENDING,
    "transfer/runtime": EITHER_SIDE | {"udpnc.probe"},
    "probe/machines": PURE | EITHER_SIDE | PROBING | {"udpnc.transfer", "udpnc.net"},
    "content": {"socket", "asyncio"},
    "content/format": EITHER_SIDE,
    "content/source": RECEIVING,
    "content/store": SENDING,
    "sim": {"socket"},
    "protocol": PURE,
    "protocol/sender": RECEIVING,
    "protocol/receiver": SENDING,
    "protocol/wire": EITHER_SIDE,
    "protocol/sealing": EITHER_SIDE,
    "coding": INPUT_AND_OUTPUT,
}
# The parts of the two state machines that are not their interface.
INNER_PARTS = {"flow", "needs", "scheduler", "window", "poller", "layout", "join", "peer"}
INNER_PARTS |= {"decoder", "feedback", "subscription", "requests"}


def nodes_of(place):
    paths = [ROOT / place] if place.endswith(".py") else list((ROOT / place).rglob("*.py"))
    assert paths
    return [node for path in paths for node in ast.walk(ast.parse(path.read_text()))]


def imports_of(place):
    for node in nodes_of(place):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{place} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def within(names, packages):
    return {name for name in names for each in packages if f"{name}.".startswith(f"{each}.")}


def test_every_layer_has_its_rules():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(MAY_IMPORT)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_down(layer):
    others = set(MAY_IMPORT) - MAY_IMPORT[layer] - {layer}
    assert not within(imports_of(layer), {f"udpnc.{each}" for each in others})


@pytest.mark.parametrize("place", MUST_NOT_IMPORT)
def test_forbidden_imports(place):
    assert not within(imports_of(place), MUST_NOT_IMPORT[place])


def test_transfer_does_not_reach_through_the_state_machines():
    nodes = nodes_of("transfer")
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    read = [node for node in nodes if isinstance(node, ast.Attribute) and id(node) not in called]
    assert not {node.attr for node in read} & INNER_PARTS


def test_a_sender_can_call_for_receivers_before_coding_and_rate_control_are_loaded():
    program = "import sys, udpnc.cli.send; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    later = {"udpnc.protocol.sender.rate.control", "udpnc.protocol.sender.stream.stream"}
    assert "udpnc.protocol.sender.machine" in loaded
    assert not within(loaded, later | {"udpnc.transfer.send.passes"})


@pytest.mark.parametrize(
    ("command", "unwanted"), [("send", RECEIVING | {"udpnc.probe"}), ("receive", SENDING)]
)
def test_a_command_loads_only_its_own_side(command, unwanted):
    sealing = {"send": "sending", "receive": "receiving"}[command]
    modules = f"sys, udpnc.cli.{command}, udpnc.protocol.sealing.{sealing}"
    program = f"import {modules}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert f"udpnc.transfer.{command}.job" in loaded
    assert not within(loaded, unwanted)
