"""The description of a file that goes ahead of its chunks."""

import os
import struct
from dataclasses import dataclass

from udpnc.content.frames import damaged
from udpnc.errors import ContentError

MAX_NAME_BYTES = 255
# With packets of any usual size, their numbers stay within the protocol's limit.
MAX_FILE_BYTES = 1 << 60

_FIXED = struct.Struct("!QqH")
# Never setuid, setgid or sticky.
_PERMISSION_BITS = 0o777


@dataclass(frozen=True)
class Manifest:
    name: str
    size_bytes: int
    modified_ns: int
    mode: int

    def pack(self) -> bytes:
        fixed = _FIXED.pack(self.size_bytes, self.modified_ns, self.mode & _PERMISSION_BITS)
        return fixed + os.fsencode(self.name)

    @classmethod
    def unpack(cls, data: bytes) -> "Manifest":
        """The name that this returns is one path component, so it cannot lead out of a folder."""
        if len(data) < _FIXED.size:
            raise damaged("the manifest is cut short")
        size_bytes, modified_ns, mode = _FIXED.unpack_from(data)
        name = data[_FIXED.size :]
        if (
            name in (b"", b".", b"..")
            or b"/" in name
            or b"\0" in name
            or len(name) > MAX_NAME_BYTES
        ):
            raise ContentError(f"refused the name {os.fsdecode(name)!r}: not a plain file name")
        if size_bytes > MAX_FILE_BYTES:
            raise ContentError(f"refused a file of {size_bytes} bytes: the limit is 1 EiB")
        return cls(os.fsdecode(name), size_bytes, modified_ns, mode & _PERMISSION_BITS)
