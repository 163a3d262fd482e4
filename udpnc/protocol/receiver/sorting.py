"""Picks the control messages out of a batch. Data that is not for us can be a flood."""

from typing import NamedTuple

import numpy as np

from udpnc.coding.arrays import Bits
from udpnc.protocol.endpoint import Arrivals
from udpnc.protocol.wire.header import HEADER_BYTES, KIND_AT, Kind
from udpnc.protocol.wire.limits import VERSION


class Leftovers(NamedTuple):
    control_rows: list[int]
    data_count: int
    own_data_count: int
    """Of these, how many have the session."""


def sort_leftovers(arrivals: Arrivals, taken: Bits | None, session: int | None) -> Leftovers:
    """Of the rows that no stream has taken."""
    rows = np.arange(len(arrivals.lengths)) if taken is None else (~taken).nonzero()[0]
    if not len(rows):
        return Leftovers([], 0, 0)
    headers = arrivals.rows[rows, :HEADER_BYTES]
    is_data = (headers[:, 2] == VERSION) & (headers[:, KIND_AT] <= Kind.CODED)
    sessions = headers[is_data, 4:].view(">u4")
    own_count = 0 if session is None else int(np.count_nonzero(sessions == session))
    return Leftovers(rows[~is_data].tolist(), len(sessions), own_count)
