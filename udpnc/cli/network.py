"""The options that every network command takes."""

from argparse import ArgumentParser, Namespace

from udpnc.cli import values
from udpnc.transfer.options import MAX_MTU_BYTES, MIN_MTU_BYTES, NetworkOptions


def add_network_arguments(parser: ArgumentParser) -> None:
    defaults = NetworkOptions()
    parser.add_argument("-q", "--quiet", action="store_true", help="print only what goes wrong")
    group = parser.add_argument_group("network (none is needed on an ordinary LAN)")
    group.add_argument("--interface", metavar="NAME", help="an interface's name or address")
    group.add_argument(
        "--group",
        type=values.group,
        default=defaults.group,
        metavar="ADDRESS",
        help="the multicast group (default: %(default)s)",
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


def network_options(arguments: Namespace) -> NetworkOptions:
    return NetworkOptions(
        arguments.interface,
        arguments.group,
        arguments.port,
        arguments.ttl,
        arguments.mtu,
        arguments.socket_buffer,
    )
