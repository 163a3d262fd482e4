"""The command as a user runs it."""

from argparse import SUPPRESS, ArgumentParser, Namespace
from dataclasses import replace
from functools import partial

from udpnc import SendResult
from udpnc.cli.push.report import report_push
from udpnc.cli.shared.network import add_network_arguments, network_options, only_key
from udpnc.cli.shared.output import ExitStatus
from udpnc.cli.shared.running import run_transfer
from udpnc.cli.shared.sending import add_sending_arguments, send_options
from udpnc.errors import UsageError
from udpnc.net.options import NetworkOptions
from udpnc.pushing.api import push
from udpnc.pushing.defaults import DEFAULT_WAIT_S, OWN_PORTS
from udpnc.text import values
from udpnc.text.wording import counted


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "paths", type=values.path, nargs="+", metavar="PATH", help="files, folders or block devices"
    )
    _add_hosts(parser)
    add_sending_arguments(parser)
    add_network_arguments(parser, key_help=SUPPRESS, broadcasts=True)
    parser.set_defaults(port=None)
    actions = parser._option_string_actions
    actions["--group"].help = "the multicast group (default: one for this push alone)"
    actions["--port"].help = (
        f"the receivers' UDP port; the sender uses the next (default: a pair from {OWN_PORTS[0]} "
        f"to {OWN_PORTS[-1] + 1}; give {NetworkOptions.port} for the usual two)"
    )


def _add_hosts(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("where it goes")
    group.add_argument(
        "--hosts",
        action="append",
        metavar="LIST",
        help="a,user@b,c:2222 or 'node[01-40]', or @FILE with a list, a hosts file, an Ansible "
        "inventory or a spreadsheet (default: the nodes of the Slurm allocation)",
    )
    group.add_argument(
        "--dest",
        type=values.path,
        required=True,
        metavar="DIR",
        help="the folder on each host, made if missing; '~/app' in quotes is in the home there",
    )
    group.add_argument(
        "--delete",
        action="store_true",
        help="remove, within the folders that arrive, what the sender does not have",
    )
    group.add_argument(
        "--rsh",
        metavar="COMMAND",
        help="log in with this, run as COMMAND HOST WORD... (default: ssh)",
    )
    group.add_argument(
        "--remote-udpnc",
        type=values.path,
        metavar="PATH",
        help="udpnc on the hosts (default: the one on their PATH, or in ~/.local/bin)",
    )
    group.add_argument(
        "--wait",
        type=values.seconds(0.1),
        metavar="SECONDS",
        help=f"give up on a login after this long; the others do not wait for it "
        f"(default: {DEFAULT_WAIT_S:g})",
    )
    group.add_argument(
        "--linger",
        type=values.seconds(0),
        default=0.0,
        metavar="SECONDS",
        help="keep trying hosts that ssh cannot reach, for this long from the start",
    )


def run(arguments: Namespace) -> ExitStatus:
    if "-" in arguments.paths:
        raise UsageError("a pipe cannot be pushed; save it to a file, or use `udpnc send -`")
    port, arguments.port = arguments.port, NetworkOptions.port
    options = send_options(
        arguments,
        network=network_options(arguments),
        wait_s=arguments.wait,
        linger_s=arguments.linger,
        key=only_key(arguments),
    )
    start = partial(
        push,
        *(arguments.paths, arguments.hosts, arguments.dest, options),
        rsh=arguments.rsh,
        remote_udpnc=arguments.remote_udpnc,
        delete=arguments.delete,
        port=port,
    )
    result, interrupted = run_transfer(start, _detail, arguments.quiet)
    if interrupted and any(each.status != "ok" for each in result.receivers):
        result = replace(result, error="interrupted")
    return report_push(result, arguments.json, arguments.quiet)


def _detail(result: SendResult) -> str:
    return counted(sum(each.status == "active" for each in result.receivers), "host") + " to go"
