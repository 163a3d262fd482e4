"""How a transfer stands, or how it ended. The field names are the keys of `--json`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReceiverSummary:
    name: str
    address: str
    status: str
    """active, ok, failed, cancelled, dropped or aborted."""
    reason: str
    loss: float
    decoding_delay: int


@dataclass(frozen=True)
class SendResult:
    name: str
    size_bytes: int
    sent_bytes: int
    receivers: list[ReceiverSummary]
    missing_receivers: int
    """How many of those expected never joined."""
    datagrams: int
    """Data datagrams, which is to say slots."""
    packets: int
    coded_datagrams: int
    saved_datagrams: int
    control_datagrams: int
    ignored_datagrams: int
    searches_cut_short: int
    seconds: float
    """From the end of the wait for receivers."""
    error: str | None


@dataclass(frozen=True)
class ReceiveResult:
    status: str
    """active, ok or failed."""
    sender: str | None
    name: str | None
    path: str | None
    size_bytes: int | None
    received_bytes: int
    loss: float
    decoding_delay: int
    ignored_datagrams: int
    seconds: float
    error: str | None
