"""The sockets of a receiving host."""

import socket
from collections.abc import Callable
from contextlib import suppress

from udpnc.errors import NetworkError
from udpnc.net.interfaces import Interface
from udpnc.net.options import NetworkOptions, groups_of
from udpnc.net.sockets.opening import open_receiving_socket, set_membership
from udpnc.net.sockets.reading import Address
from udpnc.net.sockets.sets import SocketSet, Wanted
from udpnc.net.sockets.udp import Network, Paths, UdpSocket


class ReceivingSockets(SocketSet):
    def __init__(self, options: NetworkOptions) -> None:
        self._is_in_group = self._has_every_membership = True
        super().__init__(options)

    def paths_to(self, address: Address, heard_on: UdpSocket) -> Paths:
        ipv4 = Network(heard_on.network.interface_name, socket.AF_INET)
        preferred = heard_on.network == ipv4 or ipv4 not in self._chosen
        return super().paths_to(address, heard_on)._replace(preferred=preferred)

    def refresh(self, before_closing: Callable[[UdpSocket], None]) -> list[NetworkError]:
        failures = super().refresh(before_closing)
        # New sockets start in the group.
        if not (self._is_in_group and self._has_every_membership):
            self._set_memberships()
        return failures

    def stay_in_group(self, is_in_group: bool) -> None:
        """Out of it, they hear only unicast and broadcast, and a snooping switch sends no more."""
        if is_in_group != self._is_in_group:
            self._is_in_group = is_in_group
            self._set_memberships()

    def _set_memberships(self) -> None:
        groups, done = groups_of(self._options), 0
        in_groups = [sock for sock in self.all if sock.network.interface_name]
        for sock in in_groups:
            assert sock.interface
            with suppress(NetworkError):
                group = groups[sock.network.family]
                set_membership(sock.handle, sock.interface, group, self._is_in_group)
                done += 1
        self._has_every_membership = done == len(in_groups)

    def _wanted(self) -> Wanted:
        return {Network.of(each): each for each in self._interfaces()}

    def _open_on(self, network: Network, interface: Interface | None) -> UdpSocket:
        assert interface
        options = self._options
        mtu_bytes = self._mtu_bytes(interface, interface.link.mtu_bytes)
        group = groups_of(options)[interface.family]
        handle = open_receiving_socket(
            interface, group, options.port, options.socket_buffer_bytes, self._only_to(group)
        )
        return UdpSocket(str(interface), network, interface, handle, mtu_bytes)

    def _only_to(self, group: str) -> str:
        return ""
