"""What the sender knows of each receiver, apart from the packets that it lacks."""

from collections.abc import Hashable
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from udpnc.coding.arrays import Bits
from udpnc.protocol.messages import Join, Outcome, Result
from udpnc.protocol.tuning import DEAF_SLOTS


class Status(StrEnum):
    ACTIVE = "active"
    OK = "ok"
    FAILED = "failed"
    CANCELLED = "cancelled"
    DROPPED = "dropped"
    ABORTED = "aborted"
    """The sender stopped first."""


_STATUS_OF = {
    Outcome.VERIFIED: Status.OK,
    Outcome.FAILED: Status.FAILED,
    Outcome.CANCELLED: Status.CANCELLED,
}


@dataclass
class Member:
    join: Join
    address: Hashable
    last_heard_s: float
    number: int = -1
    status: Status = Status.ACTIVE
    reason: str = ""
    welcomed: bool = False
    slots: int = 0
    erased_slots: int = 0
    decoding_delay: int = 0
    _erased_run_slots: int = 0
    _erased_since_s: float = 0.0

    def count_slots(self, heard: Bits, now_s: float) -> None:
        """Take in bits that no earlier report had."""
        heard_count = int(np.count_nonzero(heard))
        self.slots += len(heard)
        self.erased_slots += len(heard) - heard_count
        if heard_count or not self._erased_run_slots:
            self._erased_since_s = now_s
        self._erased_run_slots = 0 if heard_count else self._erased_run_slots + len(heard)

    def take_result(self, result: Result) -> None:
        self.status, self.reason = _STATUS_OF[result.outcome], result.reason
        self.slots, self.erased_slots = result.slots, result.erased_slots
        self.decoding_delay = result.decoding_delay

    def trouble(self, now_s: float, timeout_s: float) -> str | None:
        """Why this member should be dropped, if it should."""
        if now_s - self.last_heard_s > timeout_s:
            return f"it was silent for {timeout_s:g} s"
        if self._erased_run_slots >= DEAF_SLOTS and now_s - self._erased_since_s > timeout_s:
            return f"it answers, but heard no data for {timeout_s:g} s; check the MTU on the way"
        return None
