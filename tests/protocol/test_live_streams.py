"""Live streams in virtual time. `Reader` checks that each record is whole, and in order."""

import numpy as np
import pytest

from benchmarks.live.virtual import RECORD_BYTES, delays_s, make_lan
from support.virtual import lossy
from udpnc.protocol.sender.live import membership
from udpnc.protocol.wire.live_data import LiveCodec, LiveSlot
from udpnc.sim.virtual.link import Link, LinkModel, Policer


def run(*arguments, **options):
    lan, source, readers = make_lan(*arguments, **{"tick_s": 0.001} | options)
    assert lan.run(120)
    return source, readers


def statuses(source):
    return {member.name: member.status for member in source.live.members}


def assert_accounted_for(source, reader):
    """Each record since it joined was either read or counted as missed, at both ends."""
    playout, member = reader.playout, {x.name: x for x in source.live.members}[reader.settings.name]
    due_bytes = source.records * RECORD_BYTES - playout.start_position
    assert len(reader.read_s) * RECORD_BYTES + playout.missed == due_bytes
    assert (member.missed, member.status) == (playout.missed, "partial" if playout.missed else "ok")


@pytest.mark.parametrize(
    ("loss", "median_s", "tail_s", "cost"),
    [(0, 0.005, 0.015, 1.2), (0.05, 0.008, 0.025, 1.3), (0.2, 0.015, 0.05, 1.3)],
)
def test_records_arrive_soon_and_cheaply(loss, median_s, tail_s, cost):
    source, readers = run(4, 0.6, lossy(loss), tick_s=0.0005)
    assert all(len(each.read_s) == source.records for each in readers)
    assert (np.percentile(delays_s(source, readers), [50, 99]) < [median_s, tail_s]).all()
    assert source.sent_frame_bytes * (1 - loss) < cost * source.records * RECORD_BYTES
    assert source.live.tally.fresh_slots == source.records + 1


def test_the_last_record_before_a_pause_is_mended_without_the_next():
    source, readers = run(2, 10, lossy(0.2), feedback=lossy(0.2), records_per_s=4)
    assert len(delays_s(source, readers)) == 80
    assert max(delays_s(source, readers)) < 0.2


def test_reordering_duplicates_and_numbers_that_wrap_do_no_harm():
    link = lossy(0.1, jitter_s=0.004, duplicate_chance=0.1)
    near = {"first_slot": 2**32 - 100, "first_packet": 2**32 - 200}
    source, readers = run(2, 0.4, link, feedback=link, weights="channel", **near)
    assert all(len(each.read_s) == source.records for each in readers)


@pytest.mark.parametrize(("frozen_s", "misses"), [(0.4, False), (3, True), (20, True)])
def test_a_frozen_receiver_delays_nobody_and_comes_back(frozen_s, misses):
    def freeze(source, readers):
        readers[0].frozen_s = (0.2, 0.2 + frozen_s)

    rate = 300 / (frozen_s + 1)
    source, (frozen, other) = run(2, frozen_s + 1, lossy(0.05), records_per_s=rate, adjust=freeze)
    assert max(delays_s(source, [other])) < 0.05
    assert len(other.read_s) == source.records
    assert bool(frozen.playout.missed) == misses
    assert source.records - 1 in frozen.read_s
    assert_accounted_for(source, frozen)


def test_a_fast_source_is_slowed_to_the_link_and_loses_nothing():
    source, readers = run(2, 0.1, lossy(0.02), records_per_s=30_000, link_bits_per_s=40e6)
    assert all(len(each.read_s) == source.records for each in readers)
    at_link_rate_s = source.sent_frame_bytes * 8 / 40e6
    assert 0.5 * at_link_rate_s < source.worst_wait_s < 1.2 * at_link_rate_s
    assert source.live.tally.slots < 1.1 * source.records


def test_a_receiver_that_is_a_window_behind_gets_a_new_subscription():
    def freeze(source, readers):
        readers[0].frozen_s = (0.1, 1.0)
        source.started_s = 0.05

    source, (frozen, other) = run(
        2, 1.1, records_per_s=10_000, link_bits_per_s=1e9, tick_s=0.002, adjust=freeze
    )
    assert frozen.receiver.stream.subscription.epoch == 2
    assert frozen.playout.missed
    assert len(other.read_s) == source.records
    assert source.worst_wait_s < 0.15
    assert_accounted_for(source, frozen)


@pytest.mark.parametrize(
    "slow", [LinkModel(bits_per_s=3e6), LinkModel(policer=Policer(3e6, burst_bytes=10_000))]
)
def test_a_slow_link_skips_and_the_others_do_not_notice(slow):
    def narrow(source, readers):
        readers[0].downlink = slow

    options = {"max_lag_s": 0.3, "tick_s": 0.001, "adjust": narrow}
    lan, source, (behind, other) = make_lan(2, 1.2, lossy(0.05), **options)
    lan.run(1.2)
    assert source.live.tally.slots < 2.5 * source.records
    assert lan.run(60)
    assert np.percentile(delays_s(source, [other]), 99) < 0.025
    assert behind.playout.missed
    assert_accounted_for(source, behind)


@pytest.mark.parametrize(
    ("slow", "most_s"),
    [
        *((LinkModel(bits_per_s=each, queue_bytes=60_000), 0.05) for each in (2e6, 5e6, 8.5e6)),
        (LinkModel(policer=Policer(5e6, burst_bytes=10_000)), 0.3),
    ],
)
def test_repairs_for_a_slow_link_do_not_crowd_a_nearly_full_one(slow, most_s):
    def narrow(source, readers):
        readers[0].downlink = slow

    options = {"records_per_s": 850, "link_bits_per_s": 12e6, "tick_s": 0.002, "adjust": narrow}
    source, (behind, *others) = run(3, 5, **options)
    delays = delays_s(source, others[:1])
    assert max(delays) < 0.5
    assert max(delays[-1000:]) < most_s
    assert all(len(each.read_s) == source.records for each in others)
    assert_accounted_for(source, behind)


def test_a_blocked_reader_misses_the_end_and_not_in_silence():
    def block(source, readers):
        readers[0].blocked_s = (0.5, 1000)

    source, (blocked, _) = run(2, 1, records_per_s=100, adjust=block)
    assert statuses(source) == {"r1": "partial", "r2": "ok"}
    assert_accounted_for(source, blocked)


def test_everyone_may_leave_and_others_come():
    def come_and_go(source, readers):
        readers[0].starts_s, readers[0].leaves_s = 0.3, 0.8
        readers[1].starts_s, readers[2].starts_s = 1.2, 1.6

    options = {"records_per_s": 100, "expected_receivers": None, "adjust": come_and_go}
    source, (_, *late) = run(3, 2.8, lossy(0.1), **options)
    assert statuses(source) == {"r1": "cancelled", "r2": "ok", "r3": "ok"}
    assert source.started_s < 0.11
    assert source.worst_wait_s < 0.01
    for each in late:
        assert 0 < min(each.read_s) / 100 + source.started_s - each.starts_s < 0.4
        assert_accounted_for(source, each)


@pytest.mark.parametrize("trouble", ["datagram_bytes", "port_datagram_bytes"])
def test_packets_shrink_for_a_latecomer_with_a_narrow_path(trouble):
    def narrow(source, readers):
        readers[1].starts_s = 0.1
        setattr(readers[1], trouble, 1280)

    source, readers = run(2, 1.2, expected_receivers=1, max_lag_s=0.2, adjust=narrow)
    assert source.records - 1 in readers[1].read_s
    assert len(readers[0].read_s) == source.records
    assert_accounted_for(source, readers[1])


def test_packets_shrink_for_one_that_hears_the_short_ones():
    def narrow(source, readers):
        readers[1].port_datagram_bytes = 1280
        # Its datagrams, which are only a little too long, cut each record in two.
        readers[0].datagram_bytes = 1340

    source, readers = run(2, 1, max_lag_s=0.2, adjust=narrow)
    assert len(readers[1].read_s) > 0.8 * source.records


def test_an_overrun_link_is_mended_once_the_source_pauses():
    def narrow(source, readers):
        readers[0].downlink = LinkModel(bits_per_s=5e6, queue_bytes=30_000)

    source, readers = run(3, 0.6, link_bits_per_s=12e6, adjust=narrow)
    assert all(len(each.read_s) == source.records for each in readers)


def test_a_link_that_others_fill_is_mended_while_there_is_room():
    lan, source, readers = make_lan(3, 4, records_per_s=100, max_lag_s=1, tick_s=0.002)
    lan.run(0.5)
    lan.downlinks[0] = Link(lossy(0.1, delay_s=0.05), np.random.default_rng(1))
    assert lan.run(60)
    assert len(readers[0].read_s) == source.records


def test_heavy_loss_shrinks_no_packets():
    def worsen(source, readers):
        readers[1].downlink = lossy(0.9)

    source, _ = run(2, 1, max_lag_s=0.2, adjust=worsen)
    assert {each.datagram_bytes for each in source.live.members} == {1472}


def test_epochs_wrap():
    def freeze(source, readers):
        readers[0].frozen_s = (0.5, 3)

    lan, source, (reader,) = make_lan(1, 4, records_per_s=20, timeout_s=1, adjust=freeze)
    lan.run(0.4)
    stream = reader.receiver.stream
    source.live.members[0].epoch, stream.subscription = (
        0xFFFF,
        stream.subscription._replace(epoch=0xFFFF),
    )
    assert lan.run(60)
    assert reader.receiver.stream.subscription.epoch == 1
    assert_accounted_for(source, reader)


def test_a_large_group_says_little():
    source, readers = run(40, 0.3, lossy(0.05), tick_s=0.002)
    assert all(len(each.read_s) == source.records for each in readers)
    assert sum(each.sent_frame_bytes for each in readers) < 0.15 * source.sent_frame_bytes


def test_those_that_have_left_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(membership, "MAX_LISTED_DEPARTURES", 5)

    def take_turns(source, readers):
        for turn, each in enumerate(readers):
            each.starts_s, each.leaves_s = turn / 10, turn / 10 + 0.35
            each.dies_s = each.leaves_s - 0.01 if turn % 2 else each.dies_s

    options = {"records_per_s": 10, "expected_receivers": None, "timeout_s": 1}
    source, readers = run(30, 5, adjust=take_turns, **options)
    joined = sum(each.receiver.is_answered for each in readers)
    assert joined > 20
    assert (len(source.live.members), source.live.unlisted_counts) == (5, (joined - 5, 0))


def test_a_datagram_is_read_back_and_a_cut_one_is_not():
    codec = LiveCodec(7)
    for payload in (b"abc", None):
        live = LiveSlot(
            2**32 + 5, 2**33, 2**33 - 90, 2**32, 64, 3, 12, [2**33 - 1, 2**33 - 9], payload
        )
        datagram = codec.encode(live)
        assert codec.decode(datagram, 2**32 - 5, 2**33 - 100) == live
        assert not any(codec.decode(datagram[:length], 0, 0) for length in range(29))
        assert not LiveCodec(8).decode(datagram, 2**32, 2**33)
