"""The values of the results' `status` fields."""

from typing import Literal

ReceiverStatus = Literal[
    "active", "ok", "partial", "failed", "cancelled", "dropped", "aborted", "missing"
]
ReceiveStatus = Literal["active", "ok", "partial", "failed"]
