"""The file in which digests are remembered. Whatever goes wrong with it costs only time.

SQLite lets processes share it. Nothing is synced, and SQLite would not notice a damaged value, so
each row has a check of its own.
"""

import errno
import os
import stat
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from udpnc.content import file_systems
from udpnc.content.files import opened

if TYPE_CHECKING:
    import sqlite3

# Another format takes another name, so releases never meet in one file.
FORMAT_VERSION = 1
# Some five million small files. Beyond it, the quarter that was used longest ago goes.
MAX_BYTES = 512 << 20
# Those of a file of 1 TiB.
_MAX_DIGESTS_BYTES = 32 << 20
# Another process writes for some milliseconds at a time, unless it is frozen.
_BUSY_S = 1.0
_ROWS_PER_WRITE, _ROWS_PER_QUERY = 4096, 900
# A use is noted this seldom, so that a transfer in which nothing has changed writes nothing.
_WEEK_S = 7 * 86400
_SCHEMA = """CREATE TABLE IF NOT EXISTS files
    (id INTEGER PRIMARY KEY, stamp INTEGER, week INTEGER, crc INTEGER, digests BLOB)"""
_QUERY = """SELECT id, stamp, week, crc, digests FROM files
    WHERE id IN (%s) AND typeof(stamp) = 'integer' AND typeof(digests) = 'blob'"""


def cache_folder() -> Path | None:
    own, shared, home = (
        os.getenv(each, "") for each in ("CACHE_DIRECTORY", "XDG_CACHE_HOME", "HOME")
    )
    if os.path.isabs(own):
        return Path(own.split(":")[0])
    if os.path.isabs(shared):
        return Path(shared, "udpnc")
    return Path(home, ".cache/udpnc") if os.path.isabs(home) and os.path.isdir(home) else None


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


def _prepare(folder: Path) -> bytes:
    """The path of a file that we may write to, and nobody else."""
    nearest = next(filter(os.path.exists, (folder, *folder.parents)))
    # Under sudo the home may be another user's.
    if nearest.stat().st_uid not in (0, os.geteuid()):
        raise PermissionError(errno.EPERM, "it is another user's")
    folder.mkdir(0o700, parents=True, exist_ok=True)
    with opened(os.fsencode(folder.resolve()), os.O_RDONLY | os.O_DIRECTORY, None) as descriptor:
        name = f"digests-{FORMAT_VERSION}"
        if file_systems.type_of(descriptor) not in (
            *file_systems.LOCAL_WITH_CTIME,
            *file_systems.IN_MEMORY,
        ):
            # Hosts that share a home may not see each other's locks.
            name += f"-{zlib.crc32(os.fsencode(os.uname().nodename)):08x}"
        if not _is_private(os.fstat(descriptor)) or not os.access(folder, os.W_OK):
            raise PermissionError(errno.EPERM, "it is not ours alone")
    path = os.fsencode(folder / f"{name}.sqlite")
    # Closing a descriptor of it would end the locks that SQLite holds for another thread.
    with suppress(FileExistsError):
        os.mknod(path, stat.S_IFREG | 0o600)
    status = os.lstat(path)
    # What could not be forgotten must not be believed.
    if not stat.S_ISREG(status.st_mode) or not _is_private(status) or not os.access(path, os.W_OK):
        raise PermissionError(errno.EPERM, "it is not ours alone")
    return path


class DigestCache:
    """Files are given by `file_id_of` and `stamp_of`. One thread uses it."""

    def __init__(self, folder: Path | None) -> None:
        """With None it remembers nothing."""
        self._folder = folder
        self._path = b""
        self._database: sqlite3.Connection | None = None
        self._unwritten: list[tuple[int, int, int, int, bytes]] = []
        self._week = int(time.time() // _WEEK_S)

    def recall(self, file_ids: Sequence[int], stamps: Sequence[int]) -> list[bytes | None]:
        """For each file the digests of its chunks, joined, unless it has changed since."""
        found: dict[tuple[int, int], bytes] = {}
        for start in range(0, len(file_ids), _ROWS_PER_QUERY):
            for file_id, stamp, week, check, digests in self._rows(
                file_ids[start : start + _ROWS_PER_QUERY]
            ):
                if check == zlib.crc32(digests, stamp ^ stamp >> 32):
                    found[file_id, stamp] = digests
                    if week != self._week:
                        self.remember(file_id, stamp, digests)
        return list(map(found.get, zip(file_ids, stamps, strict=True)))

    def remember(self, file_id: int, stamp: int, digests: bytes) -> None:
        if self._folder and len(digests) <= _MAX_DIGESTS_BYTES:
            check = zlib.crc32(digests, stamp ^ stamp >> 32)
            self._unwritten.append((file_id, stamp, self._week, check, digests))
            if len(self._unwritten) >= _ROWS_PER_WRITE:
                self._write()

    def forget(self, file_id: int) -> None:
        if self._folder and os.path.exists(self._folder):
            self.remember(file_id, 0, b"")

    def close(self) -> None:
        self._write()
        self._give_up()

    def _rows(self, file_ids: Sequence[int]) -> list[tuple[int, int, int, int, bytes]]:
        # Merely looking makes no file.
        if not self._database and not (self._folder and os.path.exists(self._folder)):
            return []
        with self._opened() as database:
            if database:
                return database.execute(_QUERY % ",".join("?" * len(file_ids)), file_ids).fetchall()
        return []

    def _write(self) -> None:
        rows, self._unwritten = self._unwritten, []
        if not rows:
            return
        with self._opened() as database:
            if database:
                with database:
                    database.executemany("REPLACE INTO files VALUES (?, ?, ?, ?, ?)", rows)
                    _prune(database)

    @contextmanager
    def _opened(self) -> Iterator["sqlite3.Connection | None"]:
        """An error within it is swallowed, and ends all use of the file."""
        try:
            import sqlite3
        except ImportError:
            yield None
            return
        for _ in range(2):
            try:
                self._connect()
                break
            except (OSError, sqlite3.Error, UnicodeError) as error:
                self._recover(error)
        try:
            yield self._database
        except (sqlite3.Error, UnicodeError, MemoryError) as error:
            self._recover(error)
            self._give_up()

    def _connect(self) -> None:
        import sqlite3

        if self._folder and not self._database:
            self._path = _prepare(self._folder)
            self._database = sqlite3.connect(self._path, _BUSY_S, isolation_level="IMMEDIATE")
            self._database.text_factory = bytes
            self._database.execute("PRAGMA synchronous = OFF")
            self._database.execute(_SCHEMA)

    def _recover(self, error: Exception) -> None:
        """A damaged file is removed, to be made anew. Any other is left alone for this transfer."""
        folder, name = self._folder, getattr(error, "sqlite_errorname", "")
        self._give_up()
        if isinstance(error, UnicodeError) or name.startswith(
            (
                "SQLITE_CORRUPT",
                "SQLITE_NOTADB",
                "SQLITE_ERROR",
                "SQLITE_READONLY",
                "SQLITE_MISMATCH",
            )
        ):
            with suppress(OSError):
                os.unlink(self._path)
                self._folder = folder

    def _give_up(self) -> None:
        database, self._database, self._folder = self._database, None, None
        if database:
            database.close()


def _prune(database: "sqlite3.Connection") -> None:
    pages, free_pages, page_bytes = (
        database.execute(f"PRAGMA {name}").fetchone()[0]
        for name in ("page_count", "freelist_count", "page_size")
    )
    if (pages - free_pages) * page_bytes > MAX_BYTES:
        oldest = "SELECT id FROM files ORDER BY week LIMIT (SELECT count(*) / 4 + 1 FROM files)"
        database.execute(f"DELETE FROM files WHERE id IN ({oldest})")
