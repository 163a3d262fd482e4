"""How a transfer stands, or how it ended. The field names are the keys of `--json`."""

import time
from dataclasses import dataclass
from typing import Generic, TypeVar

from udpnc.content.format.changes import Change, ChangeList
from udpnc.transfer.statuses import ReceiverStatus, ReceiveStatus


@dataclass(frozen=True)
class Changes:
    """At one receiver. Paths are below its destination, and that of a folder ends in a slash."""

    added: list[str]
    changed: list[str]
    deleted: list[str]
    unlisted_deletions: int
    """A sender is told 1 MiB of the deleted paths, and the number of the rest."""
    new_bytes: int
    """Data that it did not hold. After a dry run, the most that it could need."""

    @classmethod
    def of(cls, listed: ChangeList) -> "Changes":
        added, changed, deleted = (list(listed.paths(each)) for each in Change)
        return cls(added, changed, deleted, listed.deleted_count - len(deleted), listed.new_bytes)


@dataclass(frozen=True)
class ReceiverSummary:
    name: str
    address: str
    status: ReceiverStatus
    reason: str
    loss: float
    decoding_delay: int
    changes: Changes | None = None
    """If they were asked for, and it has told them."""
    missed_bytes: int = 0
    """Of a live stream."""
    missed_messages: int = 0
    """Of a feed."""


@dataclass(frozen=True)
class SendResult:
    name: str
    files: int
    size_bytes: int
    sent_bytes: int
    """Less than the size if receivers held some already, and more if some had to catch up."""
    receivers: list[ReceiverSummary]
    missing_receivers: int
    """How many of those expected never joined."""
    datagrams: int
    """Data datagrams, which is to say slots."""
    packets: int
    coded_datagrams: int
    saved_datagrams: int
    ignored_datagrams: int
    searches_cut_short: int
    seconds: float
    """From the end of the wait for receivers."""
    error: str | None
    dry_run: bool = False
    """Then `ok` says that a receiver has told its changes, and would take the transfer."""
    live: bool = False
    unlisted_receivers: int = 0
    """Those that left a live stream too long ago to be among `receivers`."""
    unlisted_ok_receivers: int = 0


@dataclass(frozen=True)
class ReceiveResult:
    status: ReceiveStatus
    sender: str | None
    name: str | None
    path: str | None
    files: int
    size_bytes: int | None
    verified_bytes: int
    reused_bytes: int
    """The part of those that was here already."""
    loss: float
    decoding_delay: int
    ignored_datagrams: int
    seconds: float
    error: str | None
    changes: Changes | None = None
    """If they were asked for."""
    joined_at: int | None = None
    """The first byte of a live stream, or message of a feed, that was due to this receiver."""
    missed_bytes: int = 0
    missed_messages: int = 0


_Result = TypeVar("_Result", SendResult, ReceiveResult)


@dataclass(frozen=True)
class Progress(Generic[_Result]):
    done_bytes: int
    total_bytes: int | None
    """None while it is not known, as for a pipe."""
    result: _Result
    """As it stands."""


class Stopwatch:
    """Times a transfer, without the wait before it and the goodbyes after."""

    def __init__(self) -> None:
        self._started_s: float | None = None
        self._stopped_s: float | None = None

    def start(self) -> None:
        self._started_s = time.monotonic()

    def stop(self) -> None:
        self._stopped_s = self._stopped_s or time.monotonic()

    @property
    def stopped(self) -> bool:
        return self._stopped_s is not None

    @property
    def seconds(self) -> float:
        if self._started_s is None:
            return 0.0
        return (self._stopped_s or time.monotonic()) - self._started_s
