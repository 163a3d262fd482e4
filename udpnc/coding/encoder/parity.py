"""Repairs that need no search, for a group so large and lossy that few packets fit one repair.

Each packet of a *block* goes into three parity slots, chosen at random. A receiver opens those in
which it lacks one packet, and keeps the rest, which then open one after another. That mends all
its losses, whichever they are, if it hears about 1.23 slots for each. The few receivers that it
fails are left to the solver.
"""

import math

import numpy as np

from udpnc.coding.arrays import NO_PACKET, Numbers, numbers_from

_COPIES = 3
_SLOTS_PER_LOSS = 1.23
# There are slots for this many standard deviations more than the mean of the losses.
_DEVIATIONS = 2.5
# The losses of one receiver in a block. More are cheaper each, but would overfill its kept XORs.
_BLOCK_LOSSES = 320
# With fewer than this the chain of openings breaks too often.
_LEAST_LOSSES = 32


def _block_slots(packets: int, loss: float, max_packets_per_slot: int) -> int:
    """For each copy."""
    losses = packets * loss
    slots = _SLOTS_PER_LOSS * (losses + _DEVIATIONS * math.sqrt(losses)) / (1 - loss)
    return math.ceil(min(max(slots / _COPIES, packets / max_packets_per_slot), packets))


class Parity:
    def __init__(
        self, first_packet: int, max_block_packets: int, max_packets_per_slot: int
    ) -> None:
        self.loss = 0.0
        """The loss to provide for, below 1. With 0 there is no parity."""
        self._covered_packet = self._first_packet = first_packet
        self._max_block_packets = max_block_packets
        self._max_packets_per_slot = max_packets_per_slot
        self._unsent = np.empty((0, 1), np.int64)

    def take(self, max_slots: int, base: int, head: int, is_last: bool) -> Numbers:
        """The combinations that are due, when the packets from `base` to `head` are in doubt."""
        if base > self._first_packet:
            # The window may have other packets in their places by now.
            self._unsent = self._unsent[:0]
        if not len(self._unsent):
            self._plan(max(base, self._covered_packet), head, is_last)
        taken, self._unsent = self._unsent[:max_slots], self._unsent[max_slots:]
        return taken

    def _plan(self, start: int, head: int, is_last: bool) -> None:
        block_packets = min(int(_BLOCK_LOSSES / self.loss), self._max_block_packets)
        count = min(head - start, block_packets)
        if count < block_packets and not (is_last and count * self.loss >= _LEAST_LOSSES):
            return
        slots = _block_slots(count, self.loss, self._max_packets_per_slot)
        width = -(-count // slots)
        padding = np.iinfo(np.int64).max
        cells = np.full((_COPIES, width * slots), padding, np.int64)
        random = np.random.default_rng(start)
        for copy in cells:
            copy[:count] = random.permutation(numbers_from(start, start + count))
        rows = np.sort(cells.reshape(_COPIES, width, slots).swapaxes(1, 2).reshape(-1, width))
        self._unsent = np.where(rows == padding, NO_PACKET, rows)
        self._first_packet, self._covered_packet = start, start + count
