"""A large group's picture of the losses, against real decoders."""

import numpy as np
import pytest

from udpnc.coding.decoder import Decoder
from udpnc.coding.encoder.packed_needs import PackedNeeds
from udpnc.coding.encoder.scheduler import Scheduler
from udpnc.coding.packed import pack_columns, unpack_columns
from udpnc.coding.solvers.catalogue import SOLVERS, greedy
from udpnc.coding.solvers.packed_problem import PackedProblem
from udpnc.coding.solvers.problem import Problem

FIRST_PACKET, FIRST_SLOT, FLIGHT = 70_000, 1 << 40, 500


def make_needs(receivers, window):
    return PackedNeeds(
        receivers,
        window,
        FIRST_PACKET,
        FIRST_SLOT,
        max_flight_slots=FLIGHT,
        max_packets_per_slot=48,
    )


@pytest.mark.parametrize("receivers", [1, 9, 64, 131])
@pytest.mark.parametrize("solver", ["greedy", "bounded", "relaxed", "opportunistic"])
def test_a_packed_problem_has_the_same_answers(receivers, solver):
    matrix = np.random.default_rng(receivers).random((receivers, 90)) < 0.06
    sets = pack_columns(matrix)
    assert np.array_equal(unpack_columns(sets, receivers), matrix)
    packed, plain = PackedProblem(sets, receivers, 16), Problem(matrix, None, 16)
    solve = SOLVERS[solver]
    assert solve(packed, packed.needed, None) == solve(plain, plain.needed, None)


def mend(receivers, packets, loss, parity_loss):
    """Returns the slots that it took. The picture must be exact whenever all is settled."""
    random, needs = np.random.default_rng(1), make_needs(receivers, 4096)
    scheduler = Scheduler(needs, greedy, 48)
    scheduler.parity.loss = parity_loss
    decoders = [Decoder(4096, 1, FIRST_PACKET) for _ in range(receivers)]
    end = FIRST_PACKET + packets
    while needs.base < end:
        scheduler.available = min(end, needs.base + 4096)
        scheduler.flushing = scheduler.available == end
        first_slot, combinations = needs.next_slot, scheduler.take(FLIGHT)
        assert len(combinations)
        payloads = np.zeros((len(combinations), 1), np.uint8)
        for number, decoder in enumerate(decoders):
            heard = random.random(len(combinations)) > loss
            heard[heard] = decoder.absorb(combinations, payloads, np.flatnonzero(heard))[0]
            needs.report(number, first_slot, heard)
        window = np.arange(needs.base, needs.head)
        lacks = np.array([~decoder.holds(window) for decoder in decoders])
        lost, matrix = needs.known_losses()
        assert np.array_equal(lost, window[lacks.any(axis=0)])
        assert np.array_equal(matrix, lacks[:, lacks.any(axis=0)])
        assert np.array_equal(needs.lacking_counts(), lacks.sum(axis=1))
        for number, decoder in enumerate(decoders):
            assert needs.backlog_packets(number) == decoder.readable_bytes
            decoder.consume(decoder.readable_bytes)
            needs.release(number, decoder.released_packet)
    return needs.next_slot - FIRST_SLOT


def test_the_picture_is_exact_with_strict_repairs():
    assert mend(5, 6000, 0.1, 0) < 1.03 * 6000 / 0.9


def test_parity_mends_a_crowd_in_fewer_slots_than_the_solver():
    assert mend(66, 1024, 0.3, 0.3) < 0.93 * mend(66, 1024, 0.3, 0)


def test_a_newcomer_lacks_nothing_of_the_one_whose_number_it_takes():
    needs = make_needs(64, 16)
    needs.record_fresh(2)
    for number in range(64):
        needs.report(number, FIRST_SLOT, np.array([number != 3, number != 4]))
    needs.remove(3)
    assert needs.known_losses()[0].tolist() == [FIRST_PACKET + 1]
    assert (needs.add(), needs.add()) == (3, 64)
    needs.record_fresh(1)
    for number in range(65):
        needs.report(number, FIRST_SLOT + 2, np.array([number != 64]))
    lost, matrix = needs.known_losses()
    assert (lost - FIRST_PACKET).tolist() == [1, 2]
    assert np.argwhere(matrix).tolist() == [[4, 0], [64, 1]]
