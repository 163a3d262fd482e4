"""Transfers beside and after each other, and hosts that differ in their clocks and rights."""

import filecmp
import os
import shutil
import signal
import subprocess
import sys

import pytest

from lab.networks import stall_port_after, stop_dropping
from support.commands import Command, random_file
from support.rig import confirm, send, small_file, start_receivers

NOBODY = 65534
# It may read the checkout and its Python wherever those are, and has no other privilege.
AS_NOBODY = [
    "setpriv",
    f"--reuid={NOBODY}",
    f"--regid={NOBODY}",
    "--clear-groups",
    "--inh-caps=+dac_read_search",
    "--ambient-caps=+dac_read_search",
]

# Runs udpnc COUNT times, with {} for the round. Forking spares the imports, and leaves no gap.
REPEAT = """
import os, sys
import udpnc.cli.receive, udpnc.cli.send
from udpnc.cli.main import main
for turn in range(int(sys.argv[1])):
    if not os.fork():
        os._exit(main([word.format(turn) for word in sys.argv[2:]]))
    if os.wait()[1]:
        sys.exit(f"round {turn} failed")
"""


@pytest.mark.parametrize(
    "apart", [("--port", 18000), ("--group", "239.1.2.3")], ids=["port", "group"]
)
def test_two_transfers_between_the_same_hosts(make_lan, apart):
    lan = make_lan(1, loss=0.05, rate_mbit=40)
    (host,) = lan.receivers
    transfers = []
    for seed, arguments in enumerate([(), apart]):
        folder = lan.scratch / f"to-{seed}"
        receiver = Command("receive", folder, *arguments, launch=host.popen)
        transfers.append((small_file(lan, f"file-{seed}", seed), arguments, folder, receiver))
    for *_, receiver in transfers:
        receiver.wait_for("Waiting for a sender")
    senders = [send(lan, source, *arguments) for source, arguments, *_ in transfers]
    for sender, (source, _, folder, receiver) in zip(senders, transfers, strict=True):
        assert (sender.finish(), receiver.finish()) == (0, 0)
        assert os.listdir(folder) == [source.name]
        assert filecmp.cmp(source, folder / source.name, shallow=False)


@pytest.mark.parametrize("second_sender", ["sender", "r3"])
def test_two_transfers_on_one_group_and_port_never_mix(make_lan, second_sender):
    lan = make_lan(3, loss=0.05)
    first, second, _ = lan.receivers
    sources = []
    for seed in (1, 2):
        (lan.scratch / str(seed)).mkdir()
        sources.append(small_file(lan, f"{seed}/file", seed))
    receivers = start_receivers(lan, hosts=[first])
    stall_port_after(lan, first, 100_000)
    slow = send(lan, sources[0], "--rate", "10M", hosts=[first]).wait_for("Sending to")
    # A receiver joins the first sender that it hears, so this one keeps quiet for a moment.
    slow.process.send_signal(signal.SIGSTOP)
    host = next(host for host in lan.hosts if host.name == second_sender)
    stall_port_after(lan, second, 100_000)
    arguments = ("send", sources[1], "--receivers", 1, "--rate", "10M", "--json")
    other = Command(*arguments, launch=host.popen)
    receivers += start_receivers(lan, hosts=[second])
    other.wait_for("Sending to")
    slow.process.send_signal(signal.SIGCONT)
    stop_dropping(lan)
    confirm(lan, sources[0], slow, receivers[:1], [first])
    confirm(lan, sources[1], other, receivers[1:], [second])
    assert all("stray datagrams ignored" in receiver.stdout for receiver in receivers)


def test_fifty_transfers_back_to_back(make_lan):
    lan, rounds = make_lan(2, loss=0.02, feedback_loss=0.02), 50
    names = [f"file-{turn}" for turn in range(rounds)]
    for seed, name in enumerate(names):
        random_file(lan.scratch / name, 20_000, seed)

    def repeat(host, *arguments):
        command = [sys.executable, "-c", REPEAT, rounds, *arguments, "--quiet"]
        return host.popen(command, cwd=lan.scratch)

    loops = [repeat(host, "receive", host.name) for host in lan.receivers]
    loops.append(repeat(lan.sender, "send", "file-{}", "--receivers", 2))
    assert [loop.wait(120) for loop in reversed(loops)] == [0, 0, 0]
    for host in lan.receivers:
        folder = lan.scratch / host.name
        assert sorted(os.listdir(folder)) == sorted(names)
        assert filecmp.cmpfiles(lan.scratch, folder, names, shallow=False)[0] == names


def shifted_monotonic_clock(direction):
    prefix = ["unshare", "--time", f"--monotonic={10**9 if direction > 0 else 10**5}"]
    if subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("this machine has no time namespaces")
    return prefix


def shifted_wall_clock(direction):
    if not shutil.which("faketime"):
        pytest.skip("faketime is not installed")
    return ["faketime", "--exclude-monotonic", "-f", f"{direction * 3000:+}d"]


@pytest.mark.parametrize("shifted", [shifted_monotonic_clock, shifted_wall_clock])
def test_clocks_that_disagree(make_lan, shifted):
    lan = make_lan(2, loss=0.05)
    source = small_file(lan)
    receivers = start_receivers(lan, hosts=lan.receivers[:1])
    receivers += start_receivers(lan, hosts=lan.receivers[1:], prefix=shifted(-1))
    confirm(lan, source, send(lan, source, prefix=shifted(1)), receivers)


@pytest.mark.parametrize("arguments", [(), ("--broadcast",), ("--to", "10.77.0.2")])
def test_neither_side_needs_root(make_lan, arguments):
    lan = make_lan(1, loss=0.05)
    for host in lan.hosts:
        host.configure("ip", "route delete 224.0.0.0/4")
    source = small_file(lan)
    for path in (lan.scratch, source):
        os.chown(path, NOBODY, NOBODY)
    receivers = start_receivers(lan, prefix=AS_NOBODY)
    confirm(lan, source, send(lan, source, *arguments, prefix=AS_NOBODY), receivers)
    assert (lan.scratch / "r1" / "file").stat().st_uid == NOBODY
