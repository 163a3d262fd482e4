"""Tells loss that we cause from loss that the link has anyway, by trying a lower rate.

When some member loses clearly more than the loss accepted so far, a *trial* sends a few hundred
slots more slowly than that member heard them, in bursts no larger than it took. No bottleneck can
drop those. If its loss stays, it is accepted. If it falls, that rate and burst become the ceiling.

One accepted loss serves the whole group: the member that loses most sets the cost of repairs, so
less than that costs nothing.
"""

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from udpnc.coding.arrays import as_indices
from udpnc.protocol.sender.rate.ceiling import Ceiling, as_burst_limit
from udpnc.protocol.sender.rate.send_times import SendTimes

_MIN_SLOTS = 96
_MAX_SLOTS = 2048
# A few bursts say nothing of the rate, however much they erase.
_MIN_RUNS = 8
# Differences in loss that are smaller than this, or than so many standard errors, are let be.
_MARGIN = 0.02
_ERRORS_TO_SUSPECT = 3.0
_ERRORS_TO_CONVICT = 2.5
# A trial goes at this share of the rate that was heard, and cuts the rate by at most this factor.
_TRIAL_SHARE, _MAX_TRIAL_CUT = 0.9, 50
_MAX_TRIAL_S = 0.5
# The first slots may already be too fast for a policer. More loss than this among them is tried,
# unless faster slots bear it out. From that much on, it is tried before the rate grows.
_DOUBTED_LOSS, _HEAVY_LOSS = 0.1, 0.5
_BURST_SHARE, _MIN_BURST_SLOTS = 0.8, 3
# A bottleneck that holds fewer of our datagrams than this before it drops them has no queue.
_QUEUE_SLOTS = 1.3
_LONGER_RUNS = re.compile(b"\0\0+")


class News(NamedTuple):
    """A member's bits that no earlier report had."""

    first_slot: int
    flags: bytes
    send_times: SendTimes
    queue_s: float


@dataclass
class _Count:
    """One member's losses over a stretch of slots."""

    first_sent_s: float
    slots: int = 0
    erased: int = 0
    burst_slots: int = 0
    """The most that it heard of one burst, in a report that had losses."""
    _squared_runs: int = 0
    _open_run: int = 0
    _lossy_reports: int = 0
    _summed_queue_s: float = 0.0

    def add(self, flags: bytes) -> None:
        """A byte for each slot, which is 0 if it was erased. Bytes are quicker than arrays here."""
        erased = flags.count(0)
        self.slots += len(flags)
        self.erased += erased
        if erased:
            # Single erasures are the most, and each adds 1.
            runs = map(len, _LONGER_RUNS.findall(flags))
            self._squared_runs += erased + sum(run * run - run for run in runs)
            first_run = len(flags) - len(flags.lstrip(b"\0"))
            self._squared_runs += 2 * self._open_run * first_run
            last_run = len(flags) - len(flags.rstrip(b"\0"))
            self._open_run = last_run + self._open_run * (erased == len(flags))
        elif flags:
            self._open_run = 0

    def note_path(self, news: News) -> None:
        """What the path took while it was losing."""
        bursts = news.send_times.bursts(news.first_slot, len(news.flags))
        if len(bursts := bursts[np.frombuffer(news.flags, np.bool_)]):
            most = np.bincount(as_indices(bursts - bursts[0])).max()
            self.burst_slots = max(self.burst_slots, int(most))
            self._lossy_reports += 1
            self._summed_queue_s += news.queue_s

    @property
    def queue_s(self) -> float:
        return self._summed_queue_s / max(self._lossy_reports, 1)

    @property
    def runs(self) -> float:
        """How many runs of erasures carry weight: one outage among single losses counts as one."""
        return self.erased**2 / max(self._squared_runs, 1)

    @property
    def loss(self) -> float:
        return self.erased / self.slots

    @property
    def standard_error(self) -> float:
        """A burst is one event however long, so bursty loss takes more slots to judge."""
        return math.sqrt(self._squared_runs) * (1 - self.loss) / self.slots


class _Trial(NamedTuple):
    member: int
    before: _Count
    heard_rate: float
    rate: float
    burst_slots: float
    slots: range
    during: _Count


class LossGuard:
    def __init__(self, ceiling: Ceiling) -> None:
        self.accepted_loss = 0.0
        self._ceiling = ceiling
        self._lossiest: int | None = None
        self._untried_rate: float | None = None
        """That of the first slots, for as long as the accepted loss rests on them alone."""
        self._counts: dict[int, _Count] = {}
        self._count_from_slot = 0
        self._first_slot: int | None = None
        self._trial: _Trial | None = None

    @property
    def suspect(self) -> int | None:
        """The member on trial."""
        return self._trial.member if self._trial else None

    def rate(self, now_s: float) -> float:
        return self._trial.rate if self._trial else self._ceiling.rate(now_s)

    def burst_slots(self, now_s: float) -> float:
        return self._trial.burst_slots if self._trial else self._ceiling.burst_slots(now_s)

    def forget(self, member: int) -> None:
        self._counts.pop(member, None)
        if self.suspect == member:
            self._trial = None
        if self._lossiest == member:
            self.accepted_loss = 0.0

    def start_over(self, first_slot: int) -> None:
        """Judge only by the slots from this one on."""
        self._trial, self._count_from_slot = None, first_slot
        self._counts.clear()

    def is_unremarkable(self, member: int, first_slot: int, slots: int, heard_slots: int) -> bool:
        """Then these slots can show nothing, and `update` need not count them."""
        if self._first_slot is None or first_slot + slots < self._first_slot + 2 * _MIN_SLOTS:
            return False
        if self._trial or member == self._lossiest or member in self._counts:
            return False
        if slots < _MIN_SLOTS:
            # With small buffers all reports are short. A count can begin with the first loss.
            return heard_slots == slots >= _MIN_SLOTS / 3 and not self.accepted_loss
        return 1 - heard_slots / slots <= self.accepted_loss + _MARGIN * (slots >= _MAX_SLOTS)

    def update(self, member: int, news: News, next_slot: int) -> None:
        first_slot, heard, sent, _ = news
        if self._first_slot is None:
            self._first_slot = first_slot
        if trial := self._trial:
            if member == trial.member:
                start, stop = trial.slots.start - first_slot, trial.slots.stop - first_slot
                trial.during.add(heard[max(start, 0) : stop])
                if stop <= len(heard):
                    self._judge(trial, next_slot, sent.latest_s)
        elif first_slot >= self._count_from_slot:
            if not (count := self._counts.get(member)):
                count = self._counts[member] = _Count(sent.of(first_slot)[0])
            erased_before = count.erased
            count.add(heard)
            if count.erased - erased_before > (self.accepted_loss + _MARGIN) * len(heard):
                count.note_path(news)
            span_s = sent.of(first_slot + len(heard) - 1)[0] - count.first_sent_s
            if count.slots < _MIN_SLOTS or span_s <= 0:
                return
            rate = count.slots / span_s
            if first_slot + len(heard) >= self._first_slot + 2 * _MIN_SLOTS:
                self._examine(member, count, rate, next_slot)
            elif count.loss < _HEAVY_LOSS:
                self._accept(member, count.loss)
                self._untried_rate = rate
            elif count.runs >= _MIN_RUNS / 2:
                self._start_trial(member, count, rate, next_slot)

    def _accept(self, member: int, loss: float) -> None:
        if member == self._lossiest or loss > self.accepted_loss:
            self.accepted_loss, self._lossiest = loss, member

    def _examine(self, member: int, count: _Count, rate: float, next_slot: int) -> None:
        excess = count.loss - self.accepted_loss
        is_clear = excess > _MARGIN + _ERRORS_TO_SUSPECT * count.standard_error
        if is_clear and count.runs >= _MIN_RUNS:
            self._start_trial(member, count, rate, next_slot, count.slots)
        elif count.slots < (8 if is_clear else 1) * _MAX_SLOTS and (
            excess > 0 or member == self._lossiest
        ):
            return
        elif member == self._lossiest and self._is_in_doubt(count, rate):
            self._start_trial(member, count, rate, next_slot)
        else:
            if excess < -_ERRORS_TO_SUSPECT * count.standard_error:
                self._accept(member, count.loss + count.standard_error)
            del self._counts[member]

    def _is_in_doubt(self, count: _Count, rate: float) -> bool:
        """First slots that went more slowly than later ones were heard were as good as a trial."""
        first_rate, self._untried_rate = self._untried_rate or 0, None
        return count.loss > _DOUBTED_LOSS and first_rate > _TRIAL_SHARE * rate * (1 - count.loss)

    def _start_trial(
        self, member: int, count: _Count, rate: float, next_slot: int, max_slots: int = 0
    ) -> None:
        heard_rate = rate * max(1 - count.loss, 1 / _MAX_TRIAL_CUT)
        trial_rate = _TRIAL_SHARE * heard_rate
        held_slots = max(count.burst_slots, count.queue_s * heard_rate)
        # Small bursts at a high rate run into one another, and look like large ones.
        burst_slots = min(_BURST_SHARE * held_slots, self._ceiling.burst_slots(count.first_sent_s))
        burst_slots = as_burst_limit(max(burst_slots, _MIN_BURST_SLOTS))
        slot_count = max(_MIN_SLOTS, min(max_slots, int(trial_rate * _MAX_TRIAL_S)))
        slots = range(next_slot, next_slot + slot_count)
        self._trial = _Trial(member, count, heard_rate, trial_rate, burst_slots, slots, _Count(0))

    def _judge(self, trial: _Trial, next_slot: int, now_s: float) -> None:
        before, during = trial.before, trial.during
        error = math.hypot(before.standard_error, during.standard_error)
        clear_change = max(_MARGIN, _ERRORS_TO_CONVICT * error)
        if before.loss - during.loss > clear_change:
            level = trial.heard_rate / (1 - during.loss)
            has_no_queue = before.queue_s * level < _QUEUE_SLOTS
            self._ceiling.set(trial.member, level, now_s, has_no_queue, trial.burst_slots)
            if during.loss + _ERRORS_TO_CONVICT * during.standard_error < self.accepted_loss:
                # Some of what was accepted was our doing, so the rest is in doubt too.
                self.accepted_loss = 0.0
        # A policer that had savings to spend at first loses more now, and needs another trial.
        elif during.loss - before.loss < clear_change:
            self._accept(trial.member, during.loss)
        self._untried_rate = None
        self.start_over(next_slot)
