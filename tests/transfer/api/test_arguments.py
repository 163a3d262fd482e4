"""What the API makes of bad arguments, and how it words its advice."""

import ast
import itertools
import logging
import re
from dataclasses import fields
from pathlib import Path
from typing import get_args

import pytest

import udpnc
from udpnc import NetworkOptions, ReceiveOptions, SendOptions, TransferError, UsageError
from udpnc.cli.main import main
from udpnc.cli.parser import COMMANDS, build_parser
from udpnc.coding.choices import WeightsName
from udpnc.coding.encoder.rewards import WEIGHTS
from udpnc.errors import reworded
from udpnc.protocol.sender.group.member import Status
from udpnc.protocol.tuning import SlowPolicy
from udpnc.transfer.options import SOLVER_NAMES, SlowChoice, SolverChoice
from udpnc.transfer.runtime.notices import warn_of_left_out
from udpnc.transfer.statuses import ReceiverStatus

ROOT = Path(udpnc.__file__).parent
# No function of the API leads into these.
COMMAND_ONLY = ("cli", "daemon", "probe", "errors.py")
OPTIONS = (NetworkOptions, SendOptions, ReceiveOptions)


def messages():
    """Every string in the source that has several words, and is not a docstring."""
    for path in ROOT.rglob("*.py"):
        if path.relative_to(ROOT).parts[0] not in COMMAND_ONLY:
            nodes = list(ast.walk(ast.parse(path.read_text())))
            docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
            for node in nodes:
                is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
                if is_text and " " in node.value and id(node) not in docstrings:
                    yield node.value


def test_no_message_keeps_a_flag_or_a_command():
    """If this fails, add the flag or the phrase to the tables in udpnc/errors.py."""
    commands = build_parser(COMMANDS)[1]
    flags = {flag for each in commands for flag in each._option_string_actions if "--" in flag}
    advice = re.compile(
        rf"(?<![\w-])({'|'.join(flags)})(?![\w-])|`udpnc |udpnc ({'|'.join(COMMANDS)}) -"
    )
    advising = list(filter(advice.search, messages()))
    assert len(advising) > 20
    assert list(filter(advice.search, map(reworded, advising))) == []


def test_the_callers_own_text_is_left_alone():
    text = "cannot read /tmp/--to, a--key, --name.txt or '--port'"
    assert reworded(text) == text


async def test_errors_results_and_warnings_name_arguments(network, tmp_path, caplog):
    (tmp_path / "file").touch()
    with pytest.raises(TransferError, match="start a receiver on the other hosts") as caught:
        await udpnc.send(tmp_path / "file", SendOptions(network=network, wait_s=0.1))
    assert "`ttl=0` reaches no other host" in caught.value.result.error
    with caplog.at_level(logging.WARNING):
        warn_of_left_out(["eth9"])
    assert caplog.messages[-1].endswith("name the right one with `interface`")


def test_the_command_keeps_its_advice_and_leaves_the_api_its_own(tmp_path, capsys):
    assert main(["receive", str(tmp_path), "--erasure", f"trace:{__file__}"]) == 2
    assert "`udpnc probe --trace FILE`" in capsys.readouterr().err
    with pytest.raises(UsageError, match="one that a probe has recorded"):
        udpnc.simulate(f"trace:{__file__}")


@pytest.mark.parametrize(
    ("kind", "name"), [(kind, each.name) for kind in OPTIONS for each in fields(kind)]
)
def test_a_wrong_type_is_a_usage_error(kind, name):
    for value in (object(), b"x", [[]], {1: 2}, 1j, itertools.count()):
        with pytest.raises(UsageError):
            kind(**{name: value})


@pytest.mark.parametrize("value", [None, 1.5, b"x", [None], object(), True])
async def test_so_is_a_wrong_argument(value):
    for call in (udpnc.send, udpnc.receive, udpnc.send_messages):
        with pytest.raises(UsageError):
            await call(value)


@pytest.mark.parametrize(
    "name", ["receivers", "packets", "needs", "solver", "weights", "runs", "seed"]
)
@pytest.mark.parametrize("value", [object(), "many", [[], 1], 1.5])
def test_and_one_of_the_simulator(name, value):
    with pytest.raises(UsageError):
        udpnc.simulate("bernoulli:5%", **{"runs": 1, name: value})


@pytest.mark.parametrize(("size_bytes", "limit"), [(0, "16,384 messages"), (1 << 20, "16 MiB")])
async def test_endless_messages_meet_the_limit(size_bytes, limit):
    with pytest.raises(UsageError, match=limit):
        await udpnc.send_messages(bytes(size_bytes) for _ in itertools.count())


async def test_and_so_do_endless_paths(monkeypatch):
    monkeypatch.setattr("udpnc.transfer.calls.MAX_ENTRIES", 1000)
    with pytest.raises(UsageError, match="over 1,000 paths"):
        await udpnc.send(itertools.repeat("file"))


async def test_what_cannot_be_replayed_cannot_linger(network):
    lingering = SendOptions(network=network, linger_s=5)
    with pytest.raises(UsageError, match="leave out `linger_s`"):
        await udpnc.send_messages([b"x"], lingering)
    with open(__file__) as file, pytest.raises(UsageError, match="leave out `linger_s`"):
        await udpnc.send(file.fileno(), lingering)


def test_the_literal_types_have_every_value():
    assert set(get_args(SolverChoice)) == set(SOLVER_NAMES)
    assert set(get_args(WeightsName)) == set(WEIGHTS)
    assert set(get_args(SlowChoice)) == set(SlowPolicy)
    assert set(get_args(ReceiverStatus)) == {*Status, "missing"}
