"""What lies between the hosts: MTUs, blocked multicast, snooping, a router."""

import pytest

from lab.networks import (
    drop_at_switch,
    put_behind_router,
    stall_port_after,
    start_snooping,
    stop_dropping,
)
from support.commands import random_file
from support.rig import (
    SMALL_BYTES,
    addresses,
    confirm,
    deliver,
    last_line,
    send,
    small_file,
    start_receivers,
)

GROUPS = ["239.255.78.67", "ff15::4e43"]


def set_mtu(lan, host, mtu_bytes):
    host.configure("ip", f"link set eth0 mtu {mtu_bytes}")
    lan.switch.configure("ip", f"link set dev {host.name} mtu {mtu_bytes}")


def payload_bytes(result):
    return SMALL_BYTES / result["packets"]


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize("mtu", [1280, 9000])
def test_packets_fill_the_mtu_and_are_never_fragmented(make_lan, mtu, group):
    lan = make_lan(1, mtu=mtu, loss=0.05)
    drop_at_switch(lan, "ip frag-off & 0x3fff != 0")
    drop_at_switch(lan, "ether type ip6 exthdr frag exists")
    source, receivers = small_file(lan), start_receivers(lan, "--group", group)
    result = confirm(lan, source, send(lan, source, "--group", group), receivers)
    assert 0.85 * mtu < payload_bytes(result) < mtu


def test_one_receiver_has_a_smaller_mtu(make_lan):
    lan = make_lan(2, mtu=9000)
    set_mtu(lan, lan.receivers[1], 1280)
    assert 1100 < payload_bytes(deliver(lan, small_file(lan))) < 1280


def test_a_latecomer_has_a_smaller_mtu(make_lan):
    lan = make_lan(2, mtu=9000)
    early, late = lan.receivers
    set_mtu(lan, late, 1500)
    stall_port_after(lan, early, 500_000)
    source, receivers = small_file(lan), start_receivers(lan, hosts=[early])
    sender = send(lan, source, hosts=[early]).wait_for("Sending to")
    receivers += start_receivers(lan, hosts=[late])
    sender.wait_for("r2 joined")
    stop_dropping(lan)
    confirm(lan, source, sender, receivers)


def test_a_switch_that_passes_less_than_the_hosts_think(make_lan):
    lan = make_lan(1, mtu=9000)
    drop_at_switch(lan, "meta length > 1500")
    source, receivers = small_file(lan), start_receivers(lan)
    sender = send(lan, source)
    confirm(lan, source, sender, receivers)
    assert "r1 hears no full-size datagrams, so it gets ones of 1428 bytes" in sender.stderr


def test_a_switch_that_passes_less_than_the_least_size(make_lan):
    lan = make_lan(1)
    drop_at_switch(lan, "meta length > 1000")
    source, (receiver,) = small_file(lan), start_receivers(lan)
    sender = send(lan, source, "--timeout", 2)
    assert (sender.finish(), receiver.finish()) == (1, 1)
    assert "heard no data for 2 s; check the MTU" in sender.stderr


def test_broadcast_where_multicast_is_blocked(make_lan):
    lan = make_lan(2, loss=0.05)
    drop_at_switch(lan, "meta pkttype multicast")
    source, receivers = small_file(lan), start_receivers(lan)
    unheard = send(lan, source, "--wait", 0.5)
    assert unheard.finish() == 1
    assert "use --broadcast or --to" in last_line(unheard)
    confirm(lan, source, send(lan, source, "--broadcast"), receivers)
    assert lan.sender.transmitted().bytes < 1.5 * SMALL_BYTES


def test_unicast_where_broadcast_is_blocked_too(make_lan):
    lan = make_lan(3, loss=0.05)
    drop_at_switch(lan, "meta l4proto udp meta pkttype { multicast, broadcast }")
    *listed, other = lan.receivers
    (lan.scratch / "hosts").write_text("\r\n".join(host.address for host in listed), "utf-16")
    start_receivers(lan, hosts=[other])
    deliver(lan, small_file(lan), "--to", f"@{lan.scratch}/hosts", hosts=listed)
    assert not list((lan.scratch / other.name).iterdir())


@pytest.mark.parametrize("prefix", ["10.77.0.", "fd77::"])
def test_listed_hosts_that_are_switched_off_do_not_block_the_others(make_lan, prefix):
    # What is sent to them waits for ARP, and takes up the socket's buffer meanwhile.
    lan = make_lan(1)
    for number, host in enumerate(lan.hosts, 1):
        host.configure("ip", f"address add fd77::{number}/64 dev eth0 nodad")
    listed = ",".join(f"{prefix}{number}" for number in range(102, 1, -1))
    source, receivers = small_file(lan), start_receivers(lan, "--timeout", 2)
    arguments = ("--to", listed, "--socket-buffer", "208K", "--rate", "10M")
    confirm(lan, source, send(lan, source, *arguments), receivers)


@pytest.mark.parametrize("group", GROUPS)
def test_a_snooping_switch_sends_the_data_only_to_members(make_lan, group):
    lan = make_lan(2, rate_mbit=10)
    member, bystander = lan.receivers
    start_snooping(lan)
    # It takes longer than the switch remembers a member that does not answer its queries.
    source = random_file(lan.scratch / "file", 3_000_000)
    receivers = start_receivers(lan, "--group", group, hosts=[member])
    confirm(lan, source, send(lan, source, "--group", group, hosts=[member]), receivers, [member])
    assert bystander.received().bytes < 100_000


def test_one_routed_hop_needs_a_ttl_of_two(make_lan):
    lan = make_lan(3)
    router, near, far = lan.receivers
    far_address = put_behind_router(lan, router, [far])[far.name]
    source, hosts = small_file(lan), [near, far]
    receivers = start_receivers(lan, hosts=[far])
    unheard = send(lan, source, "--wait", 0.5)
    assert unheard.finish() == 1
    assert "--ttl" in last_line(unheard)
    receivers += start_receivers(lan, hosts=[near])
    result = confirm(lan, source, send(lan, source, "--ttl", 2, hosts=hosts), receivers, hosts)
    assert addresses(result)[far.name] == far_address


def test_unicast_crosses_a_router_with_no_ttl_given(make_lan):
    lan = make_lan(2)
    router, far = lan.receivers
    far_address = put_behind_router(lan, router, [far])[far.name]
    deliver(lan, small_file(lan), "--to", far_address, hosts=[far])
