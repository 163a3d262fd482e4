"""Bad input gets one line that names the cause, and the right exit status."""

import os
import socket

import pytest

from udpnc import __version__
from udpnc.text import values
from udpnc.text.wording import format_size, printable, table


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("send missing", 1, "cannot read missing: No such file or directory; check the path"),
        ("send fifo", 1, "send it as a pipe: udpnc send - < fifo"),
        ("send file --interface eth99", 1, "no interface 'eth99'; choose one of"),
        ("send file --wait 0.2 --quiet", 1, "no receiver joined within 0.2 s; start `udpnc rec"),
        ("send file --rate fast", 2, "'fast' is not a rate; give bits per second"),
        ("send file --rate 100MB", 2, "give bits per second"),
        ("send file --rate 0", 2, "give at least 100k"),
        ("send file --receivers 0", 2, "from 1 to 4096"),
        ("send file --wait nan", 2, "not a number of seconds"),
        ("send file --priority lab", 2, "such as lab-1=5"),
        ("send file --priority lab=0", 2, "from 0.001 to 1000"),
        ("send file --solver magic", 2, "greedy"),
        ("send file --group 10.0.0.1", 2, "not a multicast group"),
        ("send file --port 70000", 2, "from 1 to 65534"),
        ("send /proc/version", 1, "has no fixed size"),
        ("send file ./file", 1, "'file': it comes twice"),
        ("send file -", 2, "a pipe is sent alone"),
        ("send file --exclude f*", 1, "leaves nothing to send"),
        ("send file --expect @missing", 2, "cannot read missing"),
        ("send file --expect @file", 2, "file has 0 names"),
        ("send file --to a --broadcast", 2, "exclude each other"),
        ("send file --to a..b", 2, "'a..b' is not a name or an address"),
        (f"send file --to {'a' * 64}", 1, "cannot look up 'aaaa"),
        ("send file --interface 127.1", 1, "no interface '127.1'"),
        ("receive - --json", 2, "leave it out"),
        ("send", 2, "required: PATH"),
        ("receive file", 1, "name a folder, not a file"),
        ("receive /proc/nowhere", 1, "choose a folder that you may write to"),
        ("receive out --interface eth99", 1, "no interface 'eth99'"),
        ("receive out --erasure bernoulli:5", 2, "write 5% as 0.05"),
        ("receive out --erasure lossy", 2, "write bernoulli:P or gilbert-elliott:B,G"),
        ("receive out --timeout 1 --quiet", 1, "within 1 s; start `udpnc send`"),
        ("send file --receiver 1", 2, "--receiver (see `udpnc send --help`)"),
        ("--json keygen x", 2, "--json must come after the command"),
        ("fly", 2, "invalid choice: 'fly'"),
    ],
)
def test_one_line(udpnc, tmp_path, arguments, status, words):
    (tmp_path / "file").touch()
    os.mkfifo(tmp_path / "fifo")
    command = udpnc(*arguments.split(), cwd=tmp_path)
    assert command.finish() == status
    (line,) = command.stderr.splitlines()
    assert line.startswith("udpnc: ")
    assert words in line
    assert command.stdout == ""


def test_a_port_that_is_taken(udpnc, network, tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind((network.group, network.port))
        command = udpnc("receive", tmp_path, "--json")
        assert command.finish() == 1
    assert "choose another with --port" in command.json["error"]
    assert os.listdir(tmp_path) == []


def test_version(udpnc):
    command = udpnc("--version")
    assert (command.finish(), command.stdout) == (0, f"udpnc {__version__}\n")


@pytest.mark.parametrize(
    ("text", "bits_per_s"),
    [("100M", 1e8), ("100m", 1e8), ("2.5G", 2.5e9), ("500 kbit/s", 5e5), ("1000000", 1e6)],
)
def test_rates(text, bits_per_s):
    assert values.rate(text) == bits_per_s


def test_text_stays_text():
    assert printable("a\x1b\x9b\r\u202e\udcff é中") == r"a\x1b\x9b\r\u202e\xff é中"
    assert table([("中", "1"), ("abc", "22")], "<>") == ["中    1", "abc  22"]
    assert [format_size(n) for n in (0, 999, 999_600, 52_400_000)] == [
        "0 B",
        "999 B",
        "1 MB",
        "52.4 MB",
    ]
