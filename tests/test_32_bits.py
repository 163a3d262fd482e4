"""What differs on a 32-bit host: numpy's own integers, `hash` and `time_t`."""

import os
import sys

import numpy as np
import pytest

from support.content import copy
from support.virtual import SMALL, lossy, make_lan, run_to_success, tally
from udpnc.coding.solvers.catalogue import SOLVERS
from udpnc.content import files
from udpnc.probe.machines import responder
from udpnc.protocol.sender.stream import coding_choice

WINDOW_BYTES = SMALL.window_packets * SMALL.payload_bytes
INT32 = np.iinfo(np.int32)


def narrowed(array):
    """Python's integers become int32 there, unless one of them does not fit."""
    if array.dtype != np.int64 or (array.size and array.max() > INT32.max):
        return array
    return array.astype(np.int32)


def as_intp(indices):
    return indices.astype(np.int32, casting="safe") if isinstance(indices, np.ndarray) else indices


class StrictArray(np.ndarray):
    def take(self, indices, **options):
        return np.asarray(self).take(as_intp(indices), **options)

    def __array_wrap__(self, array, context=None, return_scalar=False):
        return array[()] if return_scalar else array


class Numpy32:
    """Stands in for `np`. Each rule is that of numpy 2 on i386, or the stricter one of 2.0."""

    intp = np.int32

    def __getattr__(self, name):
        return getattr(np, name)

    def arange(self, *bounds, dtype=None):
        numbers = np.arange(*bounds, dtype=dtype)
        return numbers if dtype else narrowed(numbers)

    def array(self, values, dtype=None):
        return np.array(values, dtype) if dtype else narrowed(np.array(values))

    def zeros(self, *arguments):
        return np.zeros(*arguments).view(StrictArray)

    def flatnonzero(self, array):
        return narrowed(np.flatnonzero(array))

    def nonzero(self, array):
        return tuple(map(narrowed, np.nonzero(array)))

    def argsort(self, array, **options):
        return narrowed(np.argsort(array, **options))

    def repeat(self, array, counts):
        return np.repeat(array, as_intp(counts))

    def bincount(self, array, *arguments, **options):
        return np.bincount(as_intp(array), *arguments, **options)


@pytest.fixture
def numpy32(monkeypatch):
    for name, module in list(sys.modules.items()):
        if name.startswith("udpnc.") and vars(module).get("np") is np:
            monkeypatch.setattr(module, "np", Numpy32())


@pytest.mark.usefixtures("numpy32")
@pytest.mark.parametrize(
    ("first_slot", "first_packet", "settings"),
    [
        (2**31 - 300, 0, {}),
        (0, 2**31 - 300, {}),
        (2**31 + 5, 2**31 - 300, {"weights": "channel"}),
        (2**32 - 300, 2**32 - 200, {"solver": SOLVERS["relaxed"]}),
        (2**40, 7, {"solver": SOLVERS["relaxed"], "priorities": {"r1": 5}}),
        (2**31 - 20, 2**32 + 9, {"lockstep": True}),
    ],
)
def test_numbers_pass_31_and_32_bits(first_slot, first_packet, settings):
    size_bytes = WINDOW_BYTES // 4 if "lockstep" in settings else 4 * WINDOW_BYTES
    settings = settings | {"first_slot": first_slot, "first_packet": first_packet}
    lan = run_to_success(make_lan(size_bytes, 6, downlink=lossy(0.3), **settings))
    assert tally(lan).coded_slots


@pytest.mark.usefixtures("numpy32")
def test_those_of_a_large_group_do_too(monkeypatch):
    monkeypatch.setattr(coding_choice, "_PACKED_RECEIVERS", 2)
    start = {"first_slot": 2**31 - 300, "first_packet": 2**32 - 200}
    lan = run_to_success(make_lan(4 * WINDOW_BYTES, 6, downlink=lossy(0.3), **start))
    assert tally(lan).coded_slots


@pytest.mark.usefixtures("numpy32")
@pytest.mark.parametrize("first", [2**31 - 2, 2**32 - 5])
def test_a_probe_may_number_its_samples_high(first):
    record = responder._Record(None)
    record.take(np.array([first, first + 2], np.int64), np.array([100, 100]))
    assert record.heard(first, 4).tolist() == [True, False, True, False]


def test_stamps_have_64_bits_without_hash():
    stamps = {files._digest64((1, number * (2**31 - 1))) for number in range(100)}
    assert len(stamps) == 100
    assert 2**60 < max(map(abs, stamps)) <= 2**63


def test_a_time_after_2038_does_not_fail_the_copy(tmp_path, monkeypatch, caplog):
    def utime32(*arguments, ns, **options):
        if max(ns) // 10**9 > INT32.max:
            raise OverflowError("timestamp out of range for platform time_t")
        utime(*arguments, ns=ns, **options)

    (source := tmp_path / "file").write_text("content")
    (utime := os.utime)(source, (0, 2**31 + 5))
    monkeypatch.setattr(os, "utime", utime32)
    copy([source], tmp_path / "out")
    assert (tmp_path / "out/file").read_text() == "content"
    assert "Could not set the modification time" in caplog.text
