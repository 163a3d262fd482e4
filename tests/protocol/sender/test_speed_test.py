"""Who is judged slow, from what members heard of a speed test."""

from udpnc.protocol.sender.rate.control import RateControl
from udpnc.protocol.sender.rate.path import Path, Sample
from udpnc.protocol.sender.rate.speed_test import SpeedTest

LINK_RATE = 1000


def sample(slot, heard_slots, sent_s, arrived_s):
    return Sample(slot, heard_slots, sent_s, arrived_s, max(0, arrived_s - sent_s), 0.0)


def judged_slow(*spans):
    """Each member's span has its slots, how many it heard, and the seconds to send and to hear."""
    control = RateControl(0)
    test, now_s = SpeedTest(control), 0.0
    control.paths = {member: Path() for member in range(len(spans))}
    while not control.forced_slots and now_s < 1:
        now_s += 0.05
        slot = round(now_s * LINK_RATE)
        for member, path in control.paths.items():
            path.round_trip_s = path.queue_s = queue_s = 0.1 * (member == control.leader)
            path.previous, path.latest = path.latest, sample(slot, slot, now_s, now_s + queue_s)
        test.check(slot, slot, now_s)
    slots = control.forced_slots
    for member, (slot_count, heard_slots, sending_s, hearing_s) in enumerate(spans):
        last = sample(slots.start + slot_count, heard_slots, sending_s, hearing_s)
        for control.paths[member].latest in (sample(slots.start, 0, 0, 0), last):
            test.observe(member)
    return test.check(slots.stop, slots.stop, now_s + 1)


def test_a_link_that_queues_or_drops_most_is_slow():
    assert judged_slow((240, 240, 0.04, 0.24), (240, 40, 0.04, 0.04), (240, 240, 0.04, 0.04)) == [
        0,
        1,
    ]


def test_a_pause_of_the_sender_makes_no_link_slow():
    assert judged_slow((240, 240, 0.4, 0.4), (120, 120, 0.02, 0.02)) == []


def test_nor_does_it_where_the_senders_own_link_is_the_limit():
    assert judged_slow((240, 240, 0.4, 0.4), (120, 120, 0.02, 0.12), (120, 120, 0.02, 0.12)) == []
