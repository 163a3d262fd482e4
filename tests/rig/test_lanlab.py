"""The rig itself: every figure measured on it rests on these."""

import json
import os
import select
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from lab import RigError

LANLAB = Path(__file__).parents[2] / "tools" / "lanlab"
GROUP = "239.1.2.3"
DATAGRAMS_PER_SEND = 40
DATAGRAM_BYTES = 1000
FRAME_BYTES = DATAGRAM_BYTES + 42

# Segmented sends of numbered datagrams.
SEND = f"""
import socket, sys
UDP_SEGMENT = 103
out = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
out.setsockopt(socket.SOL_UDP, UDP_SEGMENT, {DATAGRAM_BYTES})
for send in range(int(sys.argv[2])):
    numbers = range(send * {DATAGRAMS_PER_SEND}, (send + 1) * {DATAGRAMS_PER_SEND})
    out.sendto(b"".join(n.to_bytes({DATAGRAM_BYTES}) for n in numbers), (sys.argv[1], 5000))
"""

# Holds what arrives until its input ends, then prints the numbers.
LISTEN = f"""
import socket, sys
SO_RCVBUFFORCE = 33
ear = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
ear.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 25)
ear.setsockopt(socket.SOL_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton("{GROUP}") + bytes(4))
ear.bind(("", 5000))
print(flush=True)
sys.stdin.read()
ear.settimeout(0.2)
try:
    while True:
        print(int.from_bytes(ear.recv(65536)))
except TimeoutError:
    pass
"""


def numbers_heard(source, destination, listeners, sends):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    ears = [host.popen([sys.executable, "-c", LISTEN], **pipes) for host in listeners]
    for ear in ears:
        ear.stdout.readline()
    source.run([sys.executable, "-c", SEND, destination, str(sends)])
    return [set(map(int, ear.communicate()[0].split())) for ear in ears]


def queue_of(host, device):
    (queue,) = json.loads(host.configure("tc", f"-json -stats qdisc show dev {device}"))
    return queue


def test_loss_strikes_single_datagrams_of_a_segmented_send_at_each_host_apart(make_lan):
    lan = make_lan(4, loss=0.25)
    lan.set_loss([lan.receivers[2]], 0)
    lan.set_loss([lan.receivers[3]], 1)
    before = lan.sender.transmitted()
    first, second, clean, deaf = numbers_heard(lan.sender, GROUP, lan.receivers, sends=50)
    sent = lan.sender.transmitted() - before

    assert clean == set(range(2000))
    assert not deaf
    # Each bound is over seven standard deviations from its mean.
    assert 1350 < len(first) < 1650
    assert 950 < len(first & second) < 1300
    assert {number // DATAGRAMS_PER_SEND for number in first} == set(range(50))
    # The kernel adds a few frames of its own, for IGMP and IPv6.
    assert 2000 <= sent.packets < 2050
    assert 2000 * FRAME_BYTES <= sent.bytes < 2050 * FRAME_BYTES


def test_feedback_loss_strikes_only_udp_on_its_way_to_the_sender(make_lan):
    lan = make_lan(1, feedback_loss=1)
    (receiver,) = lan.receivers
    assert numbers_heard(receiver, lan.sender.address, [lan.sender], sends=1) == [set()]
    assert numbers_heard(lan.sender, receiver.address, [receiver], sends=1) == [set(range(40))]
    connect = f"import socket; socket.create_connection(('{lan.sender.address}', 9), 30)"
    answer = receiver.run([sys.executable, "-c", connect], check=False)
    assert "ConnectionRefusedError" in answer.stderr


def test_a_full_port_drops_instead_of_holding_the_sender_back(make_lan):
    # The queue outsizes the socket's buffer, so with back-pressure it would never overflow.
    lan = make_lan(1, port_rate_mbit=1, port_queue_bytes=1_000_000)
    (receiver,) = lan.receivers
    numbers_heard(lan.sender, receiver.address, [], sends=1)
    numbers_heard(lan.sender, receiver.address, [], sends=200)
    port = queue_of(lan.switch, receiver.name)
    assert port["options"]["rate"] == 125_000
    assert port["drops"] > 0


def test_a_host_sees_its_own_name_and_link_and_no_way_out(make_lan):
    lan = make_lan(1, mtu=9000, rate_mbit=8)
    assert queue_of(lan.sender, "eth0")["options"]["rate"] == 1_000_000
    (host,) = lan.receivers
    assert host.run(["uname", "-n"]).stdout == "r1\n"
    assert host.run(["cat", "/sys/class/net/eth0/mtu"]).stdout == "9000\n"
    assert host.run(["pwd"], cwd=lan.scratch).stdout == f"{lan.scratch}\n"
    routes = json.loads(host.configure("ip", "-json route"))
    assert {route["dst"] for route in routes} == {"10.77.0.0/16", "224.0.0.0/4"}


def test_two_rigs_hear_nothing_of_each_other_and_add_no_interface_here(make_lan):
    def interfaces():
        return [line.split()[0] for line in Path("/proc/net/dev").read_text().splitlines()]

    before = interfaces()
    one, other = make_lan(1), make_lan(1)
    heard = numbers_heard(one.sender, GROUP, one.receivers + other.receivers, sends=1)
    assert heard == [set(range(40)), set()]
    assert interfaces() == before


def test_a_rig_that_fails_to_build_leaves_nothing(make_lan, tmp_path):
    with pytest.raises(RigError, match="share from 0 to 1"):
        make_lan(1, loss=5, scratch_parent=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("ending", [None, signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_lanlab_leaves_no_process_or_folder_however_it_ends(ending):
    script = f"""
        {sys.executable} {LANLAB} on r2 setsid sh -c 'echo $$ $(uname -n) $LANLAB_SCRATCH
                                                      exec sleep 170' &
        read line
        exit 7
    """
    with subprocess.Popen(
        [sys.executable, LANLAB, "--receivers", "2", "sh", "-c", script],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as lanlab:
        pid, hostname, scratch = lanlab.stdout.readline().split()
        assert hostname == "r2"
        assert os.path.isdir(scratch)
        stray = os.pidfd_open(int(pid))
        if ending:
            os.killpg(lanlab.pid, ending)
    if not ending:
        assert lanlab.returncode == 7

    has_exited = select.select([stray], [], [], 60)[0]
    os.close(stray)
    assert has_exited
    deadline = time.monotonic() + 60
    while os.path.exists(scratch) and time.monotonic() < deadline:
        time.sleep(0.02)
    assert not os.path.exists(scratch)
