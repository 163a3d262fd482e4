"""Finds the members that hold the others back: frozen ones, slow disks and slow links.

Setting one aside costs a pass of its own later, so it is done only when the others would go
several times as fast without it.
"""

from enum import Enum

from udpnc.protocol.broadcast import Broadcast
from udpnc.protocol.member import Member
from udpnc.protocol.rate.sprint import Sprint

CHECK_GAP_S = 0.05

# Longer than a busy host is kept off its CPU. A large group has more chances of a long gap.
_FROZEN_S = 0.5
_FROZEN_S_PER_MEMBER = 0.02
_MAX_FROZEN_S = 3.0
# A disk is judged over this long after the window fills. It is slow if the sender used only a
# small share of the network meanwhile, and the disk of a member well ahead was mostly idle.
_DISK_TRIAL_S = 0.5
_USED_NETWORK_SHARE = 0.3
_IDLE_DISK_SHARE = 0.3
_AHEAD_WINDOW_SHARE = 0.25
_COUNTER_RANGE_US = 1 << 32


class Hindrance(Enum):
    FROZEN = "it has stopped answering"
    SLOW_DISK = "it stores data far more slowly than the others"
    SLOW_LINK = "its link is far slower than the others'"


class Stragglers:
    def __init__(self, broadcast: Broadcast) -> None:
        self.sprint = Sprint(broadcast.flow.control)
        self._broadcast = broadcast
        self._disk_trial: tuple[float, int, dict[Member, int]] | None = None

    def check(self, now_s: float) -> dict[Member, Hindrance]:
        """Call it every `CHECK_GAP_S`. It never names all who are seated."""
        broadcast = self._broadcast
        found = dict.fromkeys(self._frozen(now_s), Hindrance.FROZEN)
        found = found or dict.fromkeys(self._slow_disks(now_s), Hindrance.SLOW_DISK)
        if not found:
            needs = broadcast.needs
            slow = self.sprint.check(needs.next_slot, needs.settled_slot, now_s)
            found = {broadcast.seated[number]: Hindrance.SLOW_LINK for number in slow}
        return found if len(found) < len(broadcast.seated) else {}

    def _frozen(self, now_s: float) -> list[Member]:
        broadcast = self._broadcast
        patience_s = min(_FROZEN_S + _FROZEN_S_PER_MEMBER * len(broadcast.seated), _MAX_FROZEN_S)
        since_s = now_s - patience_s - 4 * broadcast.flow.control.round_trip_s
        # A member that asks for its seat again and again is no more use than a silent one.
        frozen = [member for member, seated_s in broadcast.unwelcomed.items() if seated_s < since_s]
        if broadcast.poller.stalled_since_s < since_s:
            awaited = broadcast.poller.awaited()
            frozen += [
                member
                for number, member in broadcast.seated.items()
                if awaited[number] and member.last_heard_s < since_s
            ]
        return frozen

    def _slow_disks(self, now_s: float) -> list[Member]:
        needs, seated = self._broadcast.needs, self._broadcast.seated
        if self._disk_trial is None:
            if needs.window_full:
                busy_us = {member: member.busy_us for member in seated.values()}
                self._disk_trial = now_s, needs.next_slot, busy_us
            return []
        since_s, first_slot, busy_us = self._disk_trial
        if now_s - since_s < _DISK_TRIAL_S:
            return []
        self._disk_trial = None
        possible_slots = self._broadcast.flow.capacity * (now_s - since_s)
        if needs.next_slot - first_slot > _USED_NETWORK_SHARE * possible_slots:
            return []
        ahead_packet = needs.base + _AHEAD_WINDOW_SHARE * needs.window_packets
        someone_idles = any(
            needs.released_packet[number] > ahead_packet
            and (member.busy_us - busy_us[member]) % _COUNTER_RANGE_US / 1e6
            < _IDLE_DISK_SHARE * (now_s - since_s)
            for number, member in seated.items()
            if member in busy_us
        )
        if not someone_idles:
            return []
        behind_packet = (needs.base + ahead_packet) / 2
        return [
            seated[number] for number in seated if needs.released_packet[number] < behind_packet
        ]
