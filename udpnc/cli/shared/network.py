"""The options that every network command takes."""

from argparse import ArgumentParser, Namespace

from udpnc.errors import UsageError
from udpnc.net.options import (
    DEFAULT_GROUPS,
    MAX_BUFFER_BYTES,
    MAX_MTU_BYTES,
    MIN_BUFFER_BYTES,
    MIN_MTU_BYTES,
    NetworkOptions,
)
from udpnc.text import values

ERASURE_HELP = (
    "bernoulli:5%% loses that share at random, and gilbert-elliott:B,G loses in bursts, which "
    "start with the chance B and end with the chance G"
)


def add_network_arguments(
    parser: ArgumentParser, key_help: str, to_help: str = "", broadcasts: bool = False
) -> None:
    defaults = NetworkOptions()
    parser.add_argument("-q", "--quiet", action="store_true", help="print only what goes wrong")
    parser.add_argument("--key", action="append", default=[], metavar="FILE", help=key_help)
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
        type=values.port,
        default=defaults.port,
        help="the receivers' UDP port; the sender uses the next (default: %(default)s)",
    )
    group.add_argument(
        "--ttl",
        type=values.ttl,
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
        type=values.size(MIN_BUFFER_BYTES, MAX_BUFFER_BYTES, unit_bytes=1024),
        default=defaults.socket_buffer_bytes,
        metavar="SIZE",
        help="socket buffers to ask the kernel for (default: 4M)",
    )
    parser.set_defaults(broadcast=False, to=[])
    if to_help:
        group.add_argument(
            "--to",
            type=_called_hosts,
            action="extend",
            metavar="HOSTS",
            help=f"{to_help}: a,b,c or 'pc[01-30]' or @FILE",
        )
    if broadcasts:
        group.add_argument(
            "--broadcast", action="store_true", help="use IPv4 broadcast, not multicast"
        )


def network_options(arguments: Namespace) -> NetworkOptions:
    return NetworkOptions(
        interface=arguments.interface,
        group=arguments.group,
        port=arguments.port,
        ttl=arguments.ttl,
        mtu_bytes=arguments.mtu,
        socket_buffer_bytes=arguments.socket_buffer,
        broadcast=arguments.broadcast,
        hosts=tuple(arguments.to),
    )


def only_key(arguments: Namespace) -> str | None:
    if len(arguments.key) > 1:
        raise UsageError("give one --key; it is receivers that can accept several")
    return next(iter(arguments.key), None)


def _called_hosts(given: str) -> list[str]:
    from udpnc.text.hosts import called_hosts

    return called_hosts(given)
