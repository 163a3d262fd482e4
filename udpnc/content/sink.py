"""Turns a stream of frames back into a file."""

from pathlib import Path

from udpnc.content.frames import CHUNK_BYTES, FrameKind, FrameParser, Piece, damaged
from udpnc.content.manifest import Manifest
from udpnc.content.partial import PartialFile


class FileSink:
    def __init__(self, folder: Path) -> None:
        self.manifest: Manifest | None = None
        self.stored_bytes = 0
        self.path: Path | None = None
        """Set once the file is whole, verified and synced."""
        self._partial = PartialFile(folder)
        self._parser = FrameParser()
        self._manifest_bytes = bytearray()

    def close(self) -> None:
        self._partial.close()

    def feed(self, data: memoryview) -> None:
        for piece in self._parser.feed(data):
            if self.manifest is None:
                self._take_manifest(piece)
            elif piece.kind is FrameKind.CHUNK:
                self._take_chunk(piece, self.manifest)
            elif piece.kind is not FrameKind.END:
                raise damaged("a second manifest")
            elif piece.last:
                if self.stored_bytes != self.manifest.size_bytes:
                    raise damaged("it ends before the file does")
                self.path = self._partial.commit(self.manifest)
                return

    def _take_manifest(self, piece: Piece) -> None:
        if piece.kind is not FrameKind.MANIFEST:
            raise damaged("it does not start with a manifest")
        self._manifest_bytes += piece.data
        if piece.last:
            manifest = Manifest.unpack(bytes(self._manifest_bytes))
            self._partial.check_room(manifest)
            self.manifest = manifest

    def _take_chunk(self, piece: Piece, manifest: Manifest) -> None:
        in_place = piece.number * CHUNK_BYTES + piece.offset == self.stored_bytes
        if not in_place or self.stored_bytes + len(piece.data) > manifest.size_bytes:
            raise damaged(f"chunk {piece.number} is out of place")
        self._partial.append(piece.data)
        self.stored_bytes += len(piece.data)
