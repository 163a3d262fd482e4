"""How soon the records of a live stream arrive, from the write to the read, and at what cost.

Records of 1316 bytes go at 10 Mbit/s over a link of 100 Mbit/s. The least bytes are those of the
records, divided by the share of datagrams that arrive. The rig needs root, and SRT needs srt-tools.
"""

import argparse
import compileall
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.live import rig, virtual
from udpnc.coding.erasure import ErasureModel
from udpnc.coding.solvers.catalogue import SOLVERS
from udpnc.sim.virtual.link import LinkModel

PARTS = ("udpnc", "uncoded", "srt", "bursts", "large")
LOSSES = (0.0, 0.05, 0.2)
SRT_LATENCIES_MS = (1, 2, 5, 10, 20, 30, 40, 60, 80, 120, 200, 300)
# Bursts of 10 datagrams on average.
GOOD_TO_BAD, BAD_TO_GOOD = 0.025, 0.1
BURSTY_LOSS = GOOD_TO_BAD / (GOOD_TO_BAD + BAD_TO_GOOD)
LARGE_GROUP, LARGE_LOSS = 100, 0.05


class Row(NamedTuple):
    scenario: str
    way: str
    loss: float
    outcome: rig.Outcome


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--seconds", type=float, default=4, help="of each run")
    parser.add_argument("--plot", type=Path, help="draw the distributions in this file")


def run(options: argparse.Namespace) -> int:
    parts = options.parts or PARTS
    if unknown := set(parts) - set(PARTS):
        raise SystemExit(f"no such part: {', '.join(unknown)}")
    if "srt" in parts and not shutil.which("srt-live-transmit"):
        raise SystemExit("install srt-tools, or name the other parts")
    compileall.compile_dir(Path(__file__).parents[3] / "udpnc", quiet=2)
    print("| links | sender | median | 99% | lost | bytes, over the least | feedback | steal |")
    print("| --- " * 8 + "|")
    rows = []
    for row in _rows(parts, options.seconds):
        rows.append(row)
        median_ms, tail_ms = 1000 * np.percentile(row.outcome.delays_s, [50, 99])
        _, lost, sent, feedback, stolen = row.outcome
        figures = (
            f"{median_ms:.1f} ms | {tail_ms:.1f} ms | {lost:.2%} | {sent * (1 - row.loss):.2f}"
        )
        print(
            f"| {row.scenario} | {row.way} | {figures} | {feedback:.1%} | {stolen:.0%} |",
            flush=True,
        )
    if options.plot:
        from benchmarks.live.plot import save_plot

        save_plot([(row.scenario, row.way, row.outcome.delays_s) for row in rows], options.plot)
    return 0


def _rows(parts: list[str], seconds: float) -> Iterator[Row]:
    for loss in LOSSES:
        name = f"{loss:.0%} loss"
        if "udpnc" in parts:
            yield Row(name, "udpnc", loss, rig.measure(rig.udpnc(), loss, seconds))
        if "uncoded" in parts:
            uncoded = rig.udpnc("--solver", "uncoded")
            yield Row(name, "udpnc, uncoded", loss, rig.measure(uncoded, loss, seconds))
        if "srt" in parts:
            yield Row(name, "SRT, default", loss, rig.measure(rig.srt(None), loss, seconds))
            latency_ms, outcome = _least_srt_latency(loss, seconds)
            yield Row(name, f"SRT, latency {latency_ms} ms", loss, outcome)
    if "bursts" in parts:
        for way, flags in {
            "udpnc": (),
            "udpnc, channel weights": ("--weights", "channel"),
            "udpnc, uncoded": ("--solver", "uncoded"),
        }.items():
            start = rig.udpnc(*flags, erasure=f"gilbert-elliott:{GOOD_TO_BAD},{BAD_TO_GOOD}")
            yield Row(
                f"{BURSTY_LOSS:.0%} in bursts", way, BURSTY_LOSS, rig.measure(start, 0, seconds)
            )
    if "large" in parts:
        name = f"{LARGE_GROUP} receivers, {LARGE_LOSS:.0%} loss, virtual"
        for way, solver in {"udpnc": None, "udpnc, uncoded": SOLVERS["uncoded"]}.items():
            yield Row(name, way, LARGE_LOSS, _large_group(seconds / 2, solver=solver))


def _least_srt_latency(loss: float, seconds: float) -> tuple[int, rig.Outcome]:
    """The least that loses nothing in a run, by bisection; or else the greatest."""
    low, high, outcomes = 0, len(SRT_LATENCIES_MS) - 1, {}
    while low <= high:
        middle = (low + high) // 2
        outcomes[middle] = rig.measure(rig.srt(SRT_LATENCIES_MS[middle]), loss, seconds)
        low, high = (middle + 1, high) if outcomes[middle].lost_share else (low, middle - 1)
    best = min(low, len(SRT_LATENCIES_MS) - 1)
    return SRT_LATENCIES_MS[best], outcomes[best]


def _large_group(seconds: float, solver: object) -> rig.Outcome:
    link = LinkModel(ErasureModel.bernoulli(LARGE_LOSS))
    lan, source, readers = virtual.make_lan(LARGE_GROUP, seconds, link, tick_s=0.001, solver=solver)
    lan.run(60)
    delays_s, written_bytes = (
        virtual.delays_s(source, readers),
        source.records * virtual.RECORD_BYTES,
    )
    return rig.Outcome(
        delays_s,
        1 - len(delays_s) / (LARGE_GROUP * source.records),
        source.sent_frame_bytes / written_bytes,
        sum(each.sent_frame_bytes for each in readers) / written_bytes,
    )
