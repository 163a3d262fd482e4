"""Turns the stream of frames back into data, and answers the sender's questions."""

import io
from collections.abc import Callable
from typing import Protocol

from udpnc.content.format.changes import ChangeList
from udpnc.content.format.encoding import decoded_body
from udpnc.content.format.entries import declared_entry_count
from udpnc.content.format.frames import (
    CHUNK_BYTES,
    DIGEST_BYTES,
    Buffer,
    Frame,
    FrameKind,
    FrameParser,
    Verifier,
    damaged,
)
from udpnc.content.format.manifest import (
    MAX_MANIFEST_BYTES,
    Chunk,
    Manifest,
    check_entry_count,
    too_large,
)
from udpnc.content.format.sync_frames import Offer, read_copies
from udpnc.content.format.wants import Wants, pack_answer
from udpnc.content.store.terms import Terms

_NO_TERMS = Terms()


class Store(Protocol):
    """Where the chunks of one manifest go."""

    wants: Wants
    """Kept up by the store as it takes chunks."""
    changes: ChangeList | None
    """After `commit`, if they were asked for."""

    @property
    def is_whole(self) -> bool: ...

    @property
    def stored_bytes(self) -> int: ...

    @property
    def reused_bytes(self) -> int: ...

    def begin(self, terms: Terms) -> None:
        """Before any chunk; and again if the sender repeats its offer."""

    def write(self, chunk: Chunk, data: Buffer, digest: bytes | None) -> None:
        """The digest is that of the data, if it is known already."""

    def copy(self, chunk: Chunk, original: int) -> None:
        """It has the content of that chunk. If that is not to be had, it stays lacking."""

    def check(self, first: int, digests: Buffer) -> None:
        """Settle the doubtful chunks: each is held if it has its digest, and lacking otherwise."""

    def take_for_sync(self, frame: Frame) -> None:
        """Pieces, or a patch."""

    def answer(self) -> Wants:
        """It first reuses what it can, which may make it whole."""

    def abandon(self) -> None:
        """From any thread: a long search need not be finished."""

    def commit(self) -> None: ...

    def close(self) -> None: ...


class Sink:
    def __init__(
        self,
        open_store: Callable[[Manifest], Store],
        terms: Terms = _NO_TERMS,
    ) -> None:
        self.manifest: Manifest | None = None
        self.store: Store | None = None
        self.complete = False
        """Everything is verified, synced and in its place."""
        self._open_store = open_store
        self.terms = terms
        self._pipe_chunks = 0
        self.restart()

    def restart(self, verify: Verifier | None = None) -> None:
        """The stream goes on at the start of some frame, after a gap."""
        self._parser = FrameParser(verify)
        self._manifest_data, self._manifest_parts = io.BytesIO(), 0

    def close(self) -> None:
        if self.store:
            self.store.close()

    def feed(self, data: memoryview) -> bytes | None:
        """Returns the answer to the latest question in it, if there was one."""
        answer = None
        for frame in self._parser.feed(data):
            if frame.kind is FrameKind.MESSAGE:
                raise damaged("a message came among files")
            if frame.kind is FrameKind.ASK:
                answer = pack_answer(frame.number, self._wants())
            elif frame.kind is FrameKind.OFFER:
                self._take_offer(frame)
            elif self.manifest and self.store:
                self._take(frame, self.manifest, self.store)
            elif frame.kind is FrameKind.MANIFEST:
                self._take_manifest_part(frame)
            if self.complete:
                return None
        return answer

    def _wants(self) -> Wants | None:
        if not (self.manifest and self.store):
            return None
        wants = self.store.answer()
        self._commit_if_whole(self.manifest, self.store)
        return wants

    def _take_offer(self, frame: Frame) -> None:
        offer = Offer(frame.number & sum(Offer))
        # What it was taken for once, it stays.
        if self.store and (Offer.DRY_RUN in offer) != self.terms.has(Offer.DRY_RUN):
            raise damaged("the sender has changed its offer")
        self.terms = self.terms._replace(offer=offer, exclusions=bytes(frame.body))
        if self.store:
            self.store.begin(self.terms)

    def _take_manifest_part(self, frame: Frame) -> None:
        if frame.item_count * CHUNK_BYTES > MAX_MANIFEST_BYTES:
            raise too_large("bytes of names", frame.item_count * CHUNK_BYTES, MAX_MANIFEST_BYTES)
        # One who joins in the middle of the manifest waits for it to come again.
        if frame.number != self._manifest_parts:
            return
        part = decoded_body(frame)
        if not frame.number:
            check_entry_count(declared_entry_count(part))
        self._manifest_data.write(part)
        self._manifest_parts += 1
        if self._manifest_parts >= frame.item_count:
            manifest = Manifest.unpack(self._manifest_data.getvalue())
            self._manifest_data, self._manifest_parts = io.BytesIO(), 0
            self.manifest, self.store = manifest, self._open_store(manifest)
            self.store.begin(self.terms)
            self._commit_if_whole(manifest, self.store)

    def _take(self, frame: Frame, manifest: Manifest, store: Store) -> None:
        if frame.kind is FrameKind.MANIFEST:
            return
        if manifest.is_pipe:
            self._take_from_pipe(frame, store)
            return
        if frame.kind is FrameKind.COPIES:
            numbers, originals, data = read_copies(frame, manifest.chunk_count)
            _write_chunks(manifest, numbers, store, data, None, originals)
        elif frame.kind > FrameKind.COPIES:
            store.take_for_sync(frame)
        else:
            _take_chunks(frame, manifest, store)
        self._commit_if_whole(manifest, store)

    def _take_from_pipe(self, frame: Frame, store: Store) -> None:
        if frame.number != self._pipe_chunks or frame.kind not in (FrameKind.DATA, FrameKind.END):
            raise damaged(f"chunk {self._pipe_chunks} of the pipe is missing")
        if frame.kind is FrameKind.END:
            self._commit(store)
        else:
            data = decoded_body(frame)
            chunk = Chunk(frame.number, 0, store.stored_bytes, len(data))
            store.write(chunk, data, None if frame.encoding else frame.body_digest)
            self._pipe_chunks += 1

    def _commit_if_whole(self, manifest: Manifest, store: Store) -> None:
        if not manifest.is_pipe and store.is_whole:
            self._commit(store)

    def _commit(self, store: Store) -> None:
        store.commit()
        self.complete = True


def _take_chunks(frame: Frame, manifest: Manifest, store: Store) -> None:
    numbers = range(frame.number, frame.number + frame.item_count)
    if frame.kind is FrameKind.END or numbers.stop > manifest.chunk_count:
        raise damaged(f"chunk {frame.number} is not in the manifest")
    span = slice(numbers.start, numbers.stop)
    if frame.kind is FrameKind.DIGESTS:
        if len(frame.body) != DIGEST_BYTES * len(numbers):
            raise damaged("a list of digests has the wrong length")
        if numbers:
            store.check(numbers.start, frame.body)
    elif store.wants.lacking[span].any() or store.wants.doubtful[span].any():
        digest = frame.body_digest if len(numbers) == 1 and not frame.encoding else None
        _write_chunks(manifest, numbers, store, decoded_body(frame), digest, {})


def _write_chunks(
    manifest: Manifest,
    numbers: range,
    store: Store,
    data: memoryview,
    digest: bytes | None,
    originals: dict[int, int],
) -> None:
    # Every chunk has at least a byte, which bounds the list.
    chunks = list(manifest.chunks(numbers[: len(data) + len(originals) + 1]))
    if sum(chunk.size_bytes for chunk in chunks if chunk.number not in originals) != len(data):
        raise damaged(f"chunk {numbers.start} has the wrong length")
    for chunk in chunks:
        is_wanted = store.wants.lacking[chunk.number] or store.wants.doubtful[chunk.number]
        if chunk.number in originals:
            if is_wanted:
                store.copy(chunk, originals[chunk.number])
            continue
        if is_wanted:
            store.write(chunk, data[: chunk.size_bytes], digest)
        data = data[chunk.size_bytes :]
