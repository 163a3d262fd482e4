"""One run on the rig: records are written to a sender at a steady rate, and timed as they are read.

One process writes and reads them all, so one clock serves.
"""

import fcntl
import os
import select
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, NamedTuple

from benchmarks.live.virtual import RECORD_BYTES, RECORDS_PER_S, record
from lab import Lan

UDPNC = [sys.executable, "-m", "udpnc"]
RECEIVERS, LINK_MBIT = 4, 100
# After every receiver has had a record, so many go by before the timed ones.
WARM_UP_RECORDS = 300
CONNECT_LIMIT_S, TAIL_S = 20.0, 0.4
SPIN = "echo 19 > /proc/self/autogroup; while :; do :; done"
QUIET = subprocess.DEVNULL

Pipes = tuple[list[IO[bytes] | None], list[IO[bytes] | None]]
Starter = Callable[[Lan], Pipes]


class Outcome(NamedTuple):
    delays_s: list[float]
    lost_share: float
    sent_bytes: float
    """By the sender, for each byte of the records. It counts Ethernet frames, as does the next."""
    feedback_bytes: float
    stolen_share: float = 0.0
    """Of the cores' time, what a hypervisor gave to others meanwhile."""


def udpnc(*flags: str, erasure: str | None = None) -> Starter:
    def start(lan: Lan) -> Pipes:
        outputs = []
        for seed, host in enumerate(lan.receivers):
            lossy = ["--erasure", erasure, "--seed", str(seed)] if erasure else []
            receiver = host.popen([*UDPNC, "receive", "-q", "-", *lossy], stdout=subprocess.PIPE)
            outputs.append(receiver.stdout)
        command = [*UDPNC, "send", "-q", "-", "--live", "--record", str(RECORD_BYTES), *flags]
        return [lan.sender.popen(command, stdin=subprocess.PIPE).stdin], outputs

    return start


def srt(latency_ms: int | None) -> Starter:
    """A connection for each receiver. None leaves the latency at its default of 120 ms."""

    def start(lan: Lan) -> Pipes:
        program = ["srt-live-transmit", "-q", f"-chunk:{RECORD_BYTES}"]
        query = f"?latency={latency_ms}" if latency_ms else ""
        inputs, outputs = [], []
        for host in lan.receivers:
            listen = [*program, f"srt://:9000{query}", "file://con"]
            outputs.append(host.popen(listen, stdout=subprocess.PIPE, stderr=QUIET).stdout)
            call = [*program, "file://con", f"srt://{host.address}:9000{query}"]
            inputs.append(lan.sender.popen(call, stdin=subprocess.PIPE, stderr=QUIET).stdin)
        return inputs, outputs

    return start


class _Meter:
    def __init__(self, inputs: Sequence[int], outputs: Sequence[int]) -> None:
        self.written_s: list[float] = []
        self.read_s: dict[int, dict[int, float]] = {each: {} for each in outputs}
        self._inputs, self._rests = inputs, dict.fromkeys(outputs, b"")
        for each in inputs:
            os.set_blocking(each, False)
            fcntl.fcntl(each, fcntl.F_SETPIPE_SZ, 1 << 20)

    def run(self, count: int, gap_s: float = 1 / RECORDS_PER_S) -> None:
        start_s = time.monotonic()
        for step in range(1, count + 1):
            self.written_s.append(time.monotonic())
            for each in self._inputs:
                # A record that a full pipe refuses counts as lost.
                if select.select([], [each], [], 0)[1]:
                    os.write(each, record(len(self.written_s) - 1))
            self._read(0)
            while (left_s := start_s + step * gap_s - time.monotonic()) > 0:
                self._read(left_s)

    def _read(self, limit_s: float) -> None:
        for each in select.select(list(self._rests), [], [], limit_s)[0]:
            if not (data := os.read(each, 1 << 20)):
                raise SystemExit("a receiver has exited")
            data, now_s = self._rests[each] + data, time.monotonic()
            whole = len(data) - len(data) % RECORD_BYTES
            for at in range(0, whole, RECORD_BYTES):
                number = int.from_bytes(data[at : at + 4])
                if data[at : at + RECORD_BYTES] != record(number):
                    raise SystemExit(f"record {number} arrived damaged")
                self.read_s[each][number] = now_s
            self._rests[each] = data[whole:]


def measure(start: Starter, loss: float, seconds: float) -> Outcome:
    with Lan(RECEIVERS, loss=loss, rate_mbit=LINK_MBIT) as lan:
        # An idle virtual core can take many milliseconds to wake. These yield to anything else.
        for core in os.sched_getaffinity(0):
            spin = ["taskset", "-c", str(core), "chrt", "--idle", "0", "sh", "-c", SPIN]
            lan.switch.popen(spin, start_new_session=True, stderr=QUIET)
        pipes = start(lan)
        meter = _Meter(*([each.fileno() for each in side if each] for side in pipes))
        deadline_s = time.monotonic() + CONNECT_LIMIT_S
        while not all(meter.read_s.values()):
            if time.monotonic() > deadline_s:
                raise SystemExit("not every receiver has connected")
            meter.run(5, gap_s=0.02)
        before = _counters(lan)
        counted_from = len(meter.written_s)
        meter.run(WARM_UP_RECORDS + round((seconds + TAIL_S) * RECORDS_PER_S))
        sent, fed_back, stolen, ticks = (
            now - then for now, then in zip(_counters(lan), before, strict=True)
        )
        for pipe in filter(None, pipes[0]):
            pipe.close()
    first = counted_from + WARM_UP_RECORDS
    timed = range(first, first + round(seconds * RECORDS_PER_S))
    delays_s = [
        times[number] - meter.written_s[number]
        for times in meter.read_s.values()
        for number in timed
        if number in times
    ]
    written_bytes = (len(meter.written_s) - counted_from) * RECORD_BYTES
    lost_share = 1 - len(delays_s) / (RECEIVERS * len(timed))
    return Outcome(
        delays_s, lost_share, sent / written_bytes, fed_back / written_bytes, stolen / ticks
    )


def _counters(lan: Lan) -> tuple[int, int, int, int]:
    ticks = list(map(int, Path("/proc/stat").read_text().split()[1:9]))
    return lan.sender.transmitted().bytes, lan.sender.received().bytes, ticks[-1], sum(ticks)
