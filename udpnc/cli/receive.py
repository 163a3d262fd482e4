"""Wait for `udpnc send`, and store the file that it sends."""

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
)
from udpnc.cli.progress import Progress
from udpnc.cli.running import run_job
from udpnc.protocol.tuning import DEFAULT_TIMEOUT_S
from udpnc.transfer.options import ReceiveOptions
from udpnc.transfer.receiving import Receiving
from udpnc.transfer.results import ReceiveResult

EXAMPLE = "udpnc receive /srv/incoming"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("dest", type=values.path, metavar="DEST", help="a folder, made if missing")
    parser.add_argument(
        "--name",
        type=values.name,
        default=ReceiveOptions().name,
        help="what the sender calls this receiver (default: the host name)",
    )
    parser.add_argument(
        "--timeout",
        type=values.seconds(1),
        metavar="SECONDS",
        help="give up after this long without a sender (default: wait for one for ever, "
        f"and then allow it {DEFAULT_TIMEOUT_S:g} of silence)",
    )
    parser.add_argument(
        "--erasure",
        type=values.erasure,
        metavar="SPEC",
        help="emulate a lossy link: bernoulli:P or gilbert-elliott:B,G",
    )
    parser.add_argument(
        "--seed",
        type=values.integer(0, 2**64 - 1),
        metavar="N",
        help="the emulator's seed; give each receiver its own (default: random)",
    )
    add_network_arguments(parser)


def run(arguments: Namespace) -> ExitStatus:
    options = ReceiveOptions(
        network_options(arguments),
        arguments.name,
        arguments.timeout,
        arguments.erasure,
        arguments.seed,
    )
    receiving = Receiving(Path(arguments.dest), options)
    completed = run_job(receiving.run(), lambda: _progress(receiving.result()), arguments.quiet)
    result = receiving.result()
    if not completed and not result.path:
        result = replace(result, status="failed", error="interrupted")
    if arguments.json:
        print_json(asdict(result))
    elif result.path and not arguments.quiet:
        print_lines(_report(result))
    if result.error:
        print_error(result.error)
    return ExitStatus.OK if result.path else ExitStatus.FAILURE


def _progress(result: ReceiveResult) -> Progress | None:
    if not result.seconds:
        return None
    return Progress(result.received_bytes, result.size_bytes, f"{result.loss:.1%} loss")


def _report(result: ReceiveResult) -> str:
    ignored = counted(result.ignored_datagrams, "stray datagram")
    return (
        f"{result.path}: {format_size(result.received_bytes)} verified in {result.seconds:.2f} s, "
        f"{format_rate(result.received_bytes, result.seconds)}, {result.loss:.1%} loss, "
        f"decoding delay {result.decoding_delay:,}"
        + (f"; ignored {ignored}" if result.ignored_datagrams else "")
    )
