"""What a publisher knows of each entry of its folder, in arrays by the entry's number."""

import numpy as np
from numpy.typing import NDArray

from udpnc.content.format.entries import EntryKind
from udpnc.content.source.relisting import NEW
from udpnc.content.source.scan import Scan


class Sightings:
    def __init__(self, found: Scan, now_s: float) -> None:
        self.found = found
        """As it is on the disk, settled or not."""
        self.kinds = found.manifest.kinds
        self.is_file = self.kinds == EntryKind.FILE
        self.since_s = np.full(len(self.kinds), now_s, np.float64)
        """When it was first seen as it is now."""
        self.unready_since_s = self.since_s.copy()
        self.is_settling = self.is_file.copy()
        self.is_open, self.is_damaged = np.zeros((2, len(self.kinds)), np.bool_)
        self.is_current = np.zeros(len(self.kinds), np.bool_)
        """It was offered at the last look, and is still the same."""
        self.was_offered = self.is_current.copy()
        """In any version, so that hosts may have it."""
        self._offer = found, np.ones(len(self.kinds), np.bool_)

    def inherit(self, earlier: "Sightings", numbers: NDArray[np.int32]) -> bool:
        """`numbers` are those that the entries had. Says if something that was offered has gone."""
        is_known = numbers != NEW
        numbers = numbers * is_known
        is_same = is_known & (earlier.stamps[numbers] == self.stamps)
        # A folder's time moves with every temporary file in it, which is no news.
        is_same &= earlier.kinds[numbers] == self.kinds
        before, after = earlier.found.manifest, self.found.manifest
        if before is not after:
            is_same &= before.modes[numbers] == after.modes
            for link in np.flatnonzero(is_same & (self.kinds == EntryKind.SYMLINK)).data:
                is_same[link] = after.entries[link].target == before.entries[numbers[link]].target
        is_restless = is_known & earlier.is_settling[numbers]
        np.copyto(self.unready_since_s, earlier.unready_since_s[numbers], where=is_restless)
        for name in ("since_s", "is_settling", "is_open", "is_damaged", "is_current"):
            np.copyto(getattr(self, name), getattr(earlier, name)[numbers], where=is_same)
        self.was_offered = is_known & earlier.was_offered[numbers]
        return bool(self.was_offered.sum() < earlier.was_offered.sum())

    def other_names_of_changed(self, earlier: "Sightings", numbers: NDArray[np.int32]) -> list[int]:
        """Files that seem the same, but share an inode with one that changed, came or went."""
        is_same = (numbers != NEW) & (earlier.stamps[numbers.clip(0)] == self.stamps)
        is_gone = earlier.is_file.copy()
        is_gone[numbers[is_same]] = False
        file_ids = np.frombuffer(self.found.file_ids, np.int64)
        gone_ids = np.frombuffer(earlier.found.file_ids, np.int64)[is_gone]
        changed_ids = np.concatenate([file_ids[self.is_file & ~is_same], gone_ids])
        return np.flatnonzero(is_same & self.is_file & np.isin(file_ids, changed_ids)).tolist()

    @property
    def stamps(self) -> NDArray[np.int64]:
        return np.frombuffer(self.found.stamps, np.int64)

    def offer(self, withhold_from_s: float) -> tuple[Scan, bool]:
        """What may be sent, and whether any of it is new since the last call."""
        is_late = self.since_s >= withhold_from_s
        is_offered = ~(self.is_file & (self.is_settling | self.is_damaged | is_late))
        if not np.array_equal(is_offered, self._offer[1]):
            self._offer = self._without(~is_offered), is_offered.copy()
        is_offered &= self.kinds != EntryKind.WITHHELD
        is_news = bool((is_offered & ~self.is_current).any())
        self.is_current = is_offered
        self.was_offered |= is_offered
        return self._offer[0], is_news

    def _without(self, is_withheld: NDArray[np.bool_]) -> Scan:
        if not is_withheld.any():
            return self.found
        stamps = self.found.stamps[:]
        np.frombuffer(stamps, np.int64)[is_withheld] = 0
        manifest = self.found.manifest.withholding(is_withheld)
        return self.found._replace(manifest=manifest, stamps=stamps)
