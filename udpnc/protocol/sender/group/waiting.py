"""How long a sender waits for receivers: before its first stream, and after its last."""

import math

from udpnc.protocol import tuning
from udpnc.protocol.sender.group.member import Status
from udpnc.protocol.sender.group.roster import Roster
from udpnc.protocol.sender.settings import SenderSettings


def _all_have_joined(settings: SenderSettings, roster: Roster) -> bool:
    """False if nobody in particular is expected."""
    if not (settings.expected_receivers or settings.expected_names):
        return False
    return roster.host_count >= (settings.expected_receivers or 0) and not roster.absent_names


class JoinPeriod:
    def __init__(self, settings: SenderSettings, roster: Roster, now_s: float) -> None:
        self.wait_s = tuning.DEFAULT_WAIT_S if settings.wait_s is None else settings.wait_s
        self._settings = settings
        self._roster = roster
        self._deadline_s = now_s + self.wait_s
        self._is_cut_short = False

    def cut_short(self) -> None:
        """Start with whoever is here, or with the first to come."""
        self._is_cut_short = True

    @property
    def ends_s(self) -> float:
        """When to start with whoever is here."""
        settings, roster = self._settings, self._roster
        if roster.members and (self._is_cut_short or _all_have_joined(settings, roster)):
            return roster.last_join_s
        if settings.revision:
            return roster.last_join_s + tuning.STANDING_JOIN_QUIET_S if roster.members else math.inf
        expects_some = settings.expected_receivers or settings.expected_names
        if not expects_some and settings.wait_s is None and roster.members:
            return min(self._deadline_s, roster.last_join_s + tuning.JOIN_QUIET_S)
        return self._deadline_s


class Lingering:
    def __init__(self, settings: SenderSettings, roster: Roster) -> None:
        self.ends_s: float | None = None
        """None until it has begun."""
        self._settings = settings
        self._roster = roster

    def is_over(self, now_s: float) -> bool:
        """Call it whenever no member is active."""
        settings, roster = self._settings, self._roster
        all_have_it = all(member.status is Status.OK for member in roster.members.values())
        if not settings.replayable or (all_have_it and _all_have_joined(settings, roster)):
            return True
        if self.ends_s is None:
            self.ends_s = now_s + settings.linger_s
        return now_s >= self.ends_s
