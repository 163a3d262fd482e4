"""Opens sockets that are each tied to one interface, so that no route is needed.

They stay unconnected, since an ICMP error on a connected socket would end uvloop's reader.
"""

import errno
import socket
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from udpnc.net.failures import explained
from udpnc.net.interfaces import Interface
from udpnc.net.sockets.reading import Address

BROADCAST_ADDRESS = "255.255.255.255"

# Linux's values; Python does not name them.
_IP_MULTICAST_ALL, _IPV6_MULTICAST_ALL = 49, 29
_IP_UNICAST_IF, _IPV6_UNICAST_IF = 50, 76
_IP_MTU_DISCOVER, _IP_PMTUDISC_DO = 10, 2
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33


@contextmanager
def _new_socket(family: socket.AddressFamily, buffer_bytes: int) -> Iterator[socket.socket]:
    handle = socket.socket(family, socket.SOCK_DGRAM)
    try:
        handle.setblocking(False)
        if family == socket.AF_INET:
            handle.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
            handle.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _IP_PMTUDISC_DO)
        else:
            handle.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            handle.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_DONTFRAG, 1)
            # Since Linux 4.20.
            with suppress(OSError):
                handle.setsockopt(socket.IPPROTO_IPV6, _IPV6_MULTICAST_ALL, 0)
        for capped, forced in (
            (socket.SO_RCVBUF, _SO_RCVBUFFORCE),
            (socket.SO_SNDBUF, _SO_SNDBUFFORCE),
        ):
            handle.setsockopt(socket.SOL_SOCKET, capped, buffer_bytes)
            with suppress(PermissionError):
                handle.setsockopt(socket.SOL_SOCKET, forced, buffer_bytes)
        yield handle
    except BaseException:
        handle.close()
        raise


def _bind_to_device(handle: socket.socket, interface: Interface) -> None:
    # Before Linux 5.7 this needs root. Without it, answers follow the routing table.
    with suppress(PermissionError):
        name = interface.link.name.encode(errors="surrogateescape")
        handle.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name)


def _send_through(handle: socket.socket, index: int) -> None:
    """Unlike binding to the device, this lets answers in by any card."""
    if handle.family == socket.AF_INET:
        handle.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, struct.pack("8xi", index))
        handle.setsockopt(socket.IPPROTO_IP, _IP_UNICAST_IF, struct.pack("!I", index))
    else:
        handle.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)
        handle.setsockopt(socket.IPPROTO_IPV6, _IPV6_UNICAST_IF, struct.pack("!I", index))


@contextmanager
def _sharing_port(handles: Sequence[socket.socket]) -> Iterator[None]:
    """Only meanwhile, or a second sender could take the port too, and with it our answers."""
    for handle in handles:
        handle.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        yield
    finally:
        for handle in handles:
            handle.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 0)


def open_sending_socket(
    family: socket.AddressFamily,
    interface: Interface | None,
    own_address: tuple[str, int],
    ttl: int,
    buffer_bytes: int,
    *,
    needs_device: bool = False,
    beside: Sequence[socket.socket] = (),
) -> socket.socket:
    """Bound to a port that a firewall can know, or to any port if that one is taken.

    It `needs_device` if its address does not tell it from others. It may share the port with the
    sockets that it is `beside`.
    """
    with (
        explained(f"send on {interface or 'this host'}"),
        _new_socket(family, buffer_bytes) as handle,
    ):
        if interface:
            _send_through(handle, interface.link.index)
            if needs_device or interface.link.is_in_vrf:
                _bind_to_device(handle, interface)
        if family == socket.AF_INET:
            handle.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
            handle.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        else:
            handle.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)
        host, port = own_address
        with _sharing_port([handle, *beside] if beside else []):
            try:
                handle.bind(_scoped(host, port, interface))
            except OSError:
                handle.bind(_scoped(host, 0, interface))
        return handle


def _scoped(host: str, port: int, interface: Interface | None) -> Address:
    """The kernel heeds the scope only for a link-local address."""
    if interface and interface.family == socket.AF_INET6:
        return host, port, 0, interface.link.index
    return host, port


def open_receiving_socket(
    interface: Interface, group: str, port: int, buffer_bytes: int, only_to: str = ""
) -> socket.socket:
    """It hears the group, broadcast and unicast; or else what is sent `only_to` one address."""
    with (
        explained(f"listen on port {port} of {interface}"),
        _new_socket(interface.family, buffer_bytes) as handle,
    ):
        _bind_to_device(handle, interface)
        handle.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        handle.bind(_scoped(only_to, port, interface))
        set_membership(handle, interface, group, True)
        return handle


def open_unicast_socket(
    family: socket.AddressFamily,
    interface: Interface | None,
    ports: Sequence[int],
    buffer_bytes: int,
) -> socket.socket:
    """On the first of the ports that is free, since unicast reaches only one socket of a port."""
    with explained(f"listen on port {ports[0]}"), _new_socket(family, buffer_bytes) as handle:
        if interface:
            _bind_to_device(handle, interface)
        for port in ports[:-1]:
            with suppress(OSError):
                handle.bind(("", port))
                break
        else:
            handle.bind(("", ports[-1]))
        # Only now, for the sockets of the group that follow.
        handle.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        return handle


def set_membership(handle: socket.socket, interface: Interface, group: str, joined: bool) -> None:
    """Join the group or leave it, unless that is so already."""
    if interface.family == socket.AF_INET:
        level, place = socket.IPPROTO_IP, struct.pack("4xi", interface.link.index)
        option = socket.IP_ADD_MEMBERSHIP if joined else socket.IP_DROP_MEMBERSHIP
    else:
        level, place = socket.IPPROTO_IPV6, struct.pack("i", interface.link.index)
        option = socket.IPV6_JOIN_GROUP if joined else socket.IPV6_LEAVE_GROUP
    with explained(f"{'join' if joined else 'leave'} {group} on {interface}"):
        try:
            handle.setsockopt(level, option, socket.inet_pton(interface.family, group) + place)
        except OSError as error:
            if error.errno != (errno.EADDRINUSE if joined else errno.EADDRNOTAVAIL):
                raise
