"""Finds the subscribers that are *deaf*: they answer polls, yet hear no data.

Polls are short and data is long, so the usual cause is a switch port or a tunnel with a smaller MTU
than the hosts have. No ICMP tells of that.
"""

import math

import numpy as np

from udpnc.coding.arrays import Bytes
from udpnc.protocol.sender.group.member import Member
from udpnc.protocol.wire.data import DATA_HEADER_BYTES, Layout
from udpnc.protocol.wire.header import KIND_AT, Kind
from udpnc.protocol.wire.limits import MIN_DATAGRAM_BYTES

# The first fits an MTU of 1500 over IPv6 and when sealed, and otherwise one of 1456.
_SMALLER_DATAGRAM_BYTES = (1428, MIN_DATAGRAM_BYTES)

_DOUBTFUL_SLOTS = 16
# Each of these reports answers a poll that came through between the slots that did not.
DEAF_RUN_REPORTS, DEAF_RUN_SLOTS = 3, 128
# Storm control drops everything for up to this long, and bursts of loss are shorter.
_BLACKOUT_S = 1.0
# At a low rate this many in that time are enough, for one that never heard any.
_SLOW_DEAF_SLOTS = 32
# Enough to notice at once when it hears again: some 1.5 Mbit/s.
_TRICKLE_SLOTS, _TRICKLE_SLOTS_PER_S = 16, 128


def smaller_datagram_bytes(datagram_bytes: int) -> int | None:
    return next((size for size in _SMALLER_DATAGRAM_BYTES if size < datagram_bytes), None)


def _is_deaf(member: Member, now_s: float) -> bool:
    run = member.erased_run
    has_lasted = now_s - run.since_s > _BLACKOUT_S
    if run.reports < DEAF_RUN_REPORTS or (member.has_heard and not has_lasted):
        return False
    return run.slots >= (
        _SLOW_DEAF_SLOTS if has_lasted and not member.has_heard else DEAF_RUN_SLOTS
    )


class Deafness:
    def __init__(self, layout: Layout, lockstep: bool) -> None:
        self.doubtful: dict[int, Member] = {}
        """By member number: those that have heard no slot yet, or none of late."""
        self.deaf: dict[int, Member] = {}
        self.resume_s = -math.inf
        """While any is deaf, no slot goes before this."""
        full_bytes = layout.datagram_bytes(Kind.CODED)
        self.smaller_datagram_bytes = None if lockstep else smaller_datagram_bytes(full_bytes)
        """The size to try next for the deaf."""
        self._layout = layout
        self._lockstep = lockstep

    @property
    def size_is_settled(self) -> bool:
        """Every subscriber has heard a slot of full size, or there is no smaller size."""
        return not self.smaller_datagram_bytes or all(x.has_heard for x in self.doubtful.values())

    def observe(self, number: int, member: Member, now_s: float) -> None:
        """Call it when a member is subscribed, and after each report."""
        if self._lockstep or (member.has_heard and member.erased_run.slots < _DOUBTFUL_SLOTS):
            self.forget(number)
            return
        self.doubtful[number] = member
        if _is_deaf(member, now_s):
            self.deaf[number] = member

    def forget(self, number: int) -> None:
        self.doubtful.pop(number, None)
        self.deaf.pop(number, None)

    def allowance_slots(self, now_s: float) -> float:
        if not self.deaf:
            return math.inf
        return _TRICKLE_SLOTS if now_s >= self.resume_s else 0

    def spend(self, slot_count: int, now_s: float) -> None:
        """These slots are of use only if the deaf hear them."""
        self.resume_s = now_s + slot_count / _TRICKLE_SLOTS_PER_S

    def at_full_size(self, rows: Bytes) -> Bytes:
        """Until the size is settled, PLAIN datagrams go as CODED ones with an empty vector.

        A port that passes the one and not the other would otherwise show only with the repairs.
        """
        if self.size_is_settled or rows[0, KIND_AT] != Kind.PLAIN:
            return rows
        coded = np.zeros((len(rows), self._layout.datagram_bytes(Kind.CODED)), np.uint8)
        coded[:, :DATA_HEADER_BYTES] = rows[:, :DATA_HEADER_BYTES]
        coded[:, -self._layout.payload_bytes :] = rows[:, DATA_HEADER_BYTES:]
        coded[:, KIND_AT] = Kind.CODED
        return coded
