"""A keyed daemon among hosts that should not be able to write to it."""

import json
import os
import sys

import pytest

from support.commands import Command
from support.daemon import toml
from support.rig import send, small_file

# Notes what is multicast until its input ends, then plays that again, as it was or with a flipped
# bit in each datagram.
PLAYER = """
import select, socket, sys, time
group, heard = ("239.255.78.67", 17867), []
with socket.socket(type=socket.SOCK_DGRAM) as tap:
    tap.setsockopt(socket.SOL_SOCKET, 33, 1 << 24)
    tap.bind(group)
    tap.setsockopt(0, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(group[0]) + bytes(4))
    print(flush=True)
    while tap in select.select([tap, sys.stdin], [], [])[0]:
        heard.append(bytearray(tap.recv(2000)))
    for number, datagram in enumerate(heard):
        datagram[number * 37 % len(datagram)] ^= (1 << number % 8) * int(sys.argv[1])
        tap.sendto(datagram, group)
        time.sleep(0.0005)
print(len(heard))
"""
# All that a holder of receiver.key can do: sign with a key of its own.
IMPOSTOR = """
import asyncio, dataclasses, sys, udpnc
from udpnc.protocol.sealing.keys import Key
key = dataclasses.replace(Key.parse(open(sys.argv[1]).read()), signing=Key.generate().signing)
options = udpnc.SendOptions(key=key, receivers=1, timeout_s=2)
asyncio.run(udpnc.send(sys.argv[2], options))
"""


@pytest.fixture
def lan(make_lan):
    return make_lan(2)


def start_daemon(lan, key, folder):
    path = lan.scratch / f"{folder}.toml"
    path.write_text(toml(top={"key": key}, receive={"folder": folder}))
    daemon = Command("daemon", "--config", path, launch=lan.receivers[0].popen)
    return daemon.wait_for("Waiting for a sender")


def confirm_untouched(lan, daemon, key, folder):
    """It still takes a genuine transfer, and that is all that it ever wrote."""
    assert os.listdir(lan.scratch / folder) == []
    assert send(lan, small_file(lan, "genuine"), "--key", key, hosts=[daemon]).finish() == 0
    assert os.listdir(lan.scratch / folder) == ["genuine"]


def test_a_wrong_key_a_missing_one_and_the_receivers_own(lan, make_keys):
    (sender_key, receiver_key), (wrong_key, _) = make_keys(), make_keys("wrong")
    daemon, source = start_daemon(lan, receiver_key, "in"), small_file(lan)
    for more, status, words in (
        (["--key", wrong_key], 1, "have different keys"),
        ([], 1, "needs a key"),
        (["--key", receiver_key], 2, "cannot send"),
    ):
        refused = send(lan, source, "--wait", 2, *more)
        assert refused.finish() == status
        assert words in refused.stderr
    impostor = lan.sender.run([sys.executable, "-c", IMPOSTOR, receiver_key, source], check=False)
    assert "0 of 1 receiver got a copy" in impostor.stderr
    daemon.wait_for("does not hold the sender.key")
    confirm_untouched(lan, daemon, sender_key, "in")


@pytest.mark.parametrize("flips", [0, 1])
def test_a_recording_is_not_accepted_whole_or_with_flipped_bits(lan, make_keys, flips):
    sender_key, receiver_key = make_keys()
    player = lan.receivers[1].popen([sys.executable, "-c", PLAYER, flips], stdin=-1, stdout=-1)
    player.stdout.readline()
    first = start_daemon(lan, receiver_key, "first")
    assert send(lan, small_file(lan), "--key", sender_key, hosts=[first]).finish() == 0
    first.process.terminate()
    assert first.finish() == 0
    second = start_daemon(lan, receiver_key, "second")
    assert json.loads(player.communicate(timeout=60)[0]) > 1000
    if not flips:
        second.wait_for(f"Joining sender at {lan.receivers[1].address}")
    confirm_untouched(lan, second, sender_key, "second")
