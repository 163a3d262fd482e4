"""Which sender a receiver joins, and by which route when it hears one on several."""

import math
from dataclasses import dataclass, field

from udpnc.protocol.endpoint import Peer

# Enough to remember every sender that is on a LAN at one time.
_REMEMBERED_SESSIONS = 1024
# Hosts that fail and come back by turns could otherwise keep a sender from ever ending.
_MAX_TRIES = 3
# If receivers on one wire chose different routes, all data would cross it twice. So a second
# choice is taken only after the first has had several announcements in which to show up.
_SECOND_CHOICE_S = 0.35
# A route that carries no JOIN for this long is given up for another on which the sender is heard.
_ROUTE_PATIENCE_S = 1.0
# A sender that is heard only at another address for this long has moved. It announces itself at
# least once a second on every network.
_MOVED_S = 2.5


@dataclass
class Contact:
    session: int
    name: str
    peer: Peer
    found_s: float
    revision: int = 0
    answered: bool = False
    """The sender has heard us."""
    standby_until_s: float | None = None
    """It is speaking to us by unicast, so until then the group can be left."""
    changed_buffer_datagrams: int = 0
    """What our buffer holds, once that is not what it was at first."""
    _routed_s: float = field(init=False)
    _elsewhere_since_s: float = field(init=False, default=math.inf)

    def __post_init__(self) -> None:
        self._routed_s = self.found_s

    def hear_again(self, peer: Peer, now_s: float) -> None:
        """Take in an announcement."""
        if peer.route != self.peer.route:
            self._elsewhere_since_s = min(self._elsewhere_since_s, now_s)
            if now_s <= self._switch_s(peer):
                return
            self._routed_s = now_s
        if peer.buffer_datagrams != self.peer.buffer_datagrams:
            self.changed_buffer_datagrams = peer.buffer_datagrams
        self.peer, self._elsewhere_since_s = peer, math.inf

    def _switch_s(self, peer: Peer) -> float:
        if not self.answered:
            return self._routed_s + _ROUTE_PATIENCE_S
        return self._elsewhere_since_s + _MOVED_S + _SECOND_CHOICE_S * (not peer.preferred)


def _remember(values: dict[int, float], key: int, value: float) -> None:
    values.pop(key, None)
    values[key] = value
    if len(values) > _REMEMBERED_SESSIONS:
        del values[next(iter(values))]


class Discovery:
    """Receivers that follow one another in a process share one."""

    def __init__(self) -> None:
        self._tries: dict[int, float] = {}
        """By session."""
        self._shunned_sessions: dict[int, float] = {}
        self._shunned_revisions: dict[int, float] = {}
        self._first_heard_s: dict[int, float] = {}
        self._passed_over: dict[int, float] = {}

    def shun(self, contact: Contact) -> None:
        _remember(self._tries, contact.session, _MAX_TRIES)

    def pass_over(self, contact: Contact) -> bool:
        """Whether that is the first time."""
        is_new = contact.session not in self._passed_over
        _remember(self._passed_over, contact.session, contact.found_s)
        return is_new

    def note_end(self, contact: Contact, retry_s: float) -> None:
        """Until that time, keep away from this transfer and from others of the same revision."""
        tries = self._tries.get(contact.session, 0) + contact.answered
        _remember(self._tries, contact.session, tries)
        _remember(self._shunned_sessions, contact.session, retry_s)
        if contact.revision:
            _remember(self._shunned_revisions, contact.revision, retry_s)

    def forget_revisions(self) -> None:
        self._shunned_revisions.clear()

    def accepts(self, contact: Contact) -> bool:
        if self._tries.get(contact.session, 0) >= _MAX_TRIES or contact.found_s < max(
            self._shunned_sessions.get(contact.session, -math.inf),
            self._shunned_revisions.get(contact.revision, -math.inf),
        ):
            return False
        if len(self._first_heard_s) > _REMEMBERED_SESSIONS:
            self._first_heard_s.clear()
        first_heard_s = self._first_heard_s.setdefault(contact.session, contact.found_s)
        return contact.peer.preferred or contact.found_s > first_heard_s + _SECOND_CHOICE_S
