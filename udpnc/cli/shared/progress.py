"""Shows log lines and progress on standard error: a live bar on a terminal, else plain lines."""

import logging
import sys
import time
from collections import deque
from typing import TYPE_CHECKING, NamedTuple

from udpnc.cli.process.streams import has_backlog
from udpnc.cli.shared.output import can_redraw, write
from udpnc.text.wording import format_rate, format_size, format_time_left, printable

if TYPE_CHECKING:
    from rich.console import RenderableType
    from rich.live import Live

_PLAIN_INTERVAL_S = 5.0
# A wait can last for hours, so its lines come ever more seldom.
_MAX_WAIT_INTERVAL_S = 60.0
# The rate shown is the mean over this long.
_RATE_SPAN_S = 3.0
_BAR_COLUMNS = 20


class Status(NamedTuple):
    done_bytes: int
    total_bytes: int | None
    detail: str


class Display(logging.Handler):
    def __init__(self, quiet: bool) -> None:
        super().__init__()
        self._quiet = quiet
        self._on_terminal = can_redraw()
        self._live: Live | None = None
        self._samples: deque[tuple[float, int]] = deque()
        self._next_plain_s: float | None = None
        self._wait_since_s: float | None = None
        self._next_wait_line_s = 0.0
        self._is_lingering = False

    def __enter__(self) -> "Display":
        logger = logging.getLogger("udpnc")
        logger.setLevel(logging.WARNING if self._quiet else logging.INFO)
        logger.addHandler(self)
        return self

    def __exit__(self, *_: object) -> None:
        logging.getLogger("udpnc").removeHandler(self)
        if self._live:
            self._live.stop()

    def emit(self, record: logging.LogRecord) -> None:
        line = printable(record.getMessage())
        if self._live:
            self._live.console.print(line, markup=False, emoji=False, highlight=False)
        else:
            write(sys.stderr, line + "\n")

    def show(self, progress: Status) -> None:
        if self._quiet:
            return
        now_s, self._wait_since_s = time.monotonic(), None
        text = self._describe(progress, now_s)
        # It would be stale by the time that it was seen, and would crowd out the log.
        if has_backlog():
            return
        if self._on_terminal:
            if len(self._samples) > 1:
                self._draw(progress, text)
        elif self._next_plain_s is None or now_s >= self._next_plain_s:
            if self._next_plain_s is not None:
                write(sys.stderr, text + "\n")
            self._next_plain_s = now_s + _PLAIN_INTERVAL_S

    def show_wait(self, lines: list[str], is_lingering: bool) -> None:
        """Without a terminal, lingering is told at once, since the log does not announce it."""
        if self._quiet or has_backlog():
            return
        now_s = time.monotonic()
        self._samples.clear()
        # A short transfer can come and go between two calls.
        if self._wait_since_s is None or is_lingering != self._is_lingering:
            self._wait_since_s, self._is_lingering = now_s, is_lingering
            self._next_wait_line_s = now_s + _PLAIN_INTERVAL_S * (not is_lingering)
        if self._on_terminal:
            from rich.text import Text

            self._redraw(Text("\n".join(map(printable, lines))))
        elif now_s >= self._next_wait_line_s:
            write(sys.stderr, printable(". ".join(lines)) + "\n")
            waited_s = now_s - self._wait_since_s
            self._next_wait_line_s = now_s + min(waited_s + _PLAIN_INTERVAL_S, _MAX_WAIT_INTERVAL_S)

    def undo_echoes(self, line_count: int) -> None:
        """Enter has moved the cursor down, and what is redrawn would be left behind."""
        if self._live and line_count:
            from rich.control import Control

            self._live.console.control(Control.move(y=-line_count))

    def _describe(self, progress: Status, now_s: float) -> str:
        done, total, detail = progress
        self._samples.append((now_s, done))
        while len(self._samples) > 2 and now_s - self._samples[0][0] > _RATE_SPAN_S:
            self._samples.popleft()
        # What was sent counts for less when a stream starts again.
        seconds, gained = now_s - self._samples[0][0], max(0, done - self._samples[0][1])
        parts = [f"{done * 100 // total}% of {format_size(total)}" if total else format_size(done)]
        if done == total:
            parts.append("finishing")
        elif seconds:
            parts.append(format_rate(gained, seconds))
            if total and gained > 0:
                parts.append(format_time_left((total - done) * seconds / gained))
        return printable(", ".join([*parts, detail]))

    def _draw(self, progress: Status, text: str) -> None:
        # Importing rich takes as long as a small transfer, which ends before it gets here.
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        line = Table.grid(padding=(0, 1))
        bar = ProgressBar(progress.total_bytes, progress.done_bytes, _BAR_COLUMNS)
        line.add_row(bar, Text(text, no_wrap=True, overflow="ellipsis"))
        self._redraw(line)

    def _redraw(self, content: "RenderableType") -> None:
        from rich.console import Console
        from rich.live import Live

        if self._live is None:
            self._live = Live(
                console=Console(stderr=True),
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._live.start()
        self._live.update(content, refresh=True)
