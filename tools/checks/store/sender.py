"""The sender's part. Its tree is not on a disk, where some of it could not be read."""

from array import array
from collections.abc import Iterable, Iterator
from types import SimpleNamespace

from bitarray.util import zeros

from checks.store.cases import Nodes
from udpnc.content.format.entries import NO_PARENT, Entry, EntryKind
from udpnc.content.format.frames import Buffer, Frame, FrameKind
from udpnc.content.format.manifest import Chunk, Manifest
from udpnc.content.format.ranges import Ranges
from udpnc.content.format.wants import Wants, unpack_answer
from udpnc.content.source.passes import Pass
from udpnc.content.source.reading import FileSource
from udpnc.content.store.sink import Sink

MAX_PASSES = 8


def joined(frame: list[Buffer]) -> memoryview:
    return memoryview(b"".join(frame))


def feed(frames: list[memoryview], sink: Sink) -> None:
    for frame in frames:
        if not sink.complete:
            sink.feed(frame)


class Sender(FileSource):
    def __init__(self, nodes: Nodes) -> None:
        numbers, entries = {"": NO_PARENT}, []
        for path, (kind, content, mode, modified_ns, _) in nodes.items():
            folder, _, name = path.rpartition("/")
            size, target = (len(content), b"") if kind == "file" else (0, content)
            fields = numbers[folder], name.encode(), mode, modified_ns, size, size, target
            numbers[path] = len(entries)
            entries.append(Entry(EntryKind[kind.upper()], *fields))
        manifest, unknown = Manifest(entries), array("q", [0]) * len(entries)
        scan = SimpleNamespace(
            manifest=manifest, stamps=unknown, file_ids=unknown, is_contents=False, exclusions=b""
        )
        super().__init__(scan, compress=False, checksum=False)
        self._contents = [node.content for node in nodes.values()]
        self.listing = joined(Frame(FrameKind.MANIFEST, 0, 1, manifest.pack()).pack())
        chunks = range(manifest.chunk_count)
        self.data = [joined(self.data_frame(chunks[each : each + 1])) for each in chunks]
        self.all_digests = [joined(self.digests_frame(chunks))] if chunks else []

    def sync(self, sink: Sink) -> None:
        sink.feed(joined(Frame(FrameKind.OFFER, 0).pack()))
        sink.feed(self.listing)
        for question in range(MAX_PASSES):
            answer = sink.complete or sink.feed(joined(Frame(FrameKind.ASK, question).pack()))
            if sink.complete:
                return
            wants = {0: unpack_answer(answer, self.manifest.chunk_count)[1]}
            if wants[0].is_settled:
                wants[1] = self._lacking_the_rest(wants[0])
            sweep = Pass(self, wants, may_defer=question < MAX_PASSES // 2)
            while not sink.complete and (steps := sweep.next_steps(1)):
                sink.feed(joined(steps[0].frame))
        raise AssertionError("the sync never ended")

    def _lacking_the_rest(self, wants: Wants) -> Wants:
        """Another receiver, so that the patches are XORs."""
        lacked = wants.ranges | self.positions.of_chunks(wants.lacking)
        nothing, everything = (
            zeros(len(wants.lacking), "big"),
            Ranges([0, self.manifest.size_bytes]),
        )
        return Wants(nothing, nothing, FrameKind.PATCH, everything - lacked)

    def _opened(self, chunks: Iterable[Chunk]) -> Iterator[tuple[Chunk, int]]:
        return ((chunk, -1) for chunk in chunks)

    def _read_part(self, part: Chunk, descriptor: int, buffer: memoryview) -> memoryview:
        data = buffer[: part.size_bytes]
        data[:] = self._contents[part.entry][part.offset : part.offset + part.size_bytes]
        return data
