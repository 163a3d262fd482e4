"""What a receiver is told to do."""

import math
from dataclasses import dataclass

from udpnc.protocol.tuning import DEFAULT_TIMEOUT_S
from udpnc.protocol.wire.from_sender import ContentType


@dataclass(frozen=True)
class ReceiverSettings:
    token: int
    name: str
    receiver_id: int
    holds_nothing: bool = True
    wait_s: float = math.inf
    """How long to listen for a sender."""
    timeout_s: float = DEFAULT_TIMEOUT_S
    """How long a sender that was found may stay silent."""
    content_type: ContentType = ContentType.FILES
    takes_live_bytes: bool = False
    """As well as what `content_type` says."""
    can_sync: bool = False
    can_preview: bool = False
    only_names: frozenset[bytes] = frozenset()
    """If there are any, a sender that announces none of them is not joined."""

    def takes(self, content_type: ContentType) -> bool:
        is_live_bytes = content_type is ContentType.LIVE_BYTES
        return content_type is self.content_type or (is_live_bytes and self.takes_live_bytes)
