"""Everyone who has joined a transfer: who is let in, and who has ended how."""

from collections import deque
from collections.abc import Iterator

from udpnc.protocol.endpoint import Event, Peer
from udpnc.protocol.names import aliases_of
from udpnc.protocol.sender.events import ReceiverEnded, ReceiverJoined
from udpnc.protocol.sender.group.identity import Identities
from udpnc.protocol.sender.group.member import Member, Status
from udpnc.protocol.wire.from_receiver import Join
from udpnc.protocol.wire.from_sender import ReplyCode
from udpnc.protocol.wire.limits import MAX_RECEIVERS


class Roster:
    def __init__(self, expected_names: tuple[str, ...], events: deque[Event]) -> None:
        self.members: dict[int, Member] = {}
        """By token, in the order that they came."""
        self.last_join_s = 0.0
        self._answering_to: dict[str, Member | None] = dict.fromkeys(expected_names)
        self._events = events
        self._identities = Identities()
        # A JOIN that was overtaken by the end of its receiver must not bring it back.
        self._forgotten: deque[int] = deque(maxlen=MAX_RECEIVERS)

    @property
    def absent_names(self) -> list[str]:
        return [name for name, member in self._answering_to.items() if member is None]

    @property
    def host_count(self) -> int:
        """Those that are known to be apart."""
        return len(self.members) - self._identities.predecessor_count

    def active(self) -> Iterator[Member]:
        return (each for each in list(self.members.values()) if each.status is Status.ACTIVE)

    def forget_the_superseded(self, now_s: float) -> list[Member]:
        """Those whose hosts have come back as other members."""
        superseded = self._identities.superseded(now_s)
        for member, successor in superseded.items():
            successor.former_addresses |= {member.address, *member.former_addresses}
            self.forget(member)
        return list(superseded)

    def refusal(self, join: Join, peer: Peer) -> ReplyCode | None:
        earlier = self._identities.at_same_address(join, peer.host)
        if join.token in self._forgotten:
            return ReplyCode.DROPPED
        if earlier:
            return ReplyCode.ALREADY_SERVED if earlier.status is Status.OK else None
        return ReplyCode.GROUP_FULL if len(self.members) >= MAX_RECEIVERS else None

    def admit(self, join: Join, peer: Peer, now_s: float) -> Member:
        member = Member(join, peer, now_s)
        self.members[join.token] = member
        self._identities.add(member, now_s)
        self.last_join_s = now_s
        self._assign_names(member)
        self._events.append(ReceiverJoined(member))
        return member

    def note_end(self, member: Member) -> None:
        self._events.append(ReceiverEnded(member))

    def forget(self, member: Member, for_good: bool = True) -> None:
        """Strike a member out, as if it had never come."""
        del self.members[member.join.token]
        self._identities.remove(member)
        if for_good:
            self._forgotten.append(member.join.token)
        freed = [name for name, holder in self._answering_to.items() if holder is member]
        self._answering_to |= dict.fromkeys(freed)
        for other in self.members.values():
            if any(other.is_called(name) or _resembles(other, name) for name in freed):
                self._assign_names(other)

    def retire(self, member: Member, for_good: bool) -> None:
        """Strike out one that has ended. It still counts as having come."""
        del self.members[member.join.token]
        self._identities.remove(member)
        if for_good:
            self._forgotten.append(member.join.token)

    def _assign_names(self, member: Member) -> None:
        """A member answers to all its exact names, or else to one that is only like its own."""
        names = self._answering_to
        exact = list(filter(member.is_called, names))
        displaced = [
            holder for name in exact if (holder := names[name]) and not holder.is_called(name)
        ]
        names |= dict.fromkeys(exact, member)
        if member not in names.values():
            alike = [name for name in self.absent_names if _resembles(member, name)]
            names |= dict.fromkeys(alike[:1], member)
        for holder in displaced:
            self._assign_names(holder)


def _resembles(member: Member, name: str) -> bool:
    """An alias proves less than a name: a list can have an address that is now another host's."""
    return member.may_be_called(name) or any(map(member.is_called, aliases_of(name)))
