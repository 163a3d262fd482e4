"""What the sender knows of one receiver, apart from the packets that it lacks."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from enum import StrEnum

from udpnc.protocol.endpoint import Peer
from udpnc.protocol.tuning import DEAF_SLOTS
from udpnc.protocol.wire.fields import require
from udpnc.protocol.wire.from_receiver import Join, Outcome, Request, Result
from udpnc.protocol.wire.from_sender import Start, Subscription
from udpnc.protocol.wire.limits import MAX_DATAGRAM_BYTES, MIN_DATAGRAM_BYTES


class Status(StrEnum):
    ACTIVE = "active"
    OK = "ok"
    PARTIAL = "partial"
    """It reached the end of a live stream, and skipped some."""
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


class RequestReader:
    """Joins the parts of a member's requests."""

    def __init__(self) -> None:
        self.part_count = 0
        self._unfinished = bytearray()
        self._latest: bytes | None = None

    def receive(self, request: Request, max_bytes: int) -> None:
        if request.part == self.part_count:
            require(len(self._unfinished) + len(request.data) <= max_bytes, "a request is too long")
            self.part_count += 1
            self._unfinished += request.data
            if request.last:
                self._latest = bytes(self._unfinished)
                self._unfinished.clear()

    def take(self) -> bytes | None:
        """The latest whole request, once. A later one replaces one that was not taken."""
        request, self._latest = self._latest, None
        return request


@dataclass
class ErasedRun:
    """The latest reports, if none of them had a heard slot."""

    slots: int = 0
    reports: int = 0
    since_s: float = 0.0


@dataclass(eq=False)
class Member:
    join: Join
    peer: Peer
    last_heard_s: float
    status: Status = Status.ACTIVE
    reason: str = ""
    requests: RequestReader = field(default_factory=RequestReader)
    former_addresses: frozenset[str] = frozenset()
    reached_by: dict[Hashable, bool] = field(default_factory=dict)
    """The outcome for each better route that was tried."""
    path_datagram_bytes: int = MAX_DATAGRAM_BYTES
    """Lowered when longer datagrams do not arrive."""
    reported_buffer_datagrams: int = 0

    subscription: Subscription | None = None
    """None while it waits for one."""
    epoch: int = 0
    start: Start = field(default=Start(0, 0, 0))
    set_aside_until_s: float = 0.0
    """While others are subscribed, it waits until then."""
    times_set_aside: int = 0
    may_stand_by: bool = False
    """It was set aside for its link, and has not been back since."""
    busy_us: int = 0

    slots: int = 0
    erased_slots: int = 0
    decoding_delay: int = 0
    missed: int = 0
    """Bytes or messages of a live stream."""
    has_heard: bool = False
    """Any slot of this subscription."""
    erased_run: ErasedRun = field(default_factory=ErasedRun)

    @property
    def name(self) -> str:
        return self.join.name

    @property
    def address(self) -> str:
        return self.peer.host

    @property
    def holds_nothing(self) -> bool:
        return self.join.holds_nothing

    @property
    def can_sync(self) -> bool:
        return self.join.can_sync

    @property
    def can_preview(self) -> bool:
        return self.join.can_preview

    @property
    def loss(self) -> float:
        return self.erased_slots / self.slots if self.slots else 0.0

    def take_request(self) -> bytes | None:
        return self.requests.take()

    @property
    def datagram_bytes(self) -> int:
        return min(self.join.max_datagram_bytes, self.peer.datagram_bytes, self.path_datagram_bytes)

    @property
    def buffer_datagrams(self) -> int:
        return self.reported_buffer_datagrams or self.join.buffer_datagrams

    @property
    def route(self) -> Hashable:
        """That of its data."""
        better = self.peer.better_route
        return (
            better if better is not None and self.reached_by.get(better, True) else self.peer.route
        )

    @property
    def route_is_on_trial(self) -> bool:
        return self.peer.better_route is not None and self.peer.better_route not in self.reached_by

    @property
    def standby_route(self) -> Hashable | None:
        """What reaches it while it may be out of the multicast group."""
        return self.peer.unicast_route if self.may_stand_by and self.join.can_stand_by else None

    def is_called(self, name: str) -> bool:
        """By its address, or its name in any letter case."""
        return name.casefold() in (
            self.join.name.casefold(),
            self.peer.host,
            *self.former_addresses,
        )

    def may_be_called(self, name: str) -> bool:
        """If one of the two names has a domain that the other lacks."""
        own, wanted = self.join.name.casefold(), name.casefold()
        return wanted == own.partition(".")[0] or (
            own == wanted.partition(".")[0] and not own.isdigit()
        )

    def count_slots(self, slots: int, heard_slots: int, now_s: float) -> None:
        """Take in slots that no earlier report had."""
        self.slots += slots
        self.erased_slots += slots - heard_slots
        run = self.erased_run
        if heard_slots:
            self.has_heard, run.slots, run.reports = True, 0, 0
        else:
            run.since_s = run.since_s if run.reports else now_s
            run.slots += slots
            run.reports += 1

    def take_result(self, result: Result) -> None:
        self.status, self.reason = _STATUS_OF[result.outcome], result.reason
        self.slots, self.erased_slots = result.slots, result.erased_slots
        self.decoding_delay, self.missed = result.decoding_delay, result.missed
        if self.missed and self.status is Status.OK:
            self.status = Status.PARTIAL

    def trouble(self, now_s: float, timeout_s: float) -> str | None:
        """Why this member should be dropped, if it should."""
        if now_s - self.last_heard_s > timeout_s:
            return f"it was silent for {timeout_s:g} s"
        run = self.erased_run
        deaf = run.slots >= DEAF_SLOTS and now_s - run.since_s > timeout_s
        if deaf and self.subscription:
            is_least = self.datagram_bytes <= MIN_DATAGRAM_BYTES
            remedy = "check the MTU on the way to it" if is_least else "try a lower --mtu"
            return f"it answers, but heard no data for {timeout_s:g} s; {remedy}"
        return None
