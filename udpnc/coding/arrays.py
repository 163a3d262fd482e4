"""The array types that batches are made of."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Bits = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Floats = NDArray[np.float64]
Numbers = NDArray[np.int64]

NO_PACKET = -1


def combination_matrix(combinations: Sequence[Sequence[int]]) -> Numbers:
    """One padded row for each list of packet numbers."""
    width = max(map(len, combinations), default=1)
    rows = [sorted(packets) + [NO_PACKET] * (width - len(packets)) for packets in combinations]
    return np.array(rows, np.int64).reshape(len(rows), width)


def ring_slices(start: int, stop: int, capacity: int) -> tuple[slice, ...]:
    """Where the numbers from `start` to `stop` lie in a ring: one slice, or two if they wrap."""
    first = start % capacity
    end = first + stop - start
    if end <= capacity:
        return (slice(first, end),)
    return slice(first, capacity), slice(0, end - capacity)
