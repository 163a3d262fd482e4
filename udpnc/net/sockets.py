"""Opens the sender's and the receiver's socket.

Both stay unconnected, since an ICMP error on a connected socket would end uvloop's reader.
"""

import errno
import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from udpnc.errors import NetworkError
from udpnc.net.interfaces import Interface

# Linux's values; Python does not name them.
_IP_MULTICAST_ALL = 49
_IP_MTU_DISCOVER, _IP_PMTUDISC_DO = 10, 2
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33

# Beside its bytes, rounded up to a power of two, a datagram costs the kernel some bookkeeping.
_KERNEL_HEADROOM_BYTES = 384
_KERNEL_RECORD_BYTES = 256
# The kernel frees the memory of datagrams that were read in lumps of a quarter of the buffer.
_USABLE_BUFFER_SHARE = 0.75

_REMEDIES = {
    errno.EADDRINUSE: "another program has that port; choose another with --port",
    errno.EACCES: "ports below 1024 need root; choose another with --port",
    errno.ENODEV: "the interface has gone, or cannot do multicast; choose one with --interface",
    errno.EADDRNOTAVAIL: "the interface has lost its address; choose one with --interface",
    errno.ENOBUFS: "too many groups; name one --interface, or raise net.ipv4.igmp_max_memberships",
}


@contextmanager
def _explained(action: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "check this host's network settings")
        raise NetworkError(f"cannot {action}: {error.strerror}; {remedy}") from error


@contextmanager
def _new_socket(buffer_bytes: int) -> Iterator[socket.socket]:
    with _explained("open a UDP socket"):
        handle = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        handle.setblocking(False)
        handle.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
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


def _membership(group: str, interface: Interface) -> bytes:
    addresses = socket.inet_aton(group) + socket.inet_aton(interface.address)
    return addresses + struct.pack("i", interface.index)


def open_sending_socket(
    interface: Interface, group: str, own_port: int, ttl: int, buffer_bytes: int
) -> socket.socket:
    """Bound to `own_port` so that a firewall can know it, or to any port if that one is taken."""
    with _new_socket(buffer_bytes) as handle, _explained(f"send to {group} on {interface}"):
        handle.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, _membership(group, interface))
        handle.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
        handle.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _IP_PMTUDISC_DO)
        try:
            handle.bind((interface.address, own_port))
        except OSError:
            handle.bind((interface.address, 0))
        return handle


def open_receiving_socket(
    interfaces: list[Interface], group: str, port: int, buffer_bytes: int
) -> tuple[socket.socket, list[Interface]]:
    """The socket, and those of the interfaces on which it could join the group: at least one."""
    with _new_socket(buffer_bytes) as handle:
        with _explained(f"listen on {group}:{port}"):
            handle.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            handle.bind((group, port))
        joined, failures = [], []
        for interface in interfaces:
            try:
                with _explained(f"join {group} on {interface}"):
                    membership = _membership(group, interface)
                    handle.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
                joined.append(interface)
            except NetworkError as error:
                failures.append(error)
        if not joined:
            raise failures[0]
        return handle, joined


def buffer_datagrams(handle: socket.socket, datagram_bytes: int) -> int:
    """How many datagrams the receive buffer holds. The kernel caps its size without a word."""
    granted_bytes = handle.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
    cost_bytes = (
        1 << (datagram_bytes + _KERNEL_HEADROOM_BYTES).bit_length()
    ) + _KERNEL_RECORD_BYTES
    return max(1, int(granted_bytes * _USABLE_BUFFER_SHARE / cost_bytes))
