"""Any resume state. A transfer over it ends in a clear refusal, or in the right files."""

import os
import tempfile
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

from blake3 import blake3

from checks.fuzz import piece, pieces
from checks.fuzz.manifests import SCRATCH
from udpnc.content.format.entries import NO_PARENT, Entry, EntryKind
from udpnc.content.format.frames import Frame, FrameKind
from udpnc.content.format.manifest import Manifest
from udpnc.content.store.folder import FolderStore
from udpnc.content.store.sink import Sink
from udpnc.content.store.staging.folder import clear_old_staging, staged_name
from udpnc.errors import ContentError

# The second has blocks of zeros, which are not written where nothing was.
FILES = {b"a": b"twenty bytes of text", b"b": bytes(8192) + b"end", b"empty": b""}
MANIFEST = Manifest(
    [Entry(EntryKind.FILE, NO_PARENT, name, size_bytes=len(data)) for name, data in FILES.items()]
)
NAMES = [b"format", *map(staged_name, FILES)]
STAGING = f".udpnc-{blake3(b'/'.join(sorted(FILES))).hexdigest(8)}.partial"
MAKERS = ("file", "sparse", "symlink", "hard link", "folder", "fifo", "unreadable", "other name")


def plant(staging: Path, outside: Path, selector: int, body: bytes) -> None:
    path, maker = staging / os.fsdecode(NAMES[selector & 3]), MAKERS[selector >> 2 & 7]
    if os.path.lexists(path):
        return
    match maker:
        case "symlink":
            path.symlink_to(outside)
        case "hard link":
            path.hardlink_to(outside)
        case "folder":
            (path / "inner").mkdir(parents=True)
        case "fifo":
            os.mkfifo(path)
        case "other name":
            with suppress(OSError, ValueError):
                open(staging / os.fsdecode(body.replace(b"/", b"")), "x").close()
        case _:
            path.write_bytes(bytes(len(body) * 40) * (maker == "sparse") + body)
            path.chmod(0 if maker == "unreadable" else 0o600)


def run(data: bytes) -> None:
    with tempfile.TemporaryDirectory(dir=SCRATCH) as scratch:
        folder, outside = Path(scratch, "folder"), Path(scratch, "outside")
        (folder / STAGING).mkdir(parents=True)
        outside.touch()
        for selector, body in list(pieces(data))[:8]:
            plant(folder / STAGING, outside, selector, body)
        with closing(Sink(partial(FolderStore, folder))) as sink, suppress(ContentError):
            contents = [data for data in FILES.values() if data]
            digests = b"".join(blake3(each).digest() for each in contents)
            for frame in (
                Frame(FrameKind.MANIFEST, 0, 1, MANIFEST.pack()),
                Frame(FrameKind.DIGESTS, 0, len(contents), digests),
                Frame(FrameKind.DATA, 0, len(contents), b"".join(contents)),
            ):
                if not sink.complete:
                    sink.feed(memoryview(b"".join(frame.pack())))
            assert sink.complete
            for name, content in FILES.items():
                assert (folder / name.decode()).read_bytes() == content
        clear_old_staging(folder, -1)
        # udpnc makes no FIFO, and so deletes none.
        left = list((folder / STAGING).glob("*"))
        assert (folder / STAGING).exists() == bool(left)
        assert all(path.is_fifo() for path in left)
        assert outside.read_bytes() == b""


def seeds() -> list[bytes]:
    whole = piece(0, b"1\n") + piece(1, FILES[b"a"]) + piece(2, FILES[b"b"])
    return [whole, piece(0, b"2\n"), piece(1, b"twenty"), piece(2, b"x" * 9000)]
