"""Which sender a receiver joins, and by which route when it hears one on several."""

from collections import deque
from dataclasses import dataclass, field

from udpnc.protocol.endpoint import Peer

# Enough to remember every sender that is on a LAN at one time.
_REMEMBERED_SESSIONS = 16
# If receivers on one wire chose different routes, all data would cross it twice. So a second
# choice is taken only after the first has had several announcements in which to show up.
_SECOND_CHOICE_S = 0.35
# A route that carries no JOIN for this long is given up for another on which the sender is heard.
_ROUTE_PATIENCE_S = 1.0


@dataclass
class Contact:
    session: int
    name: str
    peer: Peer
    found_s: float
    answered: bool = False
    """The sender has heard us."""
    _routed_s: float = field(init=False)

    def __post_init__(self) -> None:
        self._routed_s = self.found_s

    def hear_again(self, peer: Peer, now_s: float) -> None:
        if not self.answered and peer != self.peer and now_s > self._routed_s + _ROUTE_PATIENCE_S:
            self.peer, self._routed_s = peer, now_s


class Listener:
    def __init__(self) -> None:
        self._shunned: deque[int] = deque(maxlen=_REMEMBERED_SESSIONS)
        self._first_heard_s: dict[int, float] = {}

    def shun(self, contact: Contact) -> None:
        self._shunned.append(contact.session)

    def accepts(self, contact: Contact) -> bool:
        if contact.session in self._shunned:
            return False
        if len(self._first_heard_s) > _REMEMBERED_SESSIONS:
            self._first_heard_s.clear()
        first_heard_s = self._first_heard_s.setdefault(contact.session, contact.found_s)
        return contact.peer.preferred or contact.found_s > first_heard_s + _SECOND_CHOICE_S
