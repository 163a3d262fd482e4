"""Finds the members of a live stream that hear its short datagrams, and none of the long ones."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from udpnc.coding.arrays import Bits, ring_slices
from udpnc.protocol.sender.group.member import Member
from udpnc.protocol.sender.stream.deafness import (
    DEAF_RUN_REPORTS,
    DEAF_RUN_SLOTS,
    smaller_datagram_bytes,
)
from udpnc.protocol.wire.limits import MAX_FLIGHT_SLOTS

_KEPT_SLOTS = 2 * MAX_FLIGHT_SLOTS


@dataclass
class _Evidence:
    heard_bytes: int = 0
    """The longest datagram that it has heard. The other fields are of longer ones since then."""
    lost_bytes: int = 0
    lost_slots: int = 0
    reports: int = 0


class NarrowPaths:
    def __init__(self) -> None:
        self.found: dict[Member, int] = {}
        """With the size to try next. The caller empties it."""
        self._sizes_bytes = np.zeros(_KEPT_SLOTS, np.uint16)
        self._longest_bytes = 0
        self._evidence = defaultdict[Member, _Evidence](_Evidence)

    def on_built(self, slot: int, size_bytes: int) -> None:
        self._sizes_bytes[slot % _KEPT_SLOTS] = size_bytes
        self._longest_bytes = max(self._longest_bytes, size_bytes)

    def forget(self, member: Member) -> None:
        self._evidence.pop(member, None)
        self.found.pop(member, None)

    def observe(self, member: Member, first_slot: int, heard: Bits) -> None:
        """Take in bits that no earlier report had."""
        evidence = self._evidence[member]
        if evidence.heard_bytes >= self._longest_bytes:
            return
        parts = ring_slices(first_slot, first_slot + len(heard), _KEPT_SLOTS)
        sizes_bytes = np.concatenate([self._sizes_bytes[part] for part in parts])
        if (heard_bytes := int(sizes_bytes.max(where=heard, initial=0))) > evidence.heard_bytes:
            evidence = self._evidence[member] = _Evidence(heard_bytes)
        # Repairs of packets that were cut before the last narrowing say nothing of the new size.
        is_telling = (sizes_bytes > evidence.heard_bytes) & (sizes_bytes <= member.datagram_bytes)
        if lost := sizes_bytes[is_telling].tolist():
            evidence.lost_bytes = max(evidence.lost_bytes, *lost)
            evidence.lost_slots += len(lost)
            evidence.reports += 1
        if evidence.lost_slots >= DEAF_RUN_SLOTS and evidence.reports >= DEAF_RUN_REPORTS:
            self._evidence[member] = _Evidence(evidence.heard_bytes)
            if smaller_bytes := smaller_datagram_bytes(evidence.lost_bytes):
                self.found[member] = smaller_bytes
