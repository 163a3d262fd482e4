"""A file that is written under a hidden name, and appears under its own only when it is synced."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from udpnc.content.manifest import Manifest
from udpnc.errors import ContentError

# The disk is set to work this often, so that little is left for the final sync.
_WRITEBACK_BYTES = 16 << 20

_FREE_SPACE = "free some space, or choose another folder"
_REMEDIES = {
    errno.ENOSPC: _FREE_SPACE,
    errno.EDQUOT: _FREE_SPACE,
    errno.EFBIG: "raise the limit on file size, or choose another file system",
    errno.EEXIST: "name a folder, not a file",
    errno.ENOTDIR: "name a folder, not a file",
}


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "choose a folder that you may write to")
        raise ContentError(f"cannot write to {folder}: {error.strerror}; {remedy}") from error


def _umask() -> int:
    # Setting the mask is the only other way to read it, and would race with other threads.
    with suppress(OSError), open("/proc/self/status", "rb") as status:
        for line in status:
            if line.startswith(b"Umask:"):
                return int(line.split()[1], 8)
    return 0o022


class PartialFile:
    """Making one also proves that the folder can be written to."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._path = folder / f".udpnc-{secrets.token_hex(8)}.part"
        self._size_bytes = 0
        self._written_back_bytes = 0
        with _explained(folder):
            folder.mkdir(parents=True, exist_ok=True)
            self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)

    def check_room(self, manifest: Manifest) -> None:
        """Refuse now what would otherwise fail at the end."""
        target = self._folder / manifest.name
        with _explained(self._folder):
            if target.is_dir() and not target.is_symlink():
                raise ContentError(f"{target} is a folder; move it, or choose another destination")
            space = os.fstatvfs(self._descriptor)
        free_bytes = (space.f_bfree if os.geteuid() == 0 else space.f_bavail) * space.f_frsize
        # Some file systems give no size at all.
        if space.f_blocks and manifest.size_bytes > free_bytes:
            raise ContentError(
                f"{manifest.name} needs {manifest.size_bytes:,} bytes, and {self._folder} has "
                f"{free_bytes:,} free; {_FREE_SPACE}"
            )

    def append(self, data: memoryview) -> None:
        with _explained(self._folder):
            while data:
                written = os.write(self._descriptor, data)
                self._size_bytes += written
                data = data[written:]
        waiting_bytes = self._size_bytes - self._written_back_bytes
        if waiting_bytes >= _WRITEBACK_BYTES:
            # On Linux this starts writing dirty pages out, and does not wait for them.
            with suppress(OSError):
                advice = os.POSIX_FADV_DONTNEED
                os.posix_fadvise(self._descriptor, self._written_back_bytes, waiting_bytes, advice)
            self._written_back_bytes = self._size_bytes

    def commit(self, manifest: Manifest) -> Path:
        target = self._folder / manifest.name
        # File systems such as FAT keep neither; the content matters more.
        with suppress(OSError):
            os.fchmod(self._descriptor, manifest.mode & ~_umask())
        with suppress(OSError):
            os.utime(self._descriptor, ns=(manifest.modified_ns, manifest.modified_ns))
        with _explained(self._folder):
            os.fsync(self._descriptor)
            # This replaces a symlink of that name, and does not follow it.
            os.replace(self._path, target)
            self._sync_folder()
        return target

    def close(self) -> None:
        """Remove the file, unless it was committed."""
        os.close(self._descriptor)
        with suppress(OSError):
            self._path.unlink()

    def _sync_folder(self) -> None:
        try:
            descriptor = os.open(self._folder, os.O_RDONLY | os.O_DIRECTORY)
        except PermissionError:
            # A drop box can be written to but not opened.
            os.sync()
            return
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
        finally:
            os.close(descriptor)
