"""Follows the memory of a live sender and of one lasting receiver, in virtual time.

Windows go by while other receivers come, and leave or die. Memory must stop growing once the
bounded lists are full.
"""

import argparse
import gc
import sys
from types import BuiltinFunctionType, FunctionType, ModuleType

import numpy as np

from benchmarks.live.virtual import Reader, Source, make_lan
from udpnc.coding.erasure import ErasureModel
from udpnc.protocol.sender.live import membership
from udpnc.protocol.wire.live_data import LIVE_LAYOUT
from udpnc.sim.virtual.link import LinkModel

RECORDS_PER_S, VISITS_PER_S, STEPS = 4000, 10, 6
MAX_GROWTH_BYTES = 100_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--windows", type=int, default=12)


def held_bytes(*roots: object) -> int:
    """Of all that can be reached from these."""
    seen, waiting, total = set(), list(roots), 0
    while waiting:
        each = waiting.pop()
        is_code = isinstance(each, type | ModuleType | FunctionType | BuiltinFunctionType)
        if id(each) not in seen and not is_code:
            seen.add(id(each))
            total += sys.getsizeof(each)
            waiting += [each.base] if isinstance(each, np.ndarray) else gc.get_referents(each)
    return total


def take_turns(source: Source, readers: list[Reader]) -> None:
    for turn, each in enumerate(readers[1:]):
        each.starts_s = turn / VISITS_PER_S
        each.leaves_s = each.starts_s + 0.2
        each.dies_s = each.leaves_s + (-0.01 if turn % 2 else 0.1)


def run(options: argparse.Namespace) -> int:
    # So that the list is full early in the run.
    membership.MAX_LISTED_DEPARTURES = 20
    seconds = options.windows * LIVE_LAYOUT.window_packets / RECORDS_PER_S
    lan, source, (lasting, *_) = make_lan(
        int(seconds * VISITS_PER_S),
        seconds,
        LinkModel(ErasureModel.bernoulli(0.02)),
        records_per_s=RECORDS_PER_S,
        tick_s=0.01,
        adjust=take_turns,
        expected_receivers=1,
        timeout_s=1,
    )
    sizes = []
    for step in range(1, STEPS + 1):
        lan.run(seconds * step / STEPS - 0.1)
        source.live.events.clear()
        sizes.append((held_bytes(source.live), held_bytes(lasting.receiver, lasting.playout)))
        visits = len(source.live.members) + source.live.unlisted_counts[0]
        print(
            f"{source.written:,} records, {visits} receivers so far: the sender holds "
            f"{sizes[-1][0]:,} bytes, and the receiver {sizes[-1][1]:,}",
            flush=True,
        )
    growth = np.subtract(sizes[-1], np.max(sizes[: STEPS // 2], axis=0))
    return int(growth.max() > MAX_GROWTH_BYTES)
