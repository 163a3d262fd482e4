import math

import numpy as np
import pytest

from udpnc.coding.encoder.live_needs import LiveNeeds
from udpnc.coding.encoder.live_scheduler import Choice, LiveScheduler
from udpnc.coding.encoder.rewards import Rewards
from udpnc.coding.solvers.catalogue import greedy


def after_reports(terms, *heard):
    """Packets with these priorities and deadlines have left, and the last receiver is silent."""
    scheduler = LiveScheduler(LiveNeeds(len(heard) + 1, 64), greedy, 14, Rewards())
    for packet, each in enumerate(terms):
        scheduler.describe(packet, *each)
    scheduler.available = len(terms)
    scheduler.choose(64, 0.0)
    for receiver, bits in enumerate(heard):
        scheduler.needs.report(receiver, 0, np.array(bits, np.bool_))
    scheduler.due_s = 0.0
    return scheduler


PLAIN = (1, math.inf)


def test_losses_share_a_repair_though_a_receiver_is_silent():
    (repair,) = after_reports([PLAIN] * 2, [0, 1], [1, 0]).choose(64, 0.001)
    assert sorted(repair.packets) == [0, 1]


@pytest.mark.parametrize(("terms", "first"), [(PLAIN, 0), ((5, math.inf), 1), ((1, 0.05), 1)])
def test_priorities_and_deadlines_are_weights(terms, first):
    assert after_reports([PLAIN, terms], [0, 0]).choose(1, 0.001) == [Choice([first])]


def test_an_expired_packet_is_waived_until_that_is_heard():
    scheduler = after_reports([PLAIN, (1, 0.05)], [1, 0])
    for slot, heard in ((2, False), (3, True)):
        assert scheduler.choose(64, 0.06) == [Choice([1], is_waiver=True)]
        scheduler.needs.report(0, slot, np.array([heard]))
        scheduler.due_s = 0.0
    assert scheduler.choose(64, 0.06) == []
