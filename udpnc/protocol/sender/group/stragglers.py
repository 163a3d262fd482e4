"""Finds the members that hold the others back: frozen and deaf ones, slow disks and slow links.

Setting one aside costs a pass of its own later, so it is done only when the others would go
several times as fast without it.
"""

from enum import Enum
from typing import TYPE_CHECKING, NamedTuple

from udpnc.protocol.sender.group.member import Member
from udpnc.protocol.sender.rate.speed_test import SpeedTest

if TYPE_CHECKING:
    from udpnc.protocol.sender.stream.stream import OutboundStream

CHECK_GAP_S = 0.05

# Longer than a busy host is kept off its CPU. A large group has more chances of a long gap.
_FROZEN_S = 0.5
_FROZEN_S_PER_MEMBER = 0.02
_MAX_FROZEN_S = 3.0
_MISSED_KEEPALIVE_S = 2.5
# A disk is judged over this long after the window fills. It is slow if the sender used only a
# small share of the network meanwhile, and the disk of a member well ahead was mostly idle.
_DISK_TRIAL_S = 0.5
_USED_NETWORK_SHARE = 0.3
_IDLE_DISK_SHARE = 0.3
_BACKLOG_SHARE = 0.25
_COUNTER_RANGE_US = 1 << 32


class Hindrance(Enum):
    FROZEN = "it has stopped answering"
    SLOW_DISK = "it stores data far more slowly than the others"
    SLOW_LINK = "its link is far slower than the others'"
    DEAF = "it answers, but hears no data"
    NARROW_PATH = "it hears no datagrams of this size"


class _DiskTrial(NamedTuple):
    since_s: float
    first_slot: int
    busy: dict[Member, tuple[int, float]]
    """Each member's count of busy time, and when it was reported."""
    swamped: set[Member]


def _idled(member: Member, busy_us: int, since_s: float) -> bool:
    seconds = member.last_heard_s - since_s
    busy_s = (member.busy_us - busy_us) % _COUNTER_RANGE_US / 1e6
    return seconds >= _DISK_TRIAL_S / 2 and busy_s < _IDLE_DISK_SHARE * seconds


class Stragglers:
    def __init__(self, stream: "OutboundStream") -> None:
        self.speed_test = SpeedTest(stream.flow.control)
        self._stream = stream
        self._disk_trial: _DiskTrial | None = None

    def check(self, others_wait: bool, now_s: float) -> dict[Member, Hindrance]:
        """Call it every `CHECK_GAP_S` or so. It names all subscribers only if others wait."""
        stream = self._stream
        found = dict.fromkeys(self._frozen(others_wait, now_s), Hindrance.FROZEN)
        found = found or dict.fromkeys(self._deaf(now_s), Hindrance.DEAF)
        found = found or dict.fromkeys(self._slow_disks(now_s), Hindrance.SLOW_DISK)
        if not found:
            needs = stream.needs
            slow = self.speed_test.check(needs.next_slot, needs.settled_slot, now_s)
            found = {stream.subscribers[number]: Hindrance.SLOW_LINK for number in slow}
        return found if others_wait or len(found) < len(stream.subscribers) else {}

    def _frozen(self, others_wait: bool, now_s: float) -> list[Member]:
        stream = self._stream
        patience_s = min(_FROZEN_S + _FROZEN_S_PER_MEMBER * len(stream.subscribers), _MAX_FROZEN_S)
        since_s = now_s - patience_s - 4 * stream.flow.control.round_trip_s
        # A member that asks to join again and again is no more use than a silent one.
        frozen = [
            member
            for member, since_welcome_s in stream.unwelcomed.items()
            if since_welcome_s < since_s
        ]
        # Under storm control all fall silent together, and only their keepalives differ.
        is_held_back = self._anyone_is_held_back()
        if stream.poller.stalled_since_s < since_s and (is_held_back or others_wait):
            since_s = since_s if is_held_back else min(since_s, now_s - _MISSED_KEEPALIVE_S)
            awaited = stream.poller.awaited()
            frozen += [
                member
                for number, member in stream.subscribers.items()
                if awaited[number] and member.last_heard_s < since_s
            ]
        return frozen

    def _anyone_is_held_back(self) -> bool:
        """Whether a subscriber has reported on every slot, and so waits for others."""
        needs = self._stream.needs
        return bool((needs.active & (needs.reported_slot == needs.next_slot)).any())

    def _deaf(self, now_s: float) -> list[Member]:
        hearing = self._stream.deafness
        if len(hearing.doubtful) == len(self._stream.subscribers):
            return []
        return [
            each for each in hearing.deaf.values() if now_s - each.erased_run.since_s > _FROZEN_S
        ]

    def _slow_disks(self, now_s: float) -> list[Member]:
        needs, subscribers = self._stream.needs, self._stream.subscribers
        if self._disk_trial is None:
            if needs.window_full and (swamped := self._swamped()):
                busy = {
                    member: (member.busy_us, member.last_heard_s) for member in subscribers.values()
                }
                self._disk_trial = _DiskTrial(now_s, needs.next_slot, busy, swamped)
            return []
        trial, seconds = self._disk_trial, now_s - self._disk_trial.since_s
        if seconds < _DISK_TRIAL_S:
            return []
        self._disk_trial = None
        possible_slots = self._stream.flow.capacity * seconds
        if needs.next_slot - trial.first_slot > _USED_NETWORK_SHARE * possible_slots:
            return []
        ahead_packet = needs.base + _BACKLOG_SHARE * needs.window_packets
        someone_idles = any(
            needs.released_packet[number] > ahead_packet and _idled(member, *trial.busy[member])
            for number, member in subscribers.items()
            if member in trial.busy
        )
        return list(trial.swamped & self._swamped()) if someone_idles else []

    def _swamped(self) -> set[Member]:
        """Those that hold the window back with data that they have, and not for want of repairs."""
        needs = self._stream.needs
        share_packets = _BACKLOG_SHARE * needs.window_packets
        return {
            member
            for number, member in self._stream.subscribers.items()
            if needs.released_packet[number] < needs.base + share_packets / 2
            and needs.backlog_packets(number) > share_packets
        }
