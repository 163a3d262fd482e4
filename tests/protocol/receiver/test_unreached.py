"""A receiver that hears the sender's calls, but not its stream or its answers."""

from benchmarks.live import virtual as live
from support.virtual import has_copy, kind_of, make_lan, statuses
from udpnc.protocol.wire.header import Kind


def pass_only_calls(lan, from_s, until_s=1000):
    lan.tap = lambda host, transmit: (
        host is not lan.sender
        or kind_of(transmit) == Kind.ANNOUNCE
        or not from_s <= lan.now_s < until_s
    )


def slow_pipe(**settings):
    return make_lan(100_000, 1, replayable=False, max_bits_per_s=1e6, tick_s=0.01, **settings)


def assert_given_up_on_both_sides(lan):
    assert lan.run(20)
    (member,) = lan.sender.sender.members
    assert member.status == "failed"
    assert "snoops IGMP" in member.reason
    assert lan.receivers[0].receiver.failure == member.reason


def test_a_pipe_ends_within_the_timeout_and_names_the_cause():
    pass_only_calls(lan := slow_pipe(), 0.5)
    assert_given_up_on_both_sides(lan)


def test_so_does_a_live_stream():
    lan, _, _ = live.make_lan(1, 1, records_per_s=10, tick_s=0.01)
    pass_only_calls(lan, 0.5)
    assert_given_up_on_both_sides(lan)


def test_a_shorter_gap_does_no_harm():
    pass_only_calls(lan := slow_pipe(), 0.5, 10)
    assert lan.run(60)
    assert has_copy(lan, lan.receivers[0])


def test_one_that_has_all_that_it_needs_goes_on_storing():
    def slow_disk(sender, receivers):
        receivers[0].disk_bytes_per_s = 200

    lan = make_lan(5000, 1, replayable=False, tick_s=0.01, adjust=slow_disk)
    pass_only_calls(lan, 0.5)
    lan.run(60)
    assert statuses(lan) == {"r0": "ok"}


def test_it_is_unheard_only_once_the_sender_has_had_time_to_answer():
    pass_only_calls(lan := slow_pipe(), 0)
    lan.run(0.1)
    receiver = lan.receivers[0].receiver
    assert (receiver.sender_name, receiver.was_unheard) == ("sender", False)
    lan.run(2)
    assert receiver.was_unheard
