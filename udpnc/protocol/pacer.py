"""Spreads datagrams out to a rate, in bursts, because timers move in whole milliseconds."""

# The Ethernet, IPv4 and UDP headers, which a rate has to pay for too.
FRAMING_BYTES = 42
# One burst lasts this long at the rate.
_BURST_S = 0.001
# A late wake-up is made up for, by the larger of these.
_CATCH_UP_S = 0.005
_CATCH_UP_BYTES = 32 << 10


class Pacer:
    def __init__(self, bytes_per_s: float, now_s: float) -> None:
        self.bytes_per_s = bytes_per_s
        self._paid_until_s = now_s

    @property
    def ready_s(self) -> float:
        return self._paid_until_s

    def allowance_bytes(self, now_s: float) -> float:
        """How much may go now. One datagram may always go once `ready_s` has come."""
        return (min(now_s - self._paid_until_s, self._catch_up_s) + _BURST_S) * self.bytes_per_s

    def hold_until(self, time_s: float) -> None:
        self._paid_until_s = max(self._paid_until_s, time_s)

    def spend(self, datagrams: int, datagram_bytes: int, now_s: float) -> None:
        cost_s = datagrams * (datagram_bytes + FRAMING_BYTES) / self.bytes_per_s
        self._paid_until_s = max(self._paid_until_s, now_s - self._catch_up_s) + cost_s

    @property
    def _catch_up_s(self) -> float:
        return max(_CATCH_UP_S, _CATCH_UP_BYTES / self.bytes_per_s)
