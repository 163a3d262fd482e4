"""Where a daemon answers `udpnc status`: on abstract Unix sockets, named after its configuration.

Those need no folder that both sides know and the daemon may write to, and vanish with their
process. They have no mode, so each side asks the kernel who the other is.
"""

import hashlib
import os
import socket
import struct
from pathlib import Path

_CREDENTIALS = struct.Struct("iII")


def path_digest(path: str | Path) -> str:
    return hashlib.sha256(os.fsencode(path)).hexdigest()[:32]


def settled_path(config: Path) -> Path:
    """The same however it was spelt. The file itself may be a symlink that is swapped."""
    return Path(os.path.realpath(config.parent), config.name)


def socket_names(config: Path) -> list[str]:
    """Without the zero byte that makes them abstract."""
    paths = dict.fromkeys([str(settled_path(config)), os.path.realpath(config)])
    return [f"udpnc/status/{path_digest(path)}" for path in paths]


def peer_ids(connection: socket.socket) -> tuple[int, int]:
    """The other side's user and group."""
    packed = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    _, user, group = _CREDENTIALS.unpack(packed)
    return user, group
