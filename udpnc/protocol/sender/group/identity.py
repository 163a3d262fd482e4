"""Tells a host that has come back from a clone of it.

Both have the receiver id of an earlier member. To take a clone for the host would hide that the
host has no copy, so whatever is in doubt counts apart.
"""

from collections import defaultdict
from typing import NamedTuple

from udpnc.protocol.sender.group.member import Member, Status
from udpnc.protocol.sender.group.reruns import Reruns
from udpnc.protocol.wire.from_receiver import Join

# A member that lives speaks at least every 2 s.
_GONE_S = 5.0


class _Origin(NamedTuple):
    """Where a member's first JOIN came from."""

    address: str
    hardware_id: int


class _Succession(NamedTuple):
    successor: Member
    since_s: float
    is_certain: bool


class Identities:
    def __init__(self) -> None:
        self._origins: defaultdict[int, dict[Member, _Origin]] = defaultdict(dict)
        """By receiver id."""
        self._successions: dict[Member, _Succession] = {}
        """By predecessor."""
        self._shared_hardware_ids: set[int] = set()
        """Those of hosts that were alive at one time, as virtual machines behind NAT can be."""
        self._reruns = Reruns()

    @property
    def predecessor_count(self) -> int:
        """How many members may only be the earlier life of another."""
        return len(self._successions) + len(self._reruns.successors())

    def at_same_address(self, join: Join, address: str) -> Member | None:
        """Unless its card is another: DHCP may give a dead host's address to its clone."""
        for member, origin in self._origins.get(join.receiver_id, {}).items():
            if origin.address == address and (
                origin.hardware_id == join.hardware_id
                or not (origin.hardware_id and join.hardware_id)
            ):
                return member
        return None

    def add(self, member: Member, now_s: float) -> None:
        join, successions = member.join, self._successions
        origins = self._origins[join.receiver_id]
        if join.hardware_id:
            for other, origin in origins.items():
                if origin.hardware_id == join.hardware_id:
                    since_s = successions[other].since_s if other in successions else now_s
                    successions[other] = _Succession(member, since_s, is_certain=False)
        if restarted := self.at_same_address(join, member.address):
            successions[restarted] = _Succession(member, now_s, is_certain=True)
        origins[member] = _Origin(member.address, join.hardware_id)
        self._reruns.add(member, now_s)

    def remove(self, member: Member) -> None:
        origins = self._origins[member.join.receiver_id]
        del origins[member]
        if not origins:
            del self._origins[member.join.receiver_id]
        self._successions.pop(member, None)
        self._reruns.remove(member)

    def superseded(self, now_s: float) -> dict[Member, Member]:
        """Each member that has proved to be an earlier life, and its successor."""
        found = {}
        for member, (successor, since_s, is_certain) in list(self._successions.items()):
            hardware_id = successor.join.hardware_id
            if is_certain:
                found[member] = successor
            elif member.last_heard_s > since_s or hardware_id in self._shared_hardware_ids:
                self._shared_hardware_ids.add(hardware_id)
                del self._successions[member]
            elif _is_gone(member, now_s):
                found[member] = successor
        for member, successor in self._reruns.successors().items():
            if _is_gone(member, now_s):
                found[member] = successor
                self._reruns.note_replacement(successor)
        return found


def _is_gone(member: Member, now_s: float) -> bool:
    return member.status is not Status.ACTIVE or now_s > member.last_heard_s + _GONE_S
