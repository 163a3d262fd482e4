"""Send the same data to many hosts on a LAN, over network-coded UDP multicast.

The names in `__all__` are the whole public interface; docs/api.md describes them. The subpackages
are private, and change between releases.
"""

import importlib
from typing import TYPE_CHECKING

from udpnc.errors import ContentError, NetworkError, TransferError, UdpncError, UsageError

if TYPE_CHECKING:
    from udpnc.content.format.live_packets import Missed
    from udpnc.content.format.message_set import Message
    from udpnc.net.options import NetworkOptions
    from udpnc.pushing.api import push
    from udpnc.pushing.results import HostSummary
    from udpnc.sim.api import Simulation, simulate, solve
    from udpnc.transfer.options import ReceiveOptions, SendOptions
    from udpnc.transfer.receive.api import receive, receive_messages, receive_stream
    from udpnc.transfer.receive.feed import receive_feed
    from udpnc.transfer.results import Changes, Progress, ReceiveResult, ReceiverSummary, SendResult
    from udpnc.transfer.send.api import send, send_messages
    from udpnc.transfer.send.feed import Feed, send_feed

__version__ = "1.1.0"

__all__ = [
    "Changes",
    "ContentError",
    "Feed",
    "HostSummary",
    "Message",
    "Missed",
    "NetworkError",
    "NetworkOptions",
    "Progress",
    "ReceiveOptions",
    "ReceiveResult",
    "ReceiverSummary",
    "SendOptions",
    "SendResult",
    "Simulation",
    "TransferError",
    "UdpncError",
    "UsageError",
    "push",
    "receive",
    "receive_feed",
    "receive_messages",
    "receive_stream",
    "send",
    "send_feed",
    "send_messages",
    "simulate",
    "solve",
]

# Importing numpy takes a tenth of a second, which `udpnc --help` should not pay.
_HOMES = {
    "content.format.message_set": ("Message",),
    "content.format.live_packets": ("Missed",),
    "transfer.receive.feed": ("receive_feed",),
    "transfer.send.feed": ("Feed", "send_feed"),
    "pushing.api": ("push",),
    "pushing.results": ("HostSummary",),
    "sim.api": ("Simulation", "simulate", "solve"),
    "transfer.receive.api": ("receive", "receive_messages", "receive_stream"),
    "transfer.send.api": ("send", "send_messages"),
    "transfer.options": ("NetworkOptions", "ReceiveOptions", "SendOptions"),
    "transfer.results": ("Changes", "Progress", "ReceiveResult", "ReceiverSummary", "SendResult"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"udpnc.{module}"), name)
        raise AttributeError(f"module 'udpnc' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
