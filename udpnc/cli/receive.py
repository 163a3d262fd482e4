"""Wait for `udpnc send`, and store what it sends."""

import sys
from argparse import ArgumentParser, Namespace
from dataclasses import asdict, replace
from functools import partial

from udpnc import ReceiveOptions, ReceiveResult, receive
from udpnc.cli.shared.changes import change_lines
from udpnc.cli.shared.network import ERASURE_HELP, add_network_arguments, network_options
from udpnc.cli.shared.output import ExitStatus, print_error, print_json, write
from udpnc.cli.shared.running import run_transfer
from udpnc.errors import UsageError
from udpnc.protocol.tuning import DEFAULT_TIMEOUT_S, LEAST_MAX_LAG_S, MOST_MAX_LAG_S
from udpnc.text import values
from udpnc.text.wording import counted, format_rate, format_size, printable

EXAMPLE = "udpnc receive /srv/incoming"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "dest",
        type=values.path,
        metavar="DEST",
        help="a folder, made if missing; or - for standard output",
    )
    parser.add_argument(
        "--name",
        type=values.name,
        default=ReceiveOptions().name,
        help="what the sender calls this receiver (default: the host name)",
    )
    parser.add_argument(
        "--only",
        type=values.file_name,
        action="append",
        default=[],
        metavar="NAME",
        help="wait for the transfer that has a file or folder of this name, and take no other; "
        "may be repeated",
    )
    parser.add_argument(
        "--delete",
        action="store_true",
        help="remove from the folders that arrive what the sender does not have, unless it "
        "excludes that",
    )
    parser.add_argument(
        "-v", "--verbose", action="store_true", help="list what is added, changed and deleted"
    )
    parser.add_argument(
        "--checksum",
        action="store_true",
        help="compare the files that are here by reading them all, and trust no checksum that "
        "was remembered",
    )
    parser.add_argument(
        "--timeout",
        type=values.seconds(1),
        metavar="SECONDS",
        help="give up after this long without a sender (default: wait for one for ever, "
        f"and then allow it {DEFAULT_TIMEOUT_S:g} s of silence)",
    )
    parser.add_argument(
        "--max-lag",
        type=values.seconds(LEAST_MAX_LAG_S, MOST_MAX_LAG_S),
        metavar="SECONDS",
        help="skip ahead in a live stream when standard output is further behind than this "
        "(default: what the sender says)",
    )
    parser.add_argument(
        "--erasure",
        metavar="SPEC",
        help=f"for trials, lose datagrams on purpose: {ERASURE_HELP}; trace:FILE replays the "
        "losses that `udpnc probe` saved",
    )
    parser.add_argument(
        "--seed",
        type=values.integer(0, 2**64 - 1),
        metavar="N",
        help="makes those losses repeatable; give each receiver its own (default: random)",
    )
    add_network_arguments(
        parser, "receiver.key from `udpnc keygen`: accept only its sender; may be repeated"
    )


def run(arguments: Namespace) -> ExitStatus:
    options = ReceiveOptions(
        network=network_options(arguments),
        name=arguments.name,
        timeout_s=arguments.timeout,
        keys=arguments.key,
        only=arguments.only,
        checksum=arguments.checksum,
        delete=arguments.delete,
        list_changes=arguments.verbose,
        erasure=arguments.erasure,
        seed=arguments.seed,
        max_lag_s=arguments.max_lag,
    )
    to_pipe = arguments.dest == "-"
    if to_pipe and arguments.json:
        raise UsageError("--json needs standard output, and the data goes there; leave it out")
    if to_pipe and (sys.stdout is None or sys.stdout.isatty()):
        raise UsageError("standard output is not a pipe or a file; redirect it, or name a folder")
    start = partial(receive, sys.stdout.fileno() if to_pipe else arguments.dest, options)
    result, interrupted = run_transfer(start, _detail, arguments.quiet)
    if interrupted and result.status not in ("ok", "partial"):
        result = replace(result, status="failed", error="interrupted")
    if arguments.json:
        print_json(asdict(result))
    elif result.status in ("ok", "partial"):
        lines = [
            *change_lines(result.changes),
            *[printable(_report(result))] * (not arguments.quiet),
        ]
        write(sys.stderr if to_pipe else sys.stdout, "".join(f"{line}\n" for line in lines))
    if result.error:
        print_error(result.error)
    statuses = {"ok": ExitStatus.OK, "partial": ExitStatus.PARTIAL}
    return statuses.get(result.status, ExitStatus.FAILURE)


def _detail(result: ReceiveResult) -> str:
    return f"{result.loss:.1%} loss"


def _report(result: ReceiveResult) -> str:
    parts = [
        counted(result.files, "file")
        if result.joined_at is None
        else f"from byte {result.joined_at:,}",
        f"{format_size(result.verified_bytes)} verified in {result.seconds:.2f} s",
        f"{format_size(result.reused_bytes)} of it here already"
        if result.reused_bytes
        else format_rate(result.verified_bytes, result.seconds),
        f"{result.loss:.1%} loss",
        f"decoding delay {result.decoding_delay:,}",
    ]
    if result.ignored_datagrams:
        parts.append(f"{counted(result.ignored_datagrams, 'stray datagram')} ignored")
    return f"{result.path or result.name}: {', '.join(parts)}"
