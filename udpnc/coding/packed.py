"""Sets of receivers as rows of bits, so that one operation serves 64 of them."""

import numpy as np
from numpy.typing import NDArray

from udpnc.coding.arrays import Bits, Bytes, Indices

Words = NDArray[np.uint64]
"""The last axis is a set. Receiver r is bit r % 8 of its byte r // 8."""

WORD_BITS = 64


def words_for(receivers: int) -> int:
    return -(-receivers // WORD_BITS)


def pack_columns(flags: Bits) -> Words:
    """A set for each column of a matrix that has a row for each receiver."""
    receivers, columns = flags.shape
    packed = np.zeros((words_for(receivers) * 8, columns), np.uint8)
    # This is several times as fast as `packbits` down the columns.
    for bit in range(8):
        rows = flags[bit::8].view(np.uint8)
        packed[: len(rows)] += rows * np.uint8(1 << bit)
    return np.ascontiguousarray(packed.T).view(np.uint64)


def unpack_columns(sets: Words, receivers: int) -> Bits:
    by_byte = np.ascontiguousarray(sets.view(np.uint8).T)
    flags = np.empty((len(by_byte) * 8, len(sets)), np.uint8)
    for bit in range(8):
        flags[bit::8] = by_byte >> bit & 1
    return flags[:receivers].view(np.bool_)


def byte_and_bit(sets: Words, receiver: int) -> tuple[Bytes, np.uint8]:
    """A view of the byte that holds the receiver in each set, and its bit there."""
    return sets.view(np.uint8)[..., receiver // 8], np.uint8(1 << receiver % 8)


def members(sets: Words) -> tuple[Indices, Indices]:
    """The row and the receiver of every bit that is set, in that order."""
    data = sets.view(np.uint8).reshape(-1)
    places = np.flatnonzero(data != 0)
    bits = np.flatnonzero(np.unpackbits(data[places], bitorder="little").view(np.bool_))
    cells = places[bits >> 3] << 3 | bits & 7
    rows = cells // (sets.shape[1] * WORD_BITS)
    return rows, cells - rows * (sets.shape[1] * WORD_BITS)


def once_and_more(sets: Words) -> tuple[Words, Words]:
    """Who is in any of the 2^n sets along the first axis, and who in several."""
    some, several = sets, None
    while half := len(some) // 2:
        both = some[:half] & some[half:]
        if several is not None:
            both |= several[:half]
            both |= several[half:]
        some, several = some[:half] | some[half:], both
    return some[0], np.zeros_like(some[0]) if several is None else several[0]
