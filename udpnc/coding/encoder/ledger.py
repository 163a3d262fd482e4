"""How far the sender and each receiver have got, in slots and in packets."""

from abc import ABC, abstractmethod

import numpy as np

from udpnc.coding.arrays import Bits, Numbers

# A datagram that was overtaken is first reported as erased, then as heard. Reports repeat this
# many settled slots, so that the second word still counts.
REORDER_SLOTS = 64


class Ledger(ABC):
    """A subclass adds who lacks which packet, over a sliding window of packets."""

    def __init__(
        self, receivers: int, window_packets: int, first_packet: int = 0, first_slot: int = 0
    ) -> None:
        self.window_packets = window_packets
        self.head = first_packet
        """The first packet that was never sent."""
        self.next_slot = first_slot
        self.active = np.ones(receivers, np.bool_)
        self.reported_slot = np.full(receivers, first_slot, np.int64)
        self.released_packet = np.full(receivers, first_packet, np.int64)
        self._last_slot = np.zeros(window_packets, np.int64)
        # Each is None from when it may have moved until it is next wanted.
        self._base: int | None = first_packet
        self._settled_slot: int | None = first_slot

    @property
    def base(self) -> int:
        """Every receiver is done with the packets below this."""
        if self._base is None:
            self._base = int(self.released_packet.min(where=self.active, initial=self.head))
        return self._base

    @property
    def settled_slot(self) -> int:
        """Every receiver has reported on the slots below this."""
        if self._settled_slot is None:
            least = self.reported_slot.min(where=self.active, initial=self.next_slot)
            self._settled_slot = int(least)
        return self._settled_slot

    @property
    def window_full(self) -> bool:
        return self.head == self.base + self.window_packets

    def release(self, receiver: int, end_packet: int) -> None:
        """The receiver has passed on every packet below `end_packet`, and has room for more."""
        start = self.released_packet.item(receiver)
        if end_packet > start:
            self.released_packet[receiver] = end_packet
            if start == self._base:
                self._base = None

    def add(self) -> int:
        """Serve one more receiver, from the first packet that was never sent; return its row."""
        if self.active.all():
            more = len(self.active) // 4 + 1
            self.active = np.pad(self.active, (0, more))
            self.reported_slot = np.pad(self.reported_slot, (0, more))
            self.released_packet = np.pad(self.released_packet, (0, more))
            self._grow()
        receiver = int(self.active.argmin())
        self.active[receiver] = True
        self.reported_slot[receiver], self.released_packet[receiver] = self.next_slot, self.head
        return receiver

    def remove(self, receiver: int) -> None:
        """Stop serving a receiver, and stop waiting for it."""
        self.active[receiver] = False
        self._base = self._settled_slot = None

    @abstractmethod
    def lacking_counts(self) -> Numbers:
        """How many packets each receiver lacks."""

    @abstractmethod
    def backlog_packets(self, receiver: int) -> int:
        """How many packets it holds in an unbroken row, and has not released."""

    @abstractmethod
    def add_unsent(self, lacks: Bits) -> None:
        """Put new packets among the known losses: a column for each, with who lacks it."""

    @abstractmethod
    def record_fresh(self, count: int) -> Numbers:
        """Give the next `count` new packets a slot each, and return their combinations."""

    @abstractmethod
    def record_repairs(self, combinations: Numbers, disjoint: bool = False) -> None:
        """Give each combination the next slot. `disjoint` promises instant decodability."""

    @abstractmethod
    def report(self, receiver: int, first_slot: int, heard: Bits) -> None:
        """Take in a receiver's bits for consecutive slots. Reports may overlap or repeat."""

    @abstractmethod
    def known_losses(self) -> tuple[Numbers, Bits]:
        """The packets that someone lacks, oldest first, and the matrix of who does.

        A packet in a slot that is not settled is left out: its fate is unknown somewhere.
        """

    @abstractmethod
    def _grow(self) -> None:
        """`active` has become longer."""

    def _note_report(self, receiver: int, before: int, end_slot: int) -> None:
        if end_slot > before:
            self.reported_slot[receiver] = end_slot
            if before == self._settled_slot:
                self._settled_slot = None
