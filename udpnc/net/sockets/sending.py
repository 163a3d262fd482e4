"""The sockets of a sender or a prober: to a group, or to listed hosts."""

import socket
from collections.abc import Callable, Sequence

from udpnc.errors import NetworkError
from udpnc.net.hosts import Addresses, path_mtu_bytes
from udpnc.net.interfaces import Interface, best_of_subnet, by_subnet, usable_interfaces
from udpnc.net.options import NetworkOptions, groups_of, interfaces_of
from udpnc.net.sockets.direct import DirectHosts
from udpnc.net.sockets.opening import BROADCAST_ADDRESS, open_sending_socket
from udpnc.net.sockets.reading import Address
from udpnc.net.sockets.sets import SocketSet, Wanted
from udpnc.net.sockets.udp import Network, Paths, Route, UdpSocket


class GroupSockets(SocketSet):
    """A sender's, for multicast or broadcast.

    Each is bound to its interface's address. So an answer reaches the socket whose call drew it,
    although Linux answers ARP for that address on every card.
    """

    def __init__(self, options: NetworkOptions) -> None:
        self._best_networks: dict[Network, Network] = {}
        self._direct: DirectHosts | None = None
        super().__init__(options)
        if not options.ttl and not self.all:
            self.close()
            raise NetworkError(
                "--ttl 0 sends only on IPv4 loopback, which is down, or which --interface or "
                "--group leaves out; use it, or raise --ttl"
            )

    def open_direct(self) -> DirectHosts:
        """For hosts that will turn out to need unicast."""
        self._direct = direct = DirectHosts(self._options, self.all)
        try:
            direct.open()
        finally:
            self._open |= direct.sockets
            self._chosen |= dict.fromkeys(direct.sockets)
        return direct

    def __str__(self) -> str:
        labels = [sock.label for sock in self.all if sock.shared or not self._direct]
        return ", ".join(labels) or "no network yet"

    def paths_to(self, address: Address, heard_on: UdpSocket) -> Paths:
        direct = self._direct
        if direct and (paths := direct.paths_to(address, heard_on)):
            return paths
        takes_unicast = not self._options.broadcast and (
            not direct or address[:2] in direct.reachable
        )
        best = self.on(self._best_networks.get(heard_on.network, heard_on.network)) or heard_on
        return Paths(
            heard_on.routes[0],
            min(heard_on.datagram_bytes, best.datagram_bytes),
            better_route=None if best is heard_on else best.routes[0],
            unicast_route=Route(heard_on.network, address) if takes_unicast else None,
        )

    def _wanted(self) -> Wanted:
        options = self._options
        interfaces = [each for each in self._interfaces() if not each.is_tentative]
        if options.broadcast:
            interfaces = [each for each in interfaces if each.family == socket.AF_INET]
        loopbacks = [each for each in interfaces if each.link.is_loopback]
        if not options.ttl:
            # Linux puts a datagram of TTL 0 on the wire, unless a program here is in its group.
            interfaces = loopbacks
        elif not interfaces_of(options):
            ability = "broadcast" if options.broadcast else "multicast"
            interfaces = [
                each
                for each in interfaces
                if ability in each.link.flags and not (each.link.is_loopback or each.link.is_tunnel)
            ]
            # Receivers on this host hear the other sockets too, unless those have no carrier.
            if not any(x.link.is_running and x.family == socket.AF_INET for x in interfaces):
                interfaces += loopbacks
        return {Network.of(each): each for each in interfaces}

    def _choose(self) -> None:
        super()._choose()
        self._chosen |= dict.fromkeys(self._direct.sockets if self._direct else ())
        self._best_networks = {}
        for group in by_subnet(filter(None, self._chosen.values())):
            best = Network.of(best_of_subnet(group))
            self._best_networks |= dict.fromkeys(map(Network.of, group), best)

    def _suits(self, sock: UdpSocket, interface: Interface) -> bool:
        # Receivers that have answered go on using the address, also when there is a better one.
        addresses = interface.addresses if sock.has_heard else interface.addresses[:1]
        own_address = sock.handle.getsockname()[0]
        return super()._suits(sock, interface) and any(str(x.ip) == own_address for x in addresses)

    def _open_on(self, network: Network, interface: Interface | None) -> UdpSocket:
        if not interface:
            raise NetworkError("the interface for unicast has gone")
        options, address = self._options, interface.address
        mtu_bytes = self._mtu_bytes(interface, interface.link.mtu_bytes)
        own_ip = interface.addresses[0].ip
        holders = sum(x.addresses[0].ip == own_ip for x in self._chosen.values() if x)
        handle = open_sending_socket(
            network.family,
            interface,
            (address, options.port + 1),
            options.ttl,
            options.socket_buffer_bytes,
            needs_device=holders > 1,
        )
        group = BROADCAST_ADDRESS if options.broadcast else groups_of(options)[network.family]
        destinations = ((group, options.port),)
        return UdpSocket(
            str(interface), network, interface, handle, mtu_bytes, destinations, shared=True
        )


class UnicastSockets(SocketSet):
    """A sender's, for listed hosts: one socket for each family."""

    def __init__(
        self, options: NetworkOptions, addresses: Addresses, beside: Sequence[UdpSocket] = ()
    ) -> None:
        """They share their port with the sockets that they are `beside`."""
        self._addresses = addresses
        self._beside = beside
        self._tied_families: set[socket.AddressFamily] = set()
        super().__init__(options)

    def _wanted(self) -> Wanted:
        names = interfaces_of(self._options)
        named = usable_interfaces(names) if names else []
        wanted: Wanted = {}
        for family in self._addresses:
            interface = next((each for each in named if each.family == family), None)
            if interface:
                self._tied_families.add(family)
            # While the named interface is away, the data must not leave by another.
            if interface or family not in self._tied_families:
                wanted[Network("", family)] = interface
        return wanted

    def _open_on(self, network: Network, interface: Interface | None) -> UdpSocket:
        options, family = self._options, network.family
        addresses = tuple(self._addresses[family])
        label = addresses[0][0] if len(addresses) == 1 else f"{len(addresses)} addresses"
        least_bytes = min(path_mtu_bytes(family, address) for address in addresses)
        mtu_bytes = self._mtu_bytes(f"the path to {label}", least_bytes)
        handle = open_sending_socket(
            family,
            interface,
            ("", options.port + 1),
            options.ttl,
            options.socket_buffer_bytes,
            beside=[sock.handle for sock in self._beside],
        )
        return UdpSocket(label, network, interface, handle, mtu_bytes, addresses)


class ProbingSockets(GroupSockets):
    """A prober's: those for multicast, and those for any listed hosts beside them."""

    def __init__(self, options: NetworkOptions, addresses: Addresses) -> None:
        self._listed: UnicastSockets | None = None
        super().__init__(options)
        try:
            self._listed = UnicastSockets(options, addresses, beside=self.all)
        except BaseException:
            self.close()
            raise
        self._open |= {sock.network: sock for sock in self._listed.all}

    def paths_to(self, address: Address, heard_on: UdpSocket) -> Paths:
        """A prober needs a route only for a listed host, whose answer any socket may get."""
        sock = self.on(Network("", heard_on.network.family)) or heard_on
        return Paths(Route(sock.network, address), sock.datagram_bytes)

    def refresh(self, before_closing: Callable[[UdpSocket], None]) -> list[NetworkError]:
        """A probe keeps to the networks that it began with."""
        return [] if self._listed else super().refresh(before_closing)

    def close(self) -> None:
        super().close()
        if self._listed:
            self._listed.close()
