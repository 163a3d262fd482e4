"""The sender's picture against real decoders that got the same slots."""

import numpy as np
import pytest

from udpnc.coding.arrays import combination_matrix
from udpnc.coding.decoder import Decoder
from udpnc.coding.encoder.needs import Needs
from udpnc.coding.encoder.scheduler import Scheduler
from udpnc.coding.solvers.catalogue import greedy

RECEIVERS, PACKETS = 5, 12


def picture(needs):
    lost, matrix = needs.known_losses()
    lacks = np.zeros((len(matrix), PACKETS), bool)
    lacks[:, lost] = matrix
    return lacks


@pytest.mark.parametrize("seed", range(10))
def test_both_ways_of_reporting_follow_the_decoders_exactly(seed):
    random = np.random.default_rng(seed)
    payloads = random.integers(0, 256, (PACKETS, 4), np.uint8)
    singly, together = Needs(RECEIVERS, PACKETS), Needs(RECEIVERS, PACKETS)
    singly.add_unsent(np.ones((1, PACKETS), bool))
    together.add_unsent(np.ones((1, PACKETS), bool))
    decoders = [Decoder(PACKETS, 4) for _ in range(RECEIVERS)]
    history = random.random((RECEIVERS, 90)) < 0.7
    for slot, heard in enumerate(history.T):
        packets = random.choice(PACKETS, random.integers(1, 5), replace=False).tolist()
        combinations = combination_matrix([packets])
        payload = np.bitwise_xor.reduce(payloads[packets])[None]
        singly.record_repairs(combinations)
        together.record_repairs(combinations)
        opened = together.report_all(heard[:, None])[:, 0]
        for number, decoder in enumerate(decoders):
            if heard[number]:
                innovative = decoder.absorb(combinations, payload, np.array([0]))[1]
                assert opened[number] == innovative[0]
            first = max(0, slot - 20)
            singly.report(number, first, history[number, first : slot + 1])
        truth = [~decoder.holds(np.arange(PACKETS)) for decoder in decoders]
        assert np.array_equal(picture(singly), truth)
        assert np.array_equal(picture(together), truth)
    assert all(bytes(decoder.readable()) == payloads.tobytes() for decoder in decoders)


def test_a_release_opens_what_was_kept():
    needs = Needs(1, PACKETS)
    needs.add_unsent(np.ones((1, 3), bool))
    needs.record_repairs(combination_matrix([[0, 2]]))
    needs.report(0, 0, np.array([True]))
    assert needs.known_losses()[0].tolist() == [0, 1, 2]
    needs.release(0, 1)
    assert needs.known_losses()[0].tolist() == [1]


def test_mending_early_lets_receivers_store_sooner_and_costs_no_slots():
    heard = np.random.default_rng(1).random((4, 8000)) > 0.1

    def send(mends_early):
        needs, most_held = Needs(4, 4096), 0
        scheduler = Scheduler(needs, greedy, 4)
        scheduler.mends_early = mends_early
        while needs.base < 6000:
            scheduler.available = min(6000, needs.base + 4096)
            scheduler.flushing = scheduler.available == 6000
            first_slot = needs.next_slot
            scheduler.take(64)
            for number, bits in enumerate(heard):
                needs.report(number, first_slot, bits[first_slot : needs.next_slot])
                needs.release(number, needs.released_packet[number] + needs.backlog_packets(number))
            most_held = max(most_held, needs.head - needs.released_packet.mean())
        return needs.next_slot, most_held

    (slots, held), (early_slots, early_held) = send(False), send(True)
    assert early_slots <= slots + 2
    assert early_held < 0.6 * held
