"""A timer for messages that are repeated until answered."""

from udpnc.protocol.tuning import FIRST_RETRY_S, HEARTBEAT_S


class Retry:
    """Due at once, then at doubling intervals up to a limit."""

    def __init__(
        self, now_s: float, first_gap_s: float = FIRST_RETRY_S, max_gap_s: float = HEARTBEAT_S
    ) -> None:
        self.due_s = now_s
        self._gap_s = min(first_gap_s, max_gap_s)
        self._max_gap_s = max_gap_s

    def postpone(self, until_s: float) -> None:
        self.due_s = max(self.due_s, until_s)

    def fire(self, now_s: float) -> bool:
        """Whether it is time; if so, the next time is set."""
        if now_s < self.due_s:
            return False
        self.due_s = now_s + self._gap_s
        self._gap_s = min(2 * self._gap_s, self._max_gap_s)
        return True
