"""The sockets of a receiver that must take nothing from others on its host.

Those for the group are bound to its address, so they can share a port and get none of its unicast.
Unicast has a socket of its own in each family, on another port if need be.
"""

import socket
from functools import lru_cache

from udpnc.net.interfaces import Interface, usable_interfaces
from udpnc.net.options import NetworkOptions, interfaces_of
from udpnc.net.sockets.direct import path_datagram_bytes, widest_mtu_bytes
from udpnc.net.sockets.opening import BROADCAST_ADDRESS, open_unicast_socket
from udpnc.net.sockets.reading import Address
from udpnc.net.sockets.receiving import ReceivingSockets
from udpnc.net.sockets.sets import Wanted
from udpnc.net.sockets.udp import Network, Paths, UdpSocket

_REMEMBERED_PATHS = 16


def own_addresses(options: NetworkOptions) -> list[str]:
    """Those at which others may reach this host, the most promising first; or else loopback's."""
    addresses = [
        address
        for interface in usable_interfaces(interfaces_of(options))
        for address in interface.addresses
        # It would mean nothing without the caller's own interface.
        if not (address.version == 6 and address.is_link_local)
    ]
    outer = [each for each in addresses if not each.is_loopback]
    return [str(each.ip) for each in outer or addresses]


class GuestSockets(ReceivingSockets):
    def __init__(self, options: NetworkOptions) -> None:
        self.port = 0
        """That for unicast."""
        self._path_datagram_bytes = lru_cache(_REMEMBERED_PATHS)(path_datagram_bytes)
        super().__init__(options)

    def paths_to(self, address: Address, heard_on: UdpSocket) -> Paths:
        paths = super().paths_to(address, heard_on)
        if heard_on.network.interface_name:
            return paths
        path_bytes = self._path_datagram_bytes(heard_on.network.family, address)
        return paths._replace(datagram_bytes=min(paths.datagram_bytes, path_bytes))

    def _wanted(self) -> Wanted:
        names = interfaces_of(self._options)
        unicast: Wanted = {}
        for each in usable_interfaces(names):
            unicast.setdefault(Network("", each.family), each if names else None)
        # They come first, or ours for the group would make the port look taken.
        return dict(sorted(unicast.items())) | super()._wanted()

    def _open_on(self, network: Network, interface: Interface | None) -> UdpSocket:
        if network.interface_name:
            return super()._open_on(network, interface)
        options = self._options
        # A firewall that knows udpnc may let in the sender's port too.
        ports = [self.port] if self.port else [options.port, options.port + 1, 0]
        handle = open_unicast_socket(network.family, interface, ports, options.socket_buffer_bytes)
        self.port = handle.getsockname()[1]
        label = f"unicast over IPv{6 if network.family == socket.AF_INET6 else 4}"
        return UdpSocket(label, network, interface, handle, widest_mtu_bytes(options))

    def _only_to(self, group: str) -> str:
        return BROADCAST_ADDRESS if self._options.broadcast else group
