"""Firewalls: the documented ports are enough, and without them each side says what to check."""

import pytest

from lab.networks import raise_firewall
from support.rig import deliver, last_line, send, small_file, start_receivers

RECEIVER_PORT, SENDER_PORT = 17867, 17868


@pytest.mark.parametrize("arguments", [(), ("--broadcast",), ("--to", "10.77.0.2")])
def test_one_open_port_on_each_side_is_enough(make_lan, arguments):
    lan = make_lan(1)
    raise_firewall(lan.sender, [SENDER_PORT])
    raise_firewall(lan.receivers[0], [RECEIVER_PORT])
    deliver(lan, small_file(lan), *arguments)


def test_neither_hears_the_other(make_lan):
    lan = make_lan(1)
    raise_firewall(lan.receivers[0])
    (receiver,) = start_receivers(lan, "--timeout", 1)
    sender = send(lan, small_file(lan), "--wait", 1)
    assert (sender.finish(), receiver.finish()) == (1, 1)
    for words in ("no receiver joined", "239.255.78.67", "eth0 (10.77.0.1)", "17867", "17868"):
        assert words in last_line(sender)
    for words in ("found no sender", "239.255.78.67", "eth0 (10.77.0.2)", "firewall", "17867"):
        assert words in last_line(receiver)


def test_only_the_receiver_hears(make_lan):
    lan = make_lan(1)
    raise_firewall(lan.sender)
    send(lan, small_file(lan)).wait_for("Waiting for receivers")
    (receiver,) = start_receivers(lan, "--timeout", 2)
    assert receiver.finish() == 1
    for words in ("we hear it, but it does not hear us", "firewall", "17868"):
        assert words in last_line(receiver)


def test_a_sender_that_could_not_have_its_port_names_the_one_it_has(make_lan):
    lan = make_lan(1)
    source = small_file(lan)
    send(lan, source).wait_for("Waiting for receivers")
    second = send(lan, source, "--wait", 0.2)
    assert second.finish() == 1
    assert "another program has port 17868" in last_line(second)
    assert "17868 here" not in last_line(second)


def test_a_firewall_that_lets_nothing_out(make_lan):
    lan = make_lan(1)
    rules = (
        "add table inet out\nadd chain inet out o { type filter hook output priority 0; }\n"
        "add rule inet out o meta l4proto udp drop\n"
    )
    lan.sender.configure("nft", "--file -", rules)
    sender = send(lan, small_file(lan), "--wait", 0.2)
    assert sender.finish() == 1
    assert "sending on eth0 (10.77.0.1) fails: Operation not permitted" in last_line(sender)


@pytest.mark.parametrize("fault", ["down", "unplugged"])
def test_a_host_that_is_on_no_network_says_so(make_lan, fault):
    lan = make_lan(1)
    for host in lan.hosts:
        owner, device = (host, "eth0") if fault == "down" else (lan.switch, host.name)
        owner.configure("ip", f"link set dev {device} down")
    (receiver,) = start_receivers(lan, "--timeout", 1)
    sender = send(lan, small_file(lan), "--wait", 1)
    for command in (sender, receiver):
        assert command.finish() == 1
        assert "check the cable" in last_line(command)
