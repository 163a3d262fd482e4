"""The hosts that get unicast from a sender whose other members get multicast."""

import socket
from collections.abc import Iterable

from udpnc.net.hosts import path_mtu_bytes
from udpnc.net.interfaces import usable_interfaces
from udpnc.net.options import MIN_MTU_BYTES, NetworkOptions, interfaces_of
from udpnc.net.sockets.opening import open_sending_socket
from udpnc.net.sockets.reading import Address
from udpnc.net.sockets.udp import Network, Paths, Route, UdpSocket

_HEADER_BYTES = {socket.AF_INET: 28, socket.AF_INET6: 48}


def path_datagram_bytes(family: socket.AddressFamily, address: Address) -> int:
    return max(MIN_MTU_BYTES, path_mtu_bytes(family, address)) - _HEADER_BYTES[family]


def widest_mtu_bytes(options: NetworkOptions) -> int:
    """For a socket that is tied to no interface."""
    sizes = [each.link.mtu_bytes for each in usable_interfaces(interfaces_of(options))]
    return min(max([MIN_MTU_BYTES, *sizes]), options.mtu_bytes)


class DirectHosts:
    def __init__(self, options: NetworkOptions, beside: list[UdpSocket]) -> None:
        """The sockets share their port with those that they are `beside`."""
        self.sockets: dict[Network, UdpSocket] = {}
        self.reachable: set[Address] = set()
        """Unicast to these gets to a receiver of ours, and to no other program."""
        self._served: set[Address] = set()
        self._paths: dict[Address, Paths] = {}
        self._options = options
        self._beside = [sock.handle for sock in beside]

    def open(self) -> None:
        options, names = self._options, interfaces_of(self._options)
        for each in usable_interfaces(names):
            if (network := Network("", each.family)) in self.sockets:
                continue
            interface, own_address = each if names else None, ("", options.port + 1)
            handle = open_sending_socket(
                *(each.family, interface, own_address, options.ttl, options.socket_buffer_bytes),
                beside=self._beside,
            )
            # Made with a destination, it drops what is meant for a host that has gone.
            label, mtu_bytes = "unicast", widest_mtu_bytes(options)
            sock = UdpSocket(label, network, interface, handle, mtu_bytes, (own_address,))
            sock.destinations, self.sockets[network] = (), sock

    def allow(self, addresses: Iterable[str], port: int) -> None:
        self.reachable.update((address, port) for address in addresses)

    def serve(self, addresses: Iterable[str], port: int) -> None:
        """Whoever joins from one of these gets unicast."""
        self._served.update((address, port) for address in addresses)

    def call(self, addresses: list[str], port: int) -> None:
        """Announce the transfer to these too."""
        self.serve(addresses, port)
        for address in addresses:
            family = socket.AF_INET6 if ":" in address else socket.AF_INET
            sock = self.sockets.get(Network("", family))
            if sock and (address, port) not in sock.destinations:
                sock.destinations += ((address, port),)

    def paths_to(self, address: Address, heard_on: UdpSocket) -> Paths | None:
        """None for one that gets multicast."""
        key, family = (address[0], address[1]), heard_on.network.family
        sock = self.sockets.get(Network("", family))
        if not sock or (key not in self._served and heard_on is not sock):
            return None
        paths = self._paths.get(key) or Paths(
            Route(sock.network, key), min(sock.datagram_bytes, path_datagram_bytes(family, key))
        )
        if key in self._served:
            self._paths[key] = paths
        return paths
