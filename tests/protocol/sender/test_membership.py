"""The real protocol in virtual time: who joins, who leaves, and that nobody waits for ever."""

from dataclasses import replace

import pytest

from support.virtual import has_copy, kind_of, lossy, make_lan, run_to_success, statuses
from udpnc.protocol.receiver.events import OtherNamesHeard, SentAway
from udpnc.protocol.tuning import SlowPolicy
from udpnc.protocol.wire.from_receiver import Outcome
from udpnc.protocol.wire.from_sender import ReplyCode
from udpnc.protocol.wire.header import Kind

# At this rate the transfer lasts about two seconds.
SLOW = {"size_bytes": 100_000, "max_bits_per_s": 1.2e6}


def host_with(number, **fields):
    """Changes one host: the sender for None, or else a receiver."""

    def adjust(sender, receivers):
        for name, value in fields.items():
            setattr(sender if number is None else receivers[number], name, value)

    return adjust


def member(lan, name):
    return next(each for each in lan.sender.sender.members if each.join.name == name)


@pytest.mark.parametrize("late_host", [None, 0])
def test_either_side_may_start_first(late_host):
    lan = run_to_success(make_lan(1000, adjust=host_with(late_host, starts_s=40)))
    assert 40 < lan.sender.ended_s < 40.5


def test_wait_starts_with_those_that_have_joined():
    lan = run_to_success(make_lan(1000, 2, expected_receivers=5, wait_s=7))
    assert 7 < lan.sender.ended_s < 7.5


def test_without_a_count_it_starts_when_nobody_new_comes():
    lan = make_lan(1000, expected_receivers=None, adjust=host_with(1, starts_s=2))
    assert 5 < run_to_success(lan).sender.ended_s < 5.5


def test_a_sender_without_receivers_gives_up():
    lan = make_lan(1000, 0, expected_receivers=1)
    assert lan.run(61)
    assert lan.sender.sender.failure == "no receiver joined within 60 s"


def test_a_receiver_without_a_sender_gives_up_if_told_to():
    def adjust(sender, receivers):
        sender.dies_s = 0
        receivers[0].settings = replace(receivers[0].settings, wait_s=4)

    lan = make_lan(1000, 1, adjust=adjust)
    assert lan.run(4.1)
    assert "within 4 s" in lan.receivers[0].receiver.failure


@pytest.mark.parametrize("lockstep", [False, True])
@pytest.mark.parametrize("dies_s", [0.002, 0.5])
def test_a_dead_receiver_is_dropped_and_the_others_finish(dies_s, lockstep):
    lan = make_lan(**SLOW, lockstep=lockstep, adjust=host_with(1, dies_s=dies_s))
    assert lan.run(25)
    assert statuses(lan) == {"r0": "ok", "r1": "dropped", "r2": "ok"}
    assert member(lan, "r1").reason == "it was silent for 15 s"
    assert [has_copy(lan, host) for host in lan.receivers] == [True, False, True]


def test_a_receiver_that_dies_before_the_start_is_forgotten():
    lan = make_lan(1000, expected_receivers=4, wait_s=10, adjust=host_with(1, dies_s=1))
    assert lan.run(10.5)
    assert statuses(lan) == {"r0": "ok", "r2": "ok"}


@pytest.mark.parametrize("expected_receivers", [3, 4])
def test_receivers_say_that_their_sender_has_died(expected_receivers):
    lan = make_lan(**SLOW, expected_receivers=expected_receivers, adjust=host_with(None, dies_s=1))
    assert lan.run(16.1)
    failures = {host.receiver.failure for host in lan.receivers}
    assert failures == {"the sender sender was silent for 15 s"}


@pytest.mark.parametrize("expected_receivers", [3, 4])
def test_a_sender_that_aborts_tells_the_receivers_why(expected_receivers):
    lan = make_lan(**SLOW, expected_receivers=expected_receivers, downlink=lossy(0.2))
    lan.run(1)
    lan.sender.sender.abort("the disk broke", lan.now_s)
    assert lan.run(1.5)
    assert all("the disk broke" in host.receiver.failure for host in lan.receivers)
    assert set(statuses(lan).values()) == {"aborted"}


def test_a_receiver_that_fails_tells_the_sender_why_and_holds_nobody_up():
    lan = make_lan(**SLOW, feedback=lossy(0.3))
    lan.run(1)
    lan.receivers[0].receiver.leave(Outcome.FAILED, "the disk is full", lan.now_s)
    assert lan.run(4)
    assert statuses(lan) == {"r0": "failed", "r1": "ok", "r2": "ok"}
    assert member(lan, "r0").reason == "the disk is full"


def test_a_receiver_that_leaves_before_the_start_is_not_counted():
    lan = make_lan(1000, adjust=host_with(2, starts_s=2), wait_s=5)
    lan.run(1)
    lan.receivers[0].receiver.leave(Outcome.CANCELLED, "interrupted", lan.now_s)
    assert lan.run(5.5)
    assert statuses(lan) == {"r1": "ok", "r2": "ok"}


def test_an_outage_shorter_than_the_timeout_is_survived():
    lan = make_lan(**SLOW)
    lan.tap = lambda host, transmit: not 0.5 < lan.now_s < 10.5
    run_to_success(lan, within_s=14)


def test_a_receiver_that_hears_control_but_no_data_is_dropped():
    lan = make_lan(10_000, 1, timeout_s=2)
    lan.tap = lambda host, transmit: kind_of(transmit) not in (Kind.PLAIN, Kind.CODED)
    assert lan.run(4)
    assert "heard no data" in member(lan, "r0").reason
    assert "gave up on this receiver" in lan.receivers[0].receiver.failure


def test_a_receiver_whose_feedback_is_cut_off_learns_that_it_was_dropped():
    lan = make_lan(**SLOW)
    lan.tap = lambda host, transmit: host is not lan.receivers[0] or lan.now_s < 0.5
    assert lan.run(20)
    assert statuses(lan) == {"r0": "dropped", "r1": "ok", "r2": "ok"}
    assert "gave up on this receiver" in lan.receivers[0].receiver.failure


@pytest.mark.parametrize("size", [1000, 100_000])
def test_a_receiver_whose_disk_hangs_is_dropped_in_the_end(size):
    lan = make_lan(
        size, timeout_s=1, slow=SlowPolicy.WAIT, adjust=host_with(0, disk_bytes_per_s=1e-6)
    )
    assert not lan.run(19)
    assert lan.run(22)
    assert statuses(lan) == {"r0": "dropped", "r1": "ok", "r2": "ok"}
    assert "stored nothing" in member(lan, "r0").reason


def test_a_late_receiver_of_a_pipe_is_told_so():
    lan = make_lan(**SLOW, expected_receivers=2, replayable=False, adjust=host_with(2, starts_s=1))
    assert lan.run(4)
    assert statuses(lan) == {"r0": "ok", "r1": "ok"}
    assert "a pipe, which it cannot replay" in lan.receivers[2].receiver.failure


def test_a_restarted_receiver_takes_its_own_place():
    def adjust(sender, receivers):
        receivers[0].dies_s, receivers[2].starts_s = 0.5, 1
        receivers[2].settings = replace(receivers[0].settings, token=5)

    lan = make_lan(**SLOW, expected_receivers=2, adjust=adjust)
    lan.address_of = lambda number: "the same host"
    assert lan.run(8)
    assert [(each.join.token, each.status) for each in lan.sender.sender.members] == [
        (1001, "ok"),
        (5, "ok"),
    ]


def test_a_receiver_that_has_its_copy_waits_for_the_next_transfer():
    def adjust(sender, receivers):
        receivers[1].dies_s, receivers[2].starts_s = 0.5, 5
        receivers[2].settings = replace(receivers[0].settings, token=5)

    lan = make_lan(**SLOW, expected_receivers=2, adjust=adjust)
    lan.address_of = lambda number: "the same host"
    assert not lan.run(100)
    assert statuses(lan) == {"r0": "ok", "r1": "dropped"}
    assert lan.receivers[2].receiver.events[-1] == SentAway(ReplyCode.ALREADY_SERVED)


def test_expected_names_start_the_transfer_or_are_reported():
    run_to_success(
        make_lan(1000, expected_receivers=None, expected_names=("R0", "r1.lab", "r2")), 1
    )
    lan = make_lan(1000, expected_receivers=None, expected_names=("r0", "r9"), wait_s=2)
    assert 2 < run_to_success(lan).sender.ended_s < 3
    assert lan.sender.sender.absent_names == ["r9"]


@pytest.mark.parametrize(
    ("names", "expected", "absent"),
    [
        (["db"], ("db.east", "db.west"), ["db.west"]),
        (["db", "db.east"], ("db.east", "db.west"), []),
        (["DB.east"], ("db", "db.east"), ["db"]),
        (["10"], ("10.0.0.1",), ["10.0.0.1"]),
    ],
)
def test_one_receiver_does_not_stand_for_two(names, expected, absent):
    def adjust(sender, receivers):
        for host, name in zip(receivers, names, strict=True):
            host.settings = replace(host.settings, name=name)

    lan = make_lan(1000, len(names), expected_names=expected, wait_s=1, adjust=adjust)
    assert run_to_success(lan).sender.sender.absent_names == absent


def test_a_receiver_that_never_reports_is_dropped():
    lan = make_lan(100_000, 1)
    lan.tap = lambda host, transmit: kind_of(transmit) is not Kind.WELCOME
    assert lan.run(16)
    assert "never reported in 15 s" in member(lan, "r0").reason


def test_a_result_outlasts_an_outage():
    lan = make_lan(1000)
    lan.tap = lambda host, transmit: lan.now_s > 10 or not lan.receivers[0].digest
    run_to_success(lan, within_s=11)


def test_a_receiver_that_missed_being_set_aside_takes_nothing_from_the_next_stream():
    def adjust(sender, receivers):
        receivers[2].starts_s, receivers[2].datagram_bytes = 0.1, 1232

    lan = make_lan(400_000, layout=None, expected_receivers=2, max_bits_per_s=4e6, adjust=adjust)
    lan.run(0.3)
    first = lan.sender.sender.stream
    lan.tap = lambda host, transmit: host is not lan.receivers[0]
    lan.run(3)
    second = lan.sender.sender.stream
    assert second is not first
    assert second.needs.base >= first.needs.head + first.layout.window_packets


def test_a_receiver_that_the_sender_cannot_hear_says_so():
    lan = make_lan(1000, 1)
    lan.tap = lambda host, transmit: host is lan.sender
    lan.run(16)
    assert lan.receivers[0].receiver.failure == "the sender sender did not answer for 15 s"


def test_notes_arrive_whole_through_loss_duplicates_and_reordering():
    hostile = lossy(0.3, jitter_s=0.01, duplicate_chance=0.2)
    lan = make_lan(100_000, 1, max_bits_per_s=1e5, downlink=hostile, feedback=hostile)
    for second, note in enumerate([b"", b"short", lan.sender.data[:20_000]], start=1):
        lan.run(4 * second - 3)
        lan.receivers[0].receiver.request(note, lan.now_s)
        lan.run(4 * second)
        assert member(lan, "r0").requests.take() == note
        assert member(lan, "r0").requests.take() is None


def test_more_receivers_than_one_message_can_name():
    run_to_success(make_lan(2000, 230, downlink=lossy(0.05), feedback=lossy(0.05)))


def test_a_lingering_sender_serves_a_latecomer_and_then_ends_at_once():
    lan = make_lan(1000, wait_s=1, linger_s=30, adjust=host_with(1, starts_s=20))
    assert 20 < run_to_success(lan).sender.ended_s < 20.5


@pytest.mark.parametrize("expected", [None, 4])
def test_lingering_ends_when_the_time_is_up(expected):
    lan = make_lan(1000, expected_receivers=expected, wait_s=1, linger_s=9)
    assert 10 < run_to_success(lan).sender.ended_s < 10.5


@pytest.mark.parametrize(("wanted", "joins"), [(b"b.img", True), (b"c.img", False)])
def test_a_receiver_joins_only_a_sender_with_a_name_that_it_waits_for(wanted, joins):
    def adjust(sender, receivers):
        settings = receivers[0].settings
        receivers[0].settings = replace(settings, only_names=frozenset([wanted]), wait_s=5)

    lan = make_lan(1000, 2, wait_s=1, top_names=(b"a.img", b"b.img"), adjust=adjust)
    assert lan.run(6)
    assert has_copy(lan, lan.receivers[0]) == joins
    heard = [each for each in lan.receivers[0].receiver.events if isinstance(each, OtherNamesHeard)]
    assert [each.names for each in heard] == [(b"a.img", b"b.img")] * (not joins)
