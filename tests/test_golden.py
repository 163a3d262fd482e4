"""What release 1.0 sent, stored and offered. A later release must still take all of it.

If one of these fails, change the code, or give the format a new version and a migration.
"""

import dataclasses
import inspect
import json
import shutil

import pytest

import udpnc
from support import golden
from support.content import copy, folder_sink, snapshot
from udpnc.cli.parser import COMMANDS, build_parser
from udpnc.content.format.message_set import Unpacker
from udpnc.content.format.wants import unpack_answer
from udpnc.daemon.config.settings import load_config
from udpnc.probe.results import ProbedReceiver, ProbeResult
from udpnc.protocol.sealing.envelope import open_control
from udpnc.protocol.wire.messages import decode_message, encode_message
from udpnc.sim.trace import read_trace
from udpnc.transfer.keys import read_keys


def stored(name):
    texts = json.loads((golden.FOLDER / f"{name}.json").read_text())
    return {key: bytes.fromhex(text) for key, text in texts.items()}


def verify(digest, signature):
    return golden.transfer_keys("receiver").is_signed(b"frame", digest, signature)


def test_datagrams_are_made_and_read_as_they_were():
    datagrams, made = stored("datagrams"), golden.datagrams()
    assert {name: made[name] for name in datagrams} == datagrams
    for name, datagram in datagrams.items():
        if 3 <= datagram[3] <= 20 and name != "signed welcome":
            assert encode_message(*decode_message(datagram)) == datagram
    opened = open_control(golden.transfer_keys("receiver").cipher(), made["sealed signed welcome"])
    assert opened == datagrams["signed welcome"][8:]


def test_the_later_fields_are_made_and_read_as_they_were():
    datagrams = stored("datagrams-1.1")
    assert golden.later_datagrams() == datagrams
    for datagram in datagrams.values():
        assert encode_message(*decode_message(datagram)) == datagram


def test_the_key_pair():
    paths = [golden.FOLDER / f"{role}.key" for role in ("sender", "receiver")]
    sender, receiver = read_keys(paths)
    assert [sender.text(), receiver.text()] == [path.read_text() for path in paths]
    assert sender.for_receivers().text() == receiver.text()


def test_streams(tmp_path):
    streams, top = stored("streams"), tmp_path / "top"
    top.mkdir()
    (top / "text").write_bytes(golden.TEXT)
    for name in ("tree", "pipe"):
        with folder_sink(tmp_path) as sink:
            sink.restart(verify)
            sink.feed(memoryview(streams[name]))
            assert sink.complete
            assert name == "pipe" or sink.manifest.entries == golden.MANIFEST.entries
    assert (top / "link").read_bytes() == (tmp_path / "stdin").read_bytes() == golden.TEXT
    assert (top / "sparse").read_bytes() == golden.SPARSE

    question, wants = unpack_answer(streams["answer"], 9)
    assert (question, wants.lacking.to01(), wants.doubtful.to01()) == (7, "101111111", "010000000")
    unpacker, data = Unpacker(), streams["messages"]
    unpacker.verify = verify
    got = [unpacker.take(at // 100, data[at : at + 100]) for at in range(0, len(data), 100)]
    assert list(filter(None, got)) == list(enumerate(golden.MESSAGES))


def test_resume_state(tmp_path):
    top = golden.resumed_tree(tmp_path / "top")
    shutil.copytree(golden.FOLDER / "resume", tmp_path / "in")
    copy([top], tmp_path / "in", max_data_frames=1)
    assert snapshot(tmp_path / "in/top") == snapshot(top)
    assert [path.name for path in (tmp_path / "in").iterdir()] == ["top"]


def test_a_trace():
    names, erased = read_trace(str(golden.FOLDER / "trace.json"))
    assert (names, erased.tolist()) == (["a", "é"], [[0, 0, 1, 0], [1, 1, 0, 1]])


def test_configurations():
    receive, metrics = load_config(golden.FOLDER / "receive.toml")
    assert (receive.options.name, len(receive.options.keys), metrics) == ("a", 2, ("::1", 9467))
    assert dataclasses.astuple(receive.server.rules)[:6] == (10**9, 1 << 20, 0o640, True, (), False)
    assert (receive.server.folder, receive.server.max_transfers) == (golden.FOLDER / "in", 2)
    assert (receive.keep_partial_s, receive.command_timeout_s) == (86400, 300)
    assert receive.command == ("true", "word")
    network = dataclasses.astuple(receive.options.network)
    assert network[:6] == ("lo,eth0", "239.1.2.3", 4000, 2, 1400, 1 << 20)
    publish = load_config(golden.FOLDER / "publish.toml").role
    options = publish.options
    assert (publish.settle_s, options.max_bits_per_s, options.compress) == (0.5, 1e8, True)
    assert (options.exclude, options.network.hosts) == (("*.tmp",), ("a", "b"))


def test_configuration_keys_of_release_1_1():
    rules = load_config(golden.FOLDER / "receive-1.1.toml").role.server.rules
    assert rules.protect == ("uploads/", "*.local")


def interface():
    """Flags, arguments and JSON keys, by where they belong."""
    names = {
        command.prog: sorted(flag for each in command._actions for flag in each.option_strings)
        for command in build_parser(COMMANDS)[1]
    }
    for each in [*(getattr(udpnc, name) for name in udpnc.__all__), ProbeResult, ProbedReceiver]:
        is_error = inspect.isclass(each) and issubclass(each, Exception)
        names[each.__name__] = [] if is_error else list(inspect.signature(each).parameters)
    return names


@pytest.mark.parametrize(
    ("place", "names"), json.loads((golden.FOLDER / "interface.json").read_text()).items()
)
def test_no_public_name_has_gone(place, names):
    assert [name for name in interface()[place] if name in names] == names
