"""Send files, folders or a pipe to every host that runs `udpnc receive`."""

import sys
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from dataclasses import replace
from functools import partial

from udpnc import SendResult
from udpnc.cli.shared.keyboard import Keyboard
from udpnc.cli.shared.network import add_network_arguments, only_key
from udpnc.cli.shared.output import ExitStatus
from udpnc.cli.shared.progress import Display
from udpnc.cli.shared.running import run_transfer
from udpnc.cli.shared.send_report import report_sending
from udpnc.cli.shared.sending import add_sending_arguments, send_options
from udpnc.cli.shared.waiting import describe_wait
from udpnc.content.format.frames import CHUNK_BYTES
from udpnc.errors import UsageError
from udpnc.protocol import tuning
from udpnc.protocol.wire.limits import MAX_RECEIVERS
from udpnc.text import values
from udpnc.text.wording import counted
from udpnc.transfer.calls import watch
from udpnc.transfer.send.choice import job_for
from udpnc.transfer.send.job import SendJob
from udpnc.transfer.send.shortfall import describe_shortfall

EXAMPLE = "udpnc send disk.img --receivers 30"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "paths",
        type=values.path,
        nargs="+",
        metavar="PATH",
        help="files, folders or block devices; or - for standard input",
    )
    group = parser.add_argument_group("whom to wait for")
    group.add_argument(
        "--receivers",
        type=values.integer(1, MAX_RECEIVERS),
        metavar="N",
        help="start once N have joined; fewer verified copies than N is not a success",
    )
    group.add_argument(
        "--expect",
        type=_expected_names,
        action="extend",
        default=[],
        metavar="NAMES",
        help="start once these have joined, and name those that do not: a,b,c or 'pc[01-30]', or "
        "@FILE with a list, a hosts file, an Ansible inventory or a spreadsheet",
    )
    group.add_argument(
        "--wait",
        type=values.seconds(0.1),
        metavar="SECONDS",
        help=f"start after this long with those that have joined; Enter starts at once (default: "
        f"{tuning.DEFAULT_WAIT_S:g}; expecting nobody, {tuning.JOIN_QUIET_S:g} s after the "
        "latest to join)",
    )
    group.add_argument(
        "--linger",
        type=values.seconds(0),
        default=0.0,
        metavar="SECONDS",
        help="afterwards, serve latecomers and hosts that have restarted, until all that are "
        "expected have a copy or this much time is up",
    )
    _add_live_arguments(parser)
    add_sending_arguments(parser)
    add_network_arguments(
        parser,
        key_help="sender.key from `udpnc keygen`: encrypt and sign everything",
        to_help="use unicast to these hosts, not multicast",
        broadcasts=True,
    )


def _add_live_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("live streams")
    group.add_argument(
        "--live",
        action="store_true",
        help="send standard input as it is written, to whoever runs `udpnc receive -` at the time; "
        "wait for receivers only if told to",
    )
    group.add_argument(
        "--record",
        type=_record,
        metavar="lines|SIZE",
        help="where a receiver may start: at a line, or at a multiple of so many bytes, such as "
        "188 for MPEG-TS (default: at a line of text, and otherwise at a write)",
    )
    group.add_argument(
        "--max-lag",
        type=values.seconds(tuning.LEAST_MAX_LAG_S, tuning.MOST_MAX_LAG_S),
        metavar="SECONDS",
        help="a receiver that falls further behind skips ahead, and says so (default: "
        f"{tuning.DEFAULT_MAX_LAG_S:g})",
    )


def _record(text: str) -> str | int:
    if text.strip().lower() in ("line", "lines"):
        return "lines"
    # Rounding a fraction of a byte would misplace every boundary.
    if "." not in text or any(unit in text.lower() for unit in "km"):
        with suppress(values.BadValueError):
            return values.size(1, CHUNK_BYTES, 1024)(text)
    raise values.BadValueError(
        f"{text!r} is neither lines nor a size of up to 1M; write one like 188"
    )


def run(arguments: Namespace) -> ExitStatus:
    options = send_options(
        arguments,
        receivers=arguments.receivers,
        expected_names=arguments.expect,
        wait_s=arguments.wait,
        linger_s=arguments.linger,
        key=only_key(arguments),
        live=arguments.live,
        record=arguments.record,
        max_lag_s=arguments.max_lag,
    )
    job = job_for(_source(arguments.paths), options)
    with Keyboard(is_wanted=arguments.paths != ["-"]) as keyboard:
        show_wait = _Waiting(job, keyboard).show
        result, interrupted = run_transfer(partial(watch, job), _detail, arguments.quiet, show_wait)
    if interrupted:
        # Ctrl-C is also how one stops lingering, which may leave nobody without a copy.
        result = replace(result, error="interrupted" if describe_shortfall(result) else None)
    return report_sending(result, arguments.json, arguments.quiet)


class _Waiting:
    """Shows a sender's waits, and lets Enter end the first."""

    def __init__(self, job: SendJob, keyboard: Keyboard) -> None:
        self._job = job
        self._keyboard = keyboard
        self._is_cut_short = False

    def show(self, display: Display, result: SendResult) -> bool:
        if not (wait := self._job.wait):
            return False
        hint = "Ctrl-C stops" * self._keyboard.is_ours
        if not wait.is_lingering:
            if enters := self._keyboard.take_enters():
                display.undo_echoes(enters)
                self._is_cut_short = True
                self._job.start_now()
            hint = "Enter starts now" * self._keyboard.is_ours
            hint = "starting with the first to join" if self._is_cut_short else hint
        if self._job.wait:
            display.show_wait(describe_wait(wait, result, hint), wait.is_lingering)
        return True


def _expected_names(given: str) -> list[str]:
    from udpnc.text.hosts import expected_names

    return expected_names(given)


def _source(paths: list[str]) -> list[str] | int:
    if "-" not in paths:
        return paths
    if len(paths) > 1:
        raise UsageError("a pipe is sent alone; write ./- for a file of that name")
    if sys.stdin is None:
        raise UsageError("standard input is closed; pipe something into udpnc send -")
    return sys.stdin.fileno()


def _detail(result: SendResult) -> str:
    return counted(sum(each.status == "active" for each in result.receivers), "receiver")
