"""How a push stands, or how it ended. The field names are the keys of `--json`."""

from dataclasses import dataclass

from udpnc.transfer.results import ReceiverSummary


@dataclass(frozen=True, kw_only=True)
class HostSummary(ReceiverSummary):
    transport: str | None
    """multicast, broadcast or unicast. None if it never joined."""
    transport_reason: str
    """Why it got unicast."""
    path: str | None
    """Where the copy is."""
    reused_bytes: int
