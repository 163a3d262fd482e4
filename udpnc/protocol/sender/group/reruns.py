"""Tells a receiver into a pipe that was started again from another that runs beside it.

It has no destination to be known by, so its receiver id is just its token. It takes the place of
one without a copy that had the same name and host, and was never heard once it had joined.
"""

from collections import defaultdict

from udpnc.protocol.sender.group.member import Member, Status

# Receivers that were started together join within this time, so one that comes so soon after
# another has failed may be its twin, with somewhere else to write to.
_TWIN_S = 3.0

# A name, and a card or else an address.
_Host = tuple[str, int | str]


class Reruns:
    def __init__(self) -> None:
        self._hosts: dict[Member, _Host] = {}
        self._joined_s: defaultdict[_Host, dict[Member, float]] = defaultdict(dict)
        self._crowded: set[_Host] = set()
        self._have_replaced: set[Member] = set()

    def add(self, member: Member, now_s: float) -> None:
        if member.join.receiver_id == member.join.token:
            self._hosts[member] = host = member.name, member.join.hardware_id or member.address
            self._joined_s[host][member] = now_s
            if len(self._joined_s[host]) > 1:
                self._crowded.add(host)

    def remove(self, member: Member) -> None:
        self._have_replaced.discard(member)
        if host := self._hosts.pop(member, None):
            del self._joined_s[host][member]
            if len(self._joined_s[host]) < 2:
                self._crowded.discard(host)
            if not self._joined_s[host]:
                del self._joined_s[host]

    def note_replacement(self, successor: Member) -> None:
        """One copy makes up for one that is lacking."""
        self._have_replaced.add(successor)

    def successors(self) -> dict[Member, Member]:
        """By the member that each would replace, unless that speaks again."""
        found: dict[Member, Member] = {}
        for host in self._crowded:
            joined_s = self._joined_s[host]
            latest_s = max(joined_s.values())
            quiet = [each for each in joined_s if _quiet_since_s(each) < latest_s]
            free = [each for each in joined_s if each not in self._have_replaced] if quiet else []
            for member in sorted(quiet, key=_quiet_since_s):
                for other in free:
                    if joined_s[other] > _quiet_since_s(member) and (
                        other.address == member.address or not _card_is_shared(joined_s)
                    ):
                        found[member] = other
                        free.remove(other)
                        break
        return found


def _quiet_since_s(member: Member) -> float:
    if member.status is Status.OK:
        return float("inf")
    return member.last_heard_s + _TWIN_S * (member.status is Status.FAILED)


def _card_is_shared(joined_s: dict[Member, float]) -> bool:
    """It was alive at two addresses at one time, as that of virtual machines behind NAT can be."""
    return any(
        joined_s[one] <= joined_s[other] < one.last_heard_s and one.address != other.address
        for one in joined_s
        for other in joined_s
    )
