"""The real protocol in virtual time: the port of a host that was set aside gets a rest."""

import pytest

from support.virtual import kind_of, make_lan, run_to_success
from udpnc.protocol.receiver import subscribing
from udpnc.protocol.sender.events import ReceiverSetAside
from udpnc.protocol.wire.data import Layout
from udpnc.protocol.wire.from_receiver import Join
from udpnc.protocol.wire.header import Kind
from udpnc.sim.virtual.link import LinkModel


def lan_with_one_aside():
    def adjust(sender, receivers):
        receivers[1].downlink = LinkModel(bits_per_s=2e6, queue_bytes=12_000)

    uplink = LinkModel(bits_per_s=2e7, queue_bytes=120_000)
    layout = Layout(1421, 30, 2048)
    lan = make_lan(9_000_000, 2, uplink=uplink, layout=layout, adjust=adjust, tick_s=0.004)
    while lan.now_s < 0.1 or not any(
        isinstance(event, ReceiverSetAside) for event in lan.sender.sender.events
    ):
        assert not lan.run(lan.now_s + 0.1)
    lan.run(lan.now_s + 0.2)
    return lan, lan.receivers[1]


def test_it_gets_nothing_of_the_others_data_and_then_its_own():
    lan, slow = lan_with_one_aside()
    before_bytes = slow.port_frame_bytes
    lan.run(lan.now_s + 2)
    assert slow.port_frame_bytes - before_bytes < 1000
    assert not lan.receivers[0].digest
    lan.run(lan.now_s + 2)
    assert lan.receivers[0].digest
    assert lan.sender.sender.members[1].has_heard
    lan.downlinks[1].model = LinkModel()
    run_to_success(lan)


def test_it_hears_why_the_sender_left():
    lan, slow = lan_with_one_aside()
    assert slow.receiver.stands_by
    lan.sender.sender.abort("the disk broke", lan.now_s)
    assert lan.run(lan.now_s + 0.5)
    assert "the disk broke" in slow.receiver.failure


def test_it_goes_back_to_the_group_when_unicast_stops():
    lan, slow = lan_with_one_aside()
    assert slow.receiver.stands_by
    lan.tap = lambda host, transmit: kind_of(transmit) is not Kind.REPLY
    lan.run(lan.now_s + 1.8)
    assert not slow.receiver.stands_by


def test_one_that_does_not_say_that_it_can_is_not_told_to(monkeypatch: pytest.MonkeyPatch):
    def old_join(*fields, **options):
        return Join(*fields, **options)._replace(can_stand_by=False)

    monkeypatch.setattr(subscribing, "Join", old_join)
    lan, slow = lan_with_one_aside()
    lan.run(lan.now_s + 0.6)
    assert not slow.receiver.stands_by
