"""The hidden folder in which a transfer's files grow until all are whole.

It is also the state that a later run resumes from. It holds a file named `format` with the
version, and one file for each that was begun, named by the digest of its path. Nothing in it says
what was verified: whatever is there is checked against the sender's digests.
"""

import errno
import os
import secrets
import stat
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

from blake3 import blake3

from udpnc.content.files import open_to_owner, opened, status_of, stored_bytes_of
from udpnc.content.format.entries import NO_PARENT
from udpnc.content.format.manifest import RESERVED_NAME
from udpnc.content.store.disk.access import unlock_folder
from udpnc.content.store.disk.removal import Remover
from udpnc.content.store.disk.tree import Tree
from udpnc.content.store.disk.writing import writing_to
from udpnc.content.store.staging.lock import LOCK_NAME, Lock, LockHeldError, take_kernel_lock
from udpnc.errors import ContentError

FORMAT_VERSION = 1
_FORMAT_NAME = b"format"
# A receiver that has finished removes the folder, perhaps just as another opens it.
_OPEN_TRIES = 3


def staged_name(path: bytes) -> bytes:
    return blake3(path).hexdigest(16).encode()


def reserved_name(key: bytes) -> bytes:
    return b".udpnc-%s.partial" % blake3(key).hexdigest(8).encode()


def is_single_file(status: os.stat_result) -> bool:
    """Writing to anything else could change a file elsewhere."""
    return stat.S_ISREG(status.st_mode) and status.st_nlink == 1


def clear_old_staging(destination: Path, age_s: float) -> list[str]:
    """Remove what nobody has written to for so long, and return the names."""
    removed = []
    with suppress(OSError), opened(os.fsencode(destination.resolve()), os.O_RDONLY, None) as root:
        for name in filter(RESERVED_NAME.fullmatch, map(os.fsencode, os.listdir(root))):
            with (
                suppress(OSError, LockHeldError),
                opened(name, os.O_RDONLY | os.O_DIRECTORY, root) as folder,
            ):
                take_kernel_lock(folder)
                # A staged file has the sender's mtime, so only the ctime tells its age.
                with os.scandir(folder) as files:
                    times_s = (each.stat(follow_symlinks=False).st_ctime for each in files)
                    latest_s = max(os.fstat(folder).st_ctime, max(times_s, default=0))
                if time.time() - latest_s > age_s and Remover().remove(name, root):
                    removed.append(os.fsdecode(name))
    return removed


class Staging:
    def __init__(self, tree: Tree) -> None:
        top_names = tree.manifest.top_names
        # The same command sends the same names, and so finds this folder again.
        self.name = reserved_name(os.fsencode("/".join(sorted(top_names))))
        self.path = tree.shown(self.name)
        self.has_leftovers = False
        """An earlier run left files."""
        self._parent = tree.root
        if tree.is_dry_run:
            self.descriptor, self.owner = tree.root, os.geteuid()
            return
        try:
            with writing_to(tree.shown(NO_PARENT)):
                self._open_patiently()
        except LockHeldError:
            raise ContentError(
                f"another receiver is writing {top_names[0]} to {self.path.parent}; "
                "give each a folder of its own"
            ) from None

    def check_lock(self, afresh: bool = True) -> None:
        if self._lock.is_lost or (afresh and not self._lock.is_held()):
            raise ContentError(
                f"something removed files from {self.path}, or another receiver took it over; "
                "keep other programs out of it, and send again"
            )

    def close(self, keep: bool) -> None:
        """It is kept only if asked, and if there is something in it to resume from."""
        # The outcome is settled, and a failure to tidy up does not change it.
        with suppress(OSError), self._closing:
            if self._lock.is_held() and not (keep and any(self.staged_names())):
                for name in [*self.staged_names(), _FORMAT_NAME]:
                    Remover().remove(name, self.descriptor)

    def staged_names(self) -> Iterator[bytes]:
        with os.scandir(self.descriptor) as listing:
            for each in listing:
                if (name := os.fsencode(each.name)) not in (_FORMAT_NAME, LOCK_NAME):
                    yield name

    def unopened_bytes(self) -> int:
        """For a dry run: what an earlier run has left, which the transfer would use or drop."""
        flags = os.O_RDONLY | os.O_DIRECTORY
        with (
            suppress(OSError),
            opened(self.name, flags, self._parent) as folder,
            os.scandir(folder) as files,
        ):
            return sum(stored_bytes_of(each.stat(follow_symlinks=False)) for each in files)
        return 0

    def another_path(self) -> Path | None:
        """That of a transfer of other names, which takes room without showing."""
        with suppress(OSError), opened(b".", os.O_RDONLY, self._parent) as parent:
            for name in filter(RESERVED_NAME.fullmatch, map(os.fsencode, os.listdir(parent))):
                if name != self.name:
                    return self.path.with_name(os.fsdecode(name))
        return None

    def _open_patiently(self) -> None:
        for tries_left in reversed(range(_OPEN_TRIES)):
            try:
                with ExitStack() as stack:
                    self._open(stack)
                    self._closing = stack.pop_all()
                    return
            except OSError as error:
                if not tries_left or error.errno not in (errno.ENOENT, errno.ESTALE):
                    raise

    def _open(self, stack: ExitStack) -> None:
        with suppress(FileExistsError):
            os.mkdir(self.name, 0o700, dir_fd=self._parent)
        try:
            unlock_folder(self.name, self._parent, os.R_OK | os.W_OK | os.X_OK)
            flags = os.O_RDONLY | os.O_DIRECTORY
            self.descriptor = stack.enter_context(opened(self.name, flags, self._parent))
            status = os.fstat(self.descriptor)
            is_ours = stat.S_ISDIR(status.st_mode) and self._is_ours(status)
        except NotADirectoryError:
            raise ContentError(f"{self.path} is not a folder; remove it") from None
        except PermissionError:
            is_ours = False
        if not is_ours:
            raise ContentError(f"{self.path} belongs to another user; remove it")
        self.owner = status.st_uid
        """Of what we make here. NFS, CIFS and FAT may give it to another user than we are."""
        if status.st_mode & 0o077:
            # FAT has no modes.
            with suppress(OSError):
                os.fchmod(self.descriptor, stat.S_IMODE(status.st_mode) & ~0o077)
        self._check_format()
        try:
            self._lock = Lock(self.descriptor)
        except (OSError, ContentError):
            self._remove_if_empty()
            raise
        stack.callback(self._remove_if_empty)
        stack.callback(self._lock.release)
        self._write_format()
        self._sort_out_leftovers()

    def _remove_if_empty(self) -> None:
        with suppress(OSError):
            os.rmdir(self.name, dir_fd=self._parent)

    def _is_ours(self, status: os.stat_result) -> bool:
        """Where others may write to the destination, one of them could have made it first."""
        if status.st_uid == os.geteuid():
            return True
        name = secrets.token_hex(8).encode()
        with opened(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, self.descriptor) as file:
            is_ours = os.fstat(file).st_uid == status.st_uid
        with suppress(FileNotFoundError):
            os.unlink(name, dir_fd=self.descriptor)
        return is_ours

    def _check_format(self) -> None:
        """Before anything is changed in what a later release may have left."""
        for name in (LOCK_NAME, _FORMAT_NAME):
            status = status_of(name, self.descriptor)
            if status and not (is_single_file(status) and status.st_uid == self.owner):
                raise ContentError(f"{self.path} was not made by udpnc; remove it")
        if not status:
            return
        with opened(_FORMAT_NAME, os.O_RDONLY, self.descriptor) as file:
            # After a power cut the file may be empty, or zeros.
            version = os.pread(file, 32, 0).strip(b"\0 \r\n").decode(errors="replace")
        if version not in ("", str(FORMAT_VERSION)):
            raise ContentError(
                f"{self.path} has format {version!r}, and this udpnc knows {FORMAT_VERSION}; "
                "upgrade udpnc, or remove the folder to start afresh"
            )

    def _write_format(self) -> None:
        with opened(_FORMAT_NAME, os.O_WRONLY | os.O_CREAT, self.descriptor) as file:
            open_to_owner(file)
            os.pwrite(file, b"%d\n" % FORMAT_VERSION, 0)

    def _sort_out_leftovers(self) -> None:
        """Keep only what nobody else can write to."""
        unusable = []
        for name in self.staged_names():
            status = os.stat(name, dir_fd=self.descriptor, follow_symlinks=False)
            is_ours = is_single_file(status) and status.st_uid == self.owner
            if not is_ours or self._lock.taken_from_another_host:
                unusable.append(name)
                continue
            self.has_leftovers = True
            if status.st_mode & 0o600 != 0o600:
                os.chmod(name, 0o600, dir_fd=self.descriptor)
        for name in unusable:
            if status_of(name, self.descriptor) and not _remove_anything(name, self.descriptor):
                raise ContentError(f"{self.path} was not made by udpnc; remove it")


def _remove_anything(name: bytes, folder: int) -> bool:
    try:
        os.unlink(name, dir_fd=folder)
    except IsADirectoryError:
        return Remover().remove(name, folder)
    return True
