"""The frames of a sync, answers to the sender, and the cache. A finished copy must be right."""

import os
import random
import tempfile
import zlib
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import numpy as np

from checks.fuzz import piece, pieces
from checks.fuzz.manifests import SCRATCH
from checks.store.cases import Node
from checks.store.sender import Sender, joined
from udpnc.content.cache.database import DigestCache
from udpnc.content.format.frames import Frame, FrameKind
from udpnc.content.format.ranges import pack_edges
from udpnc.content.format.wants import Wants, pack_answer, unpack_answer
from udpnc.content.source.passes import Pass
from udpnc.content.store.folder import FolderStore
from udpnc.content.store.sink import Sink
from udpnc.errors import ContentError

OLD = random.Random(0).randbytes(9000)
FILES = {"edited": b"new" + OLD, "same": OLD[:50], "twin": b"new" + OLD}
SENDER = Sender({name: Node("file", data, 0o644) for name, data in FILES.items()})
CHUNK_COUNT = SENDER.manifest.chunk_count
PASS, PIECES, PATCH, COPIES, ANSWER, RANGES_ANSWER, CACHE, RAW_PATCH = range(8)


def edges_of(body: bytes) -> np.ndarray:
    """Pairs of bytes are the steps, which spares the fuzzer the compression."""
    return np.cumsum(np.frombuffer(body[: len(body) // 4 * 4], ">u2").astype(np.int64))


def pieces_frame(kind: FrameKind, body: bytes) -> Frame:
    edges = edges_of(body[1:65])
    digests = body[65:].ljust(4 * len(edges), b"\0")[: 4 * len(edges)]
    return Frame(kind, 1 << sum(body[:1]) % 24, 0, pack_edges([edges]) + digests)


def patch_frame(body: bytes) -> Frame:
    """Each term is one range, as long as the data."""
    count = sum(body[:1]) % 4 + 1
    data, starts = body[1 + 2 * count :], body[1 : 1 + 2 * count].ljust(2 * count, b"\0")
    terms = [
        np.array([start, start + len(data)]) for start in np.frombuffer(starts, ">u2").tolist()
    ]
    return Frame(FrameKind.PATCH, 0, 0, pack_edges(terms) + data)


def sweep(answer: bytes | None) -> list[memoryview]:
    wants = answer and unpack_answer(answer, CHUNK_COUNT)[1]
    if not wants:
        return []
    other = Wants(~wants.lacking, wants.lacking & ~wants.lacking, FrameKind.PATCH)
    return [joined(step.frame) for step in Pass(SENDER, {0: wants, 1: other}).next_steps(1 << 20)]


def damage_cache(folder: Path, body: bytes) -> None:
    rows = {number: bytes([number]) * 32 for number in range(1, 9)}
    with closing(DigestCache(folder)) as cache:
        for number, digests in rows.items():
            cache.remember(number, number, digests)
    for path in folder.glob("*.sqlite"):
        with path.open("r+b") as file:
            for at in range(0, len(body) - 2, 3):
                os.pwrite(
                    file.fileno(), body[at + 2 : at + 3], int.from_bytes(body[at : at + 2]) % 8192
                )
    with closing(DigestCache(folder)) as cache:
        for number, found in zip(rows, cache.recall(list(rows), list(rows)), strict=True):
            assert found in (None, rows[number])
        cache.remember(9, 9, bytes(32))


def run(data: bytes) -> None:
    with tempfile.TemporaryDirectory(dir=SCRATCH) as scratch:
        (folder := Path(scratch, "folder")).mkdir()
        (folder / "edited").write_bytes(OLD)
        (folder / "same").write_bytes(FILES["same"])
        with closing(Sink(partial(FolderStore, folder))) as sink, suppress(ContentError):
            for frame in (joined(Frame(FrameKind.OFFER, 0).pack()), SENDER.listing):
                sink.feed(frame)
            sink.feed(SENDER.all_digests[0])
            for selector, body in list(pieces(data))[:12]:
                for frame in frames_for(selector, body, sink, Path(scratch, "cache")):
                    if not sink.complete:
                        sink.feed(frame)
        assert sorted(os.listdir(folder))[-2:] in (["edited", "same"], ["same", "twin"])
        for name, content in FILES.items() if sink.complete else ():
            assert (folder / name).read_bytes() == content


def frames_for(selector: int, body: bytes, sink: Sink, cache: Path) -> list[memoryview]:
    choice, variant = selector & 7, selector >> 3
    if choice == CACHE:
        damage_cache(cache, body)
        return []
    if choice == PASS:
        return [] if sink.complete else sweep(sink.feed(joined(Frame(FrameKind.ASK, 1).pack())))
    if choice == ANSWER:
        return sweep(body)
    if choice == RANGES_ANSWER:
        bitmaps = zlib.compress(body[:2].ljust(2, b"\0"))
        ranges = bytes([FrameKind.LARGE_PIECES + variant % 3]) + pack_edges([edges_of(body[2:])])
        return sweep(bytes(8) + b"\1" + bitmaps + ranges)
    if choice == PIECES:
        frame = pieces_frame(FrameKind(FrameKind.LARGE_PIECES + variant % 2), body)
    elif choice == COPIES:
        # Its data would be the sender's word, and so right by definition.
        frame = Frame(FrameKind.COPIES, variant, 0, body[:22])
    else:
        frame = (
            patch_frame(body) if choice == PATCH else Frame(FrameKind.PATCH, 0, 0, body, variant)
        )
    return [joined(frame.pack())]


def seeds() -> list[bytes]:
    passes = piece(PASS, b"")
    return [
        passes * 4,
        passes + piece(PIECES, b"\x10\0\0\x23\x2b") + passes * 3,
        passes * 2 + piece(PATCH, b"\1\0\0\x23\x2bwrong") + passes * 3,
        piece(COPIES | 2 << 3, b"\0\1\0\1\0\0\0\0\0\0") + passes * 4,
        piece(ANSWER, pack_answer(1, Wants.everything(CHUNK_COUNT, can_sync=True))),
        piece(RANGES_ANSWER | 2 << 3, b"\0\0\0\5\1\0\xff\0\xff\xff"),
        piece(CACHE, b"\x1f\xf0\1\0\x10\2"),
        piece(RAW_PATCH, patch_frame(b"\0\0\0new").body),
    ]
