"""A receiver's side of a sync, from coarse to fine.

Once every chunk has been checked in its own place, it asks for the large pieces of what it lacks,
and looks for them in its bases. It does the same with small pieces. The rest comes in patches.
"""

from bitarray import bitarray
from bitarray.util import zeros

from udpnc.content.format.frames import Frame, FrameKind
from udpnc.content.format.pieces import read_pieces
from udpnc.content.format.ranges import Ranges
from udpnc.content.format.sync_frames import read_patch
from udpnc.content.format.wants import Wants
from udpnc.content.store.reuse.assembly import Assembly
from udpnc.content.store.reuse.bases import Bases
from udpnc.content.store.reuse.destination import Destination
from udpnc.content.store.reuse.matching import PieceList
from udpnc.content.store.reuse.search import Search

# Less than a few datagrams is not worth a question.
_MIN_MISSING_BYTES = 4096
# Pieces make the sender read ahead, which must be able to save at least this share.
_WORTHWHILE_SHARE = 1 / 32
# With so much data and next to no large piece in common, small ones are first tried on a sample.
_UNRELATED_BYTES, _SAMPLE_BYTES = 64 << 20, 4 << 20


class Sync:
    def __init__(self, destination: Destination) -> None:
        self._held, self._size_bytes = destination.held, destination.tree.manifest.size_bytes
        self._assembly = Assembly(destination)
        self._bases = Bases(destination)
        self._search = Search(destination, self._bases)
        self._kind: FrameKind | None = None
        """What it has last asked for."""
        self._pieces = PieceList(Ranges())
        self._sample: Ranges | None = None
        self._unmatched = Ranges()
        """The parts of the bases that are still to be searched."""

    def close(self) -> None:
        self._bases.close()
        self._search.close()

    def take(self, frame: Frame) -> None:
        if frame.kind is FrameKind.PATCH:
            self._assembly.patch(*read_patch(frame, self._size_bytes))
        elif frame.kind is self._kind:
            self._pieces.add(read_pieces(frame, self._size_bytes), frame.number)

    def answer(self) -> Wants:
        held, nothing = self._held, zeros(len(self._held.told), "big")
        lacking = self._lacking()
        if self._kind is None:
            self._begin(self._assembly.missing_of(lacking))
        elif self._kind is not FrameKind.PATCH and not (lacking & ~held.told).any():
            missing = self._assembly.missing_of(lacking & self._assembly.buildable)
            if self._pieces.covers(missing):
                lacking = self._reuse(missing)
        buildable = self._assembly.buildable
        if self._kind is FrameKind.PATCH:
            missing = self._assembly.missing_of(lacking & buildable)
            return Wants(lacking & ~buildable, nothing, self._kind, missing)
        untold = lacking & ~held.told
        missing = self._assembly.missing_of(untold | lacking & buildable)
        return Wants(nothing, untold, self._kind, missing & (self._sample or missing))

    def _lacking(self) -> bitarray:
        """But for those that have the content of another, which comes only once."""
        waiting = self._assembly.fill_twins()
        return self._held.wants.lacking & ~waiting

    def _begin(self, missing: Ranges) -> None:
        self._kind = FrameKind.PATCH
        if missing.size_bytes < _MIN_MISSING_BYTES:
            return
        self._unmatched = self._search.likely(missing)
        least_bytes = _WORTHWHILE_SHARE * missing.size_bytes
        if (
            self._unmatched.size_bytes >= least_bytes
            or self._search.unchanged(missing).size_bytes >= least_bytes
        ):
            self._kind, self._pieces = FrameKind.LARGE_PIECES, PieceList(missing)

    def _reuse(self, asked: Ranges) -> bitarray:
        """Go on to the next step, and return what is then lacking."""
        is_large, sample, self._sample = self._kind is FrameKind.LARGE_PIECES, self._sample, None
        if sample:
            missing = self._match(self._unmatched.first(2 * _SAMPLE_BYTES), asked)[1]
            may_gain = asked.size_bytes - missing.size_bytes >= _WORTHWHILE_SHARE * _SAMPLE_BYTES
        else:
            self._unmatched, missing = self._match(self._unmatched, asked)
            if is_large and missing:
                unmatched, missing = self._match(self._search.unchanged(missing), missing)
                self._unmatched |= unmatched
            may_gain = (
                is_large and self._unmatched.size_bytes >= _WORTHWHILE_SHARE * missing.size_bytes
            )
        goes_on = may_gain and missing.size_bytes >= _MIN_MISSING_BYTES
        unrelated_bytes = max(_UNRELATED_BYTES, (1 - _WORTHWHILE_SHARE) * asked.size_bytes)
        if goes_on and is_large and missing.size_bytes > unrelated_bytes:
            self._sample = missing.first(_SAMPLE_BYTES)
        self._kind = FrameKind.SMALL_PIECES if goes_on else FrameKind.PATCH
        self._pieces = PieceList(self._sample or missing)
        self._bases.close()
        return self._lacking()

    def _match(self, within: Ranges, missing: Ranges) -> tuple[Ranges, Ranges]:
        """What is left of the bases, and of the missing ranges."""
        found, unmatched = self._pieces.find(self._bases, within, missing)
        self._assembly.put(found.parts(self._held.positions), is_reused=True)
        return unmatched, missing & self._assembly.missing_of(self._assembly.buildable)
