"""Lists of bits that are mostly ones, each in the shortest of three forms."""

import struct

import numpy as np
from bitarray import bitarray

from udpnc.coding.arrays import Bits
from udpnc.protocol.wire.fields import Reader, require

_AS_BITMAP, _AS_GAPS, _AS_RICE = 0, 1, 2
# In a list of gaps, this byte skips as many ones and stands for no zero.
_LONG_GAP = 255
_FLAGS_OF_GAP = [b"\1" * gap + b"\0" * (gap < _LONG_GAP) for gap in range(_LONG_GAP + 1)]
# The Rice code takes longer to read, which pays only if it saves this much.
_RICE_SAVING_BYTES = 16
_TOO_LONG = "a bit list runs past its end"


def pack_bits(bits: Bits, may_use_rice: bool = False) -> bytes:
    flags = bits.tobytes()
    form, data, zeros = _AS_BITMAP, to_bitmap(bits), len(flags) - int(np.count_nonzero(bits))
    if zeros < len(flags) // 8:
        *runs, _ = map(len, flags.split(b"\0"))
        gaps = b"".join([b"\xff" * (run // _LONG_GAP) + bytes([run % _LONG_GAP]) for run in runs])
        if len(gaps) <= len(flags) // 8:
            form, data = _AS_GAPS, gaps
    if may_use_rice and zeros and len(data) > _RICE_SAVING_BYTES:
        rice = _to_rice(bits)
        if len(rice) + _RICE_SAVING_BYTES <= len(data):
            form, data = _AS_RICE, rice
    return struct.pack("!HBH", len(flags), form, len(data)) + data


def read_bits(reader: Reader, max_count: int) -> Bits:
    count, form, length = reader.unpack("!HBH")
    require(count <= max_count, "a bit list is too long")
    data = reader.take(length)
    if form == _AS_GAPS:
        flags = b"".join(map(_FLAGS_OF_GAP.__getitem__, data))
        require(len(flags) <= count, _TOO_LONG)
        return np.frombuffer(flags.ljust(count, b"\1"), np.bool_)
    if form == _AS_RICE:
        return _from_rice(data, count)
    require(form == _AS_BITMAP, "a bit list has an unknown form")
    require(length == (count + 7) // 8, "a bitmap has the wrong length")
    return from_bitmap(data)[:count]


def to_bitmap(bits: Bits) -> bytes:
    bitmap = bitarray(endian="big")
    bitmap.pack(bits.tobytes())
    return bitmap.tobytes()


def from_bitmap(data: bytes) -> Bits:
    return np.frombuffer(bitarray(buffer=data, endian="big").unpack(), np.bool_)


def _to_rice(bits: Bits) -> bytes:
    """The count of zeros, the low four bits of each gap, and then the rest of each in unary.

    At 5% of zeros that is within 2% of the entropy, and both halves are read without a loop.
    """
    gaps = np.diff(np.flatnonzero(~bits), prepend=-1) - 1
    lows = np.append(gaps & 15, 0).astype(np.uint8)
    ends = ((gaps >> 4) + 1).cumsum()
    unary = np.zeros(ends[-1], np.bool_)
    unary[ends - 1] = True
    return len(gaps).to_bytes(2) + (lows[:-1:2] << 4 | lows[1::2]).tobytes() + to_bitmap(unary)


def _from_rice(data: bytes, count: int) -> Bits:
    zeros = int.from_bytes(data[:2])
    unary_at = 2 + (zeros + 1) // 2
    ends = from_bitmap(data[unary_at:]).nonzero()[0]
    require(0 < zeros == len(ends), "a Rice code has the wrong length")
    pairs = np.frombuffer(data[2:unary_at], np.uint8)
    lows = np.empty(2 * len(pairs), np.intp)
    lows[::2], lows[1::2] = pairs >> 4, pairs & 15
    # Zero n has n zeros before it, and its unary end has ends[n] - n sixteens before it.
    places = lows[:zeros].cumsum() + 16 * ends - np.arange(0, 15 * zeros, 15)
    require(places[-1] < count, _TOO_LONG)
    bits = np.ones(count, np.bool_)
    bits[places] = False
    return bits
