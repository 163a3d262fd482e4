"""Send a file to several lossy receivers on this machine, once coded and once uncoded.

It uses real sockets, on loopback only and with a TTL of 0, so nothing leaves the machine.
"""

import asyncio
import filecmp
import os
import secrets
import tempfile
from argparse import ArgumentParser, Namespace
from dataclasses import asdict, dataclass
from pathlib import Path

from udpnc import NetworkOptions, ReceiveOptions, SendOptions, SendResult, receive, send
from udpnc.cli.shared.network import ERASURE_HELP
from udpnc.cli.shared.output import ExitStatus, print_json, print_lines
from udpnc.cli.shared.progress import Display
from udpnc.cli.shared.running import run_job
from udpnc.coding.erasure import parse_erasure
from udpnc.errors import ContentError, UdpncError
from udpnc.text import values
from udpnc.text.wording import counted, format_size, table, wrapped
from udpnc.transfer.options import SolverChoice

EXAMPLE = "udpnc demo --receivers 16 --erasure gilbert-elliott:0.02,0.2"

_SOLVERS: dict[str, SolverChoice] = {"coded": "auto", "uncoded": "uncoded"}
# On a link of fixed speed, fewer datagrams show as less time.
_LINK_BITS_PER_S = 100e6
_JOIN_WAIT_S = 5.0


@dataclass(frozen=True)
class _Run:
    result: SendResult
    equal_copies: int


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--receivers",
        type=values.integer(1, 32),
        default=8,
        metavar="N",
        help="how many receivers (default: %(default)s)",
    )
    parser.add_argument(
        "--erasure",
        default="bernoulli:0.2",
        metavar="SPEC",
        help=f"each receiver's link: {ERASURE_HELP} (default: %(default)s)",
    )
    parser.add_argument(
        "--size",
        type=values.size(1, 100_000_000, unit_bytes=1000),
        default="8M",
        help="the size of the file (default: %(default)s)",
    )


def run(arguments: Namespace) -> ExitStatus:
    receivers, loss = arguments.receivers, parse_erasure(arguments.erasure).loss
    if not arguments.json:
        print_lines(
            *wrapped(
                f"Sending {format_size(arguments.size)} over loopback at 100 Mbit/s to "
                f"{counted(receivers, 'receiver')}, each losing its own {loss:.0%} of it."
            ),
            "",
        )
    runs: dict[str, _Run] = {}

    async def compare(source: Path) -> None:
        source.write_bytes(os.urandom(arguments.size))
        for label, solver in _SOLVERS.items():
            runs[label] = await _transfer(source, solver, receivers, arguments.erasure)

    try:
        with tempfile.TemporaryDirectory(prefix="udpnc-demo-") as scratch, Display(quiet=True):
            if not run_job(compare(Path(scratch) / "demo.bin")):
                raise KeyboardInterrupt
    except OSError as error:
        raise ContentError(f"cannot write the demo's files: {error}; set TMPDIR") from error
    if arguments.json:
        print_json(
            {
                label: {**asdict(each.result), "equal_copies": each.equal_copies}
                for label, each in runs.items()
            }
        )
    else:
        print_lines(*_report(runs, receivers, loss))
    if any(each.equal_copies != receivers for each in runs.values()):
        raise UdpncError("some copies are missing or wrong; please report this")
    return ExitStatus.OK


async def _transfer(source: Path, solver: SolverChoice, receivers: int, erasure: str) -> _Run:
    # A group of its own keeps the demo apart from real receivers, and from other demos.
    group = f"239.255.{secrets.randbelow(64)}.{secrets.randbelow(256)}"
    network = NetworkOptions(interface="127.0.0.1", group=group, ttl=0)
    folders = [source.parent / solver / f"receiver-{number + 1}" for number in range(receivers)]
    options = SendOptions(
        network=network,
        receivers=receivers,
        wait_s=_JOIN_WAIT_S,
        max_bits_per_s=_LINK_BITS_PER_S,
        solver=solver,
    )
    try:
        async with asyncio.TaskGroup() as tasks:
            for seed, folder in enumerate(folders):
                lossy = ReceiveOptions(
                    network=network,
                    name=folder.name,
                    timeout_s=2 * _JOIN_WAIT_S,
                    erasure=erasure,
                    seed=seed,
                )
                tasks.create_task(receive(folder, lossy))
            sending = tasks.create_task(send(source, options))
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None
    copies = [folder / source.name for folder in folders]
    equal = sum(copy.exists() and filecmp.cmp(source, copy, shallow=False) for copy in copies)
    return _Run(sending.result(), equal)


def _report(runs: dict[str, _Run], receivers: int, loss: float) -> list[str]:
    rows = [("", "datagrams", "repairs", "mean decoding delay", "seconds", "copies verified")]
    for label, each in runs.items():
        result = each.result
        delay = sum(receiver.decoding_delay for receiver in result.receivers) / receivers
        rows.append(
            (
                label,
                f"{result.datagrams:,}",
                f"{result.datagrams - result.packets:,}",
                f"{delay:,.0f}",
                f"{result.seconds:.2f}",
                f"{each.equal_copies} of {receivers}",
            )
        )
    coded, uncoded = runs["coded"].result, runs["uncoded"].result
    lines = table(rows, "<>>>>>")
    if coded.datagrams and uncoded.datagrams:
        lines += [
            "",
            *wrapped(
                f"Coding sent {coded.datagrams / uncoded.datagrams:.0%} as many datagrams: one XOR "
                "mends a different loss at each receiver."
            ),
            f"A single receiver on such a link would need about {coded.packets / (1 - loss):,.0f}.",
            "Decoding delay counts the datagrams that a receiver heard and could not use.",
        ]
    return lines
