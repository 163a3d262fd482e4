"""The options that every network command takes."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from functools import partial

from udpnc.cli import values
from udpnc.cli.text_files import names, read_text
from udpnc.errors import UsageError
from udpnc.net.options import DEFAULT_GROUPS, MAX_MTU_BYTES, MIN_MTU_BYTES, NetworkOptions
from udpnc.transfer.keys import parse_key


def _key(path: str, to_send: bool) -> object:
    try:
        return parse_key(read_text(path), to_send)
    except UsageError as error:
        raise ArgumentTypeError(f"{path}: {error}") from None


def add_network_arguments(parser: ArgumentParser, sends: bool) -> None:
    defaults = NetworkOptions()
    parser.add_argument("-q", "--quiet", action="store_true", help="print only what goes wrong")
    parser.add_argument(
        "--key",
        type=partial(_key, to_send=sends),
        action="append",
        default=[],
        metavar="FILE",
        help="sender.key from `udpnc keygen`: encrypt and sign everything"
        if sends
        else "receiver.key from `udpnc keygen`: accept only its sender; may be repeated",
    )
    group = parser.add_argument_group("network (none is needed on an ordinary LAN)")
    group.add_argument(
        "--interface",
        metavar="NAME",
        help="use only these: names or addresses, with commas between (default: all)",
    )
    group.add_argument(
        "--group",
        type=values.group,
        metavar="ADDRESS",
        help=f"the multicast group (default: both {' and '.join(DEFAULT_GROUPS.values())})",
    )
    group.add_argument(
        "--port",
        type=values.integer(1, 65534),
        default=defaults.port,
        help="the receivers' UDP port; the sender uses the next (default: %(default)s)",
    )
    group.add_argument(
        "--ttl",
        type=values.integer(0, 255),
        default=defaults.ttl,
        help="how far multicast goes: 0 is this host, 1 this LAN (default: %(default)s)",
    )
    group.add_argument(
        "--mtu",
        type=values.integer(MIN_MTU_BYTES, MAX_MTU_BYTES),
        default=defaults.mtu_bytes,
        metavar="BYTES",
        help="use smaller packets than the interface allows",
    )
    group.add_argument(
        "--socket-buffer",
        type=values.size(16 << 10, 512 << 20, unit_bytes=1024),
        default=defaults.socket_buffer_bytes,
        metavar="SIZE",
        help="socket buffers to ask the kernel for (default: 4M)",
    )
    parser.set_defaults(broadcast=False, to=[])
    if sends:
        instead = group.add_mutually_exclusive_group()
        instead.add_argument(
            "--broadcast", action="store_true", help="use IPv4 broadcast, not multicast"
        )
        instead.add_argument(
            "--to",
            type=names,
            action="extend",
            metavar="HOSTS",
            help="use unicast to these hosts, not multicast: a,b,c or @FILE",
        )


def network_options(arguments: Namespace) -> NetworkOptions:
    if arguments.broadcast and ":" in (arguments.group or ""):
        raise UsageError("IPv6 has no broadcast; leave out --broadcast or --group")
    return NetworkOptions(
        arguments.interface,
        arguments.group,
        arguments.port,
        arguments.ttl,
        arguments.mtu,
        arguments.socket_buffer,
        arguments.broadcast,
        tuple(arguments.to),
    )
