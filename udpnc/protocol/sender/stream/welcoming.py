"""Repeats WELCOME until each new subscriber reports, and so finds the card to serve it by.

Two cards of one subnet are most often on one LAN, where the data should go once, by the better.
But two separate networks may use one subnet. So a WELCOME is tried on the better card alone.
"""

import math
from collections import defaultdict

from udpnc.protocol.retry import Retry
from udpnc.protocol.sender.group.member import Member
from udpnc.protocol.sender.outbox import Outbox, Routes
from udpnc.protocol.tuning import ANSWER_S_PER_MEMBER
from udpnc.protocol.wire.from_sender import Welcome

# So many tries that loss cannot pass for another network.
_TRIAL_S, _TRIAL_GAP_S = 0.3, 0.02


def _welcome_routes(member: Member) -> Routes:
    if member.route_is_on_trial:
        return (member.route,)
    # One that has left the group may not get unicast either, if it shares its host and port.
    return None if member.standby_route is None else (member.route, member.standby_route)


class Welcomer:
    def __init__(self, terms: Welcome, outbox: Outbox) -> None:
        """`terms` has all that is the same for every member."""
        self.unwelcomed: dict[Member, float] = {}
        """Those that have not reported yet, and since when."""
        self._terms = terms
        self._outbox = outbox
        self._retry = Retry(math.inf)
        self._last_proof_s = -math.inf

    @property
    def due_s(self) -> float:
        return self._retry.due_s if self.unwelcomed else math.inf

    def add(self, member: Member, now_s: float) -> None:
        self.unwelcomed[member] = now_s
        self._retry = Retry(now_s)

    def note_first_report(self, member: Member, now_s: float) -> None:
        del self.unwelcomed[member]
        member.may_stand_by = False
        if member.route_is_on_trial:
            member.reached_by[member.route], self._last_proof_s = True, now_s

    def tick(self, now_s: float) -> bool:
        """Whether a member's route has changed."""
        if not self.unwelcomed or not self._retry.fire(now_s):
            return False
        on_trial = [member for member in self.unwelcomed if member.route_is_on_trial]
        if on_trial:
            self._retry = Retry(now_s + _TRIAL_GAP_S)
        self._retry.postpone(now_s + ANSWER_S_PER_MEMBER * len(self.unwelcomed))
        # A large group takes a while to answer, so nobody is judged while answers still come.
        failed = [
            member
            for member in on_trial
            if now_s > max(self.unwelcomed[member], self._last_proof_s) + _TRIAL_S
        ]
        for member in failed:
            member.reached_by[member.route], self.unwelcomed[member] = False, now_s
        by_routes = defaultdict(list)
        for member in self.unwelcomed:
            by_routes[_welcome_routes(member)].append(member)
        for routes, members in by_routes.items():
            self._outbox.welcome(self._terms, members, routes)
        return bool(failed)
