"""Send a file to every host that runs `udpnc receive`."""

import math
from argparse import ArgumentParser, Namespace
from dataclasses import asdict, replace
from pathlib import Path

from udpnc.cli import values
from udpnc.cli.network import add_network_arguments, network_options
from udpnc.cli.output import (
    ExitStatus,
    counted,
    format_rate,
    format_size,
    print_error,
    print_json,
    print_lines,
    table,
)
from udpnc.cli.progress import Progress
from udpnc.cli.running import run_job
from udpnc.coding.rewards import WEIGHTS
from udpnc.coding.solvers import SOLVERS
from udpnc.protocol import tuning
from udpnc.protocol.limits import MAX_RECEIVERS
from udpnc.transfer.options import SendOptions
from udpnc.transfer.results import SendResult
from udpnc.transfer.sending import Sending

EXAMPLE = "udpnc send disk.img --receivers 30"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("path", type=values.path, metavar="PATH", help="the file to send")
    parser.add_argument(
        "--receivers",
        type=values.integer(1, MAX_RECEIVERS),
        metavar="N",
        help="start once N have joined; fewer verified copies than N is not a success",
    )
    parser.add_argument(
        "--wait",
        type=values.seconds(0.1),
        metavar="SECONDS",
        help=f"start after this long with those that have joined (default: "
        f"{tuning.DEFAULT_WAIT_S:g}; without --receivers, {tuning.QUIET_LOBBY_S:g} after the "
        "latest to join)",
    )
    parser.add_argument(
        "--timeout",
        type=values.seconds(1),
        default=tuning.DEFAULT_TIMEOUT_S,
        metavar="SECONDS",
        help="drop a receiver that is silent for this long (default: %(default)g)",
    )
    parser.add_argument(
        "--rate",
        type=values.rate,
        default=math.inf,
        help="at most this many bits per second, headers included, such as 100M",
    )
    parser.add_argument(
        "--lockstep",
        action="store_true",
        help="wait for every receiver's bit before the next slot, as in the paper",
    )
    parser.add_argument(
        "--solver",
        type=str.lower,
        choices=list(SOLVERS),
        default=SendOptions.solver,
        help="how each repair is chosen (default: %(default)s)",
    )
    parser.add_argument(
        "--weights",
        type=str.lower,
        choices=WEIGHTS,
        default=SendOptions.weights,
        help="channel favours receivers that are likely to hear the slot (default: %(default)s)",
    )
    parser.add_argument(
        "--priority",
        type=values.priority,
        action="append",
        default=[],
        metavar="NAME=P",
        help="count this receiver P times in choosing repairs; may be repeated",
    )
    add_network_arguments(parser)


def run(arguments: Namespace) -> ExitStatus:
    options = SendOptions(
        network_options(arguments),
        arguments.receivers,
        arguments.wait,
        arguments.timeout,
        arguments.rate,
        arguments.lockstep,
        arguments.solver,
        arguments.weights,
        dict(arguments.priority),
    )
    sending = Sending(Path(arguments.path), options)
    completed = run_job(sending.run(), lambda: send_progress(sending.result()), arguments.quiet)
    result = sending.result() if completed else replace(sending.result(), error="interrupted")
    if arguments.json:
        print_json(asdict(result))
    elif result.datagrams and not arguments.quiet:
        print_lines(*_report(result))
    verified = sum(receiver.status == "ok" for receiver in result.receivers)
    expected = len(result.receivers) + result.missing_receivers
    if verified and verified == expected:
        return ExitStatus.OK
    absent = f"; {result.missing_receivers} never joined" if result.missing_receivers else ""
    print_error(result.error or f"{verified} of {counted(expected, 'receiver')} got a copy{absent}")
    return ExitStatus.PARTIAL if verified else ExitStatus.FAILURE


def send_progress(result: SendResult) -> Progress | None:
    if not result.seconds:
        return None
    active = sum(receiver.status == "active" for receiver in result.receivers)
    return Progress(result.sent_bytes, result.size_bytes, counted(active, "receiver"))


def _report(result: SendResult) -> list[str]:
    rows = [("receiver", "address", "status", "loss", "decoding delay", "")]
    rows += [
        (
            each.name,
            each.address,
            each.status,
            f"{each.loss:.1%}",
            f"{each.decoding_delay:,}",
            each.reason,
        )
        for each in sorted(result.receivers, key=lambda each: each.name)
    ]
    lines = [
        *table(rows, "<<<>><"),
        f"{result.name}: {format_size(result.sent_bytes)} sent in {result.seconds:.2f} s, "
        f"{format_rate(result.sent_bytes, result.seconds)}",
        f"{counted(result.datagrams, 'datagram')} for {counted(result.packets, 'packet')}; "
        f"{result.coded_datagrams:,} were coded, which saved {result.saved_datagrams:,}",
    ]
    if result.searches_cut_short:
        lines.append(
            f"The exact search was cut short in {counted(result.searches_cut_short, 'slot')}; "
            "`--solver bounded` is made for problems this large"
        )
    if result.ignored_datagrams:
        lines.append(f"Ignored {counted(result.ignored_datagrams, 'stray datagram')}")
    return lines
