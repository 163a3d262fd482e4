"""Who lacks what in a live stream, where the sender waits for nobody's report."""

import numpy as np

from udpnc.coding.arrays import Bits, Numbers, as_indices, as_numbers, numbers_from
from udpnc.coding.encoder.needs import Needs

_LOSS_MEMORY_SLOTS = 256


class LiveNeeds(Needs):
    """A receiver reports a loss when it sees one, so a slot counts as heard until then.

    That can make a repair useless to it. It reports such a slot as erased, and keeps no XOR.
    """

    def __init__(
        self, receivers: int, window_packets: int, first_packet: int = 0, first_slot: int = 0
    ) -> None:
        super().__init__(receivers, window_packets, first_packet, first_slot)
        self.recent_loss = np.zeros(receivers)

    def report(self, receiver: int, first_slot: int, heard: Bits) -> None:
        news = heard[self.reported_slot.item(receiver) - first_slot :]
        if count := len(news):
            excess = count - np.count_nonzero(news) - count * self.recent_loss.item(receiver)
            self.recent_loss[receiver] += excess / max(count, _LOSS_MEMORY_SLOTS)
        super().report(receiver, first_slot, heard)

    def known_losses(self) -> tuple[Numbers, Bits]:
        """Each receiver's own report decides, whoever else is silent."""
        base = self.base
        start = base % self.window_packets
        places: slice | Numbers = slice(start, start + self.head - base)
        if start + self.head - base > self.window_packets:
            places = self._places(numbers_from(base, self.head))
        lost = self._lacks[:, places] & (self._last_slot[places] < self.reported_slot[:, None])
        columns = as_numbers(np.flatnonzero(lost.any(axis=0)))
        return base + columns, lost.take(as_indices(columns), axis=1)

    def give_up(self, end_packet: int) -> None:
        """Nobody will get the packets below this any more."""
        for receiver in np.flatnonzero(self.active & (self.released_packet < end_packet)).tolist():
            self.release(receiver, end_packet)

    def remove(self, receiver: int) -> None:
        super().remove(receiver)
        self.recent_loss[receiver] = 0

    def _grow(self) -> None:
        super()._grow()
        self.recent_loss = np.pad(self.recent_loss, (0, len(self.active) - len(self.recent_loss)))
