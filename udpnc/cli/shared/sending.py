"""The options of `send` and `push` that say what is sent, and how."""

import math
from argparse import ArgumentParser, Namespace
from typing import Any

from udpnc.cli.shared.network import network_options
from udpnc.coding.encoder.rewards import WEIGHTS
from udpnc.content.patterns import parse_pattern_file
from udpnc.protocol import tuning
from udpnc.protocol.tuning import SlowPolicy
from udpnc.text import values
from udpnc.text.files import read_text
from udpnc.transfer.options import SOLVER_NAMES, SendOptions


def add_sending_arguments(parser: ArgumentParser) -> None:
    """All but the paths, whom to wait for, and what `add_network_arguments` adds."""
    _add_selection(parser)
    _add_pace(parser)
    _add_coding(parser)


def send_options(arguments: Namespace, **others: Any) -> SendOptions:
    """`others` are further fields, such as the key. They take the place of any set here."""
    excluded, included = parse_pattern_file("\n".join(arguments.exclude_from))
    fields = {
        "exclude": [*filter(None, arguments.exclude), *excluded],
        "include": [*filter(None, arguments.include), *included],
        "copy_links": arguments.copy_links,
        "contents": arguments.contents,
        "as_name": arguments.as_name,
        "checksum": arguments.checksum,
        "dry_run": arguments.dry_run,
        "list_changes": arguments.verbose,
        "compress": arguments.compress,
        "max_bits_per_s": arguments.rate,
        "slow": arguments.slow,
        "timeout_s": arguments.timeout,
        "lockstep": arguments.lockstep,
        "solver": arguments.solver,
        "weights": arguments.weights,
        "priorities": dict(arguments.priority),
    }
    if "network" not in others:
        fields["network"] = network_options(arguments)
    return SendOptions(**fields | others)


def _add_selection(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("what is sent")
    group.add_argument(
        "--exclude",
        action="append",
        default=[],
        metavar="PATTERN",
        help="leave out what matches: '*.tmp' or 'build/' at any depth, '/build' only at the top; "
        "may be repeated",
    )
    group.add_argument(
        "--exclude-from",
        type=read_text,
        action="append",
        default=[],
        metavar="FILE",
        help="read such patterns from a file, one a line",
    )
    group.add_argument(
        "--include",
        action="append",
        default=[],
        metavar="PATTERN",
        help="send what matches, although it is excluded; may be repeated",
    )
    group.add_argument(
        "-L",
        "--copy-links",
        action="store_true",
        help="send what symlinks point to, in place of the links",
    )
    group.add_argument(
        "--contents",
        action="store_true",
        help="send what is in a folder without the folder itself, like rsync's DIR/",
    )
    group.add_argument(
        "--as",
        dest="as_name",
        type=values.file_name,
        metavar="NAME",
        help="the name under which one file, folder or pipe arrives",
    )
    group.add_argument(
        "--checksum",
        action="store_true",
        help="compare files by reading them all, here and at the receivers, and trust no "
        "checksum that was remembered",
    )
    group.add_argument(
        "-n",
        "--dry-run",
        action="store_true",
        help="list what would be added, changed and deleted on each host, and write nothing there",
    )
    group.add_argument("-v", "--verbose", action="store_true", help="list the same, and do it")


def _add_pace(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("speed")
    group.add_argument("--compress", action="store_true", help="compress the data with zstd")
    group.add_argument(
        "--rate",
        type=values.rate,
        default=math.inf,
        help="go no faster than this, headers included: 100M or 100Mbit/s, or 12MB/s in bytes",
    )
    group.add_argument(
        "--slow",
        type=str.lower,
        choices=[policy.value for policy in SlowPolicy],
        default=SendOptions.slow,
        help="a receiver that holds the others back is served after them, waited for, or "
        "dropped (default: %(default)s)",
    )
    group.add_argument(
        "--timeout",
        type=values.seconds(1),
        default=tuning.DEFAULT_TIMEOUT_S,
        metavar="SECONDS",
        help="drop a receiver that is silent for this long (default: %(default)g)",
    )


def _add_coding(parser: ArgumentParser) -> None:
    group = parser.add_argument_group(
        "repairs (the defaults suit nearly everyone)",
        "Lost packets are sent again as repairs. One repair can combine packets that different "
        "receivers lack.",
    )
    group.add_argument(
        "--solver",
        type=str.lower,
        choices=SOLVER_NAMES,
        default=SendOptions.solver,
        metavar="NAME",
        help=f"how the packets of a repair are chosen: {', '.join(SOLVER_NAMES)} "
        "(default: %(default)s)",
    )
    group.add_argument(
        "--weights",
        type=str.lower,
        choices=WEIGHTS,
        default=SendOptions.weights,
        help="count serves as many receivers as it can; channel favours those that are likely to "
        "hear the repair (default: %(default)s)",
    )
    group.add_argument(
        "--priority",
        type=values.priority,
        action="append",
        default=[],
        metavar="NAME=P",
        help="count this receiver P times in choosing repairs; may be repeated",
    )
    group.add_argument(
        "--lockstep",
        action="store_true",
        help="send each datagram only when every receiver has reported on the one before; "
        "slow, and meant for experiments",
    )
