"""Tells when a folder in use has something new to send, leaving out what is still being written."""

import math
import os
import stat
import time
from collections import deque
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from udpnc.content.files import file_id_of, stamp_of
from udpnc.content.format.entries import NO_PARENT, EntryKind
from udpnc.content.selection import Selection
from udpnc.content.source.changes import Changes
from udpnc.content.source.links import warn_of_links
from udpnc.content.source.opening import unreadable
from udpnc.content.source.relisting import Relisting
from udpnc.content.source.scan import Scan
from udpnc.content.source.sightings import Sightings
from udpnc.content.source.writers import Writers
from udpnc.content.warnings import Warnings
from udpnc.errors import ContentError

# A file that has not settled in so many times the settling time is said to keep changing.
_RESTLESS_SETTLES = 3
# A folder from which files keep going is offered all the same, after so many settling times.
_PAUSED_SETTLES = 6
# For what inotify misses, all is listed this often; but in no more than this share of the time.
_FULL_LOOK_GAP_S, _FULL_LOOK_SHARE = 10.0, 0.005
# Beyond so many changed names, listing everything is as quick.
_MAX_CHANGED_NAMES = 20_000
# So many files of a listing may show whether their file system grants leases.
_LEASE_TRIES = 64


class Watcher:
    """A file is ready once it has looked the same for `settle_s`. No clock of a file is trusted."""

    def __init__(
        self,
        folder: Path,
        selection: Selection,
        settle_s: float,
        clock_s: Callable[[], float] = time.monotonic,
    ) -> None:
        self.stuck: dict[bytes, str] = {}
        """What is withheld for longer than it takes to settle, and why."""
        self.withhold_from_s = math.inf
        """Files that changed at this time or later are withheld, settled or not."""
        self.next_look_s = math.inf
        """When something will have settled, if nothing happens until then."""
        self.pattern_warnings = Warnings()
        """Filled by the first look that succeeds."""
        self._path = os.fsencode(folder)
        self.changes = Changes(self._path)
        self._selection, self._settle_s, self._clock_s = selection, settle_s, clock_s
        self._seen: Sightings | None = None
        self._remarked: list[bytes] = []
        self._dead_links: dict[bytes, str] = {}
        self._suspects: list[int] = []
        self._damaged = deque[bytes]()
        self._writers, self._lease_tries = Writers(), 0
        self._root_id: int | None = None
        self._has_news = self._links_may_differ = self._has_warned_of_patterns = False
        self._pause_until_s: float | None = None
        self._latest_pause_end_s = self._full_look_s = -math.inf
        self._doubts_all = False

    def doubt_all(self) -> None:
        """The next look lists everything. This and `withhold_damaged` are for any thread."""
        self._doubts_all = True

    def withhold_damaged(self, paths: Iterable[bytes]) -> None:
        """From the next look until they change. The paths are as `Scan.path` gives them."""
        self._damaged.extend(paths)

    def look(self, stopped: Callable[[], bool] = lambda: False) -> tuple[Scan | None, bool]:
        """The folder as it is now, and whether hosts that have the last revision need this one.

        After the folder was swapped, or something went from it, there is nothing to offer until
        what came in its place has had time to settle. Receivers would otherwise delete first.
        """
        now_s, self.stuck, self.next_look_s = self._clock_s(), {}, math.inf
        try:
            seen = self._update(now_s, stopped)
        except BaseException:
            self.doubt_all()
            raise
        self._note_stuck(seen)
        # An unmounted disk looks like this, and receivers that delete would follow it.
        if not seen.found.manifest.file_count:
            raise self._emptied()
        found, is_news = seen.offer(self.withhold_from_s)
        self._has_news |= is_news
        since_s = seen.since_s[seen.is_settling & ~seen.is_open].min(initial=math.inf)
        self.next_look_s = now_s if self._suspects else float(since_s) + self._settle_s
        if self._pause_until_s is not None and now_s < self._pause_until_s:
            self.next_look_s = min(self.next_look_s, self._pause_until_s)
            return None, False
        is_news, self._has_news, self._pause_until_s = self._has_news, False, None
        if is_news and self._links_may_differ:
            self._links_may_differ = False
            warn_of_links(found)
        return found, is_news

    def _emptied(self) -> ContentError:
        self._seen, self._root_id, self._has_news = None, None, True
        return ContentError(f"{os.fsdecode(self._path)} has no files")

    def _update(self, now_s: float, stopped: Callable[[], bool]) -> Sightings:
        try:
            root_id = file_id_of(os.stat(self._path))
        except OSError as error:
            raise unreadable(self._path, error) from error
        if root_id != self._root_id:
            self.changes.is_blind, self._doubts_all = False, True
        unnoticed = self._check_files(self._seen, now_s, stopped) if self._seen else set()
        changed = self.changes.take()
        if changed is not None:
            changed |= unnoticed
        if (
            self._seen
            and changed is not None
            and not self._doubts_all
            and now_s < self._full_look_s
        ):
            if not changed:
                return self._seen
            if len(changed) + len(self._remarked) <= _MAX_CHANGED_NAMES:
                return self._list(stopped, changed.union(self._remarked))
        self._doubts_all, started_s = False, time.thread_time()
        self.changes.start_over()
        seen = self._list(stopped, None)
        self.changes.drop_unused()
        gap_s = max(_FULL_LOOK_GAP_S, (time.thread_time() - started_s) / _FULL_LOOK_SHARE)
        self._full_look_s = now_s + gap_s
        return seen

    def _list(self, stopped: Callable[[], bool], changed: set[bytes] | None) -> Sightings:
        earlier, self._lease_tries = self._seen, 0
        walk = Relisting(self._path, self._selection, stopped, self._is_readable, self.changes)
        if earlier and changed:
            walk.reuse(earlier.found, changed)
        walk.run()
        if walk.has_followed:
            self.changes.give_up("what its symlinks lead to cannot be watched")
        if not walk.listing:
            raise self._emptied()
        found, numbers = walk.result(earlier.found if earlier else None)
        if walk.filter and not self._has_warned_of_patterns and found.manifest.file_count:
            walk.filter.warn(self.pattern_warnings)
            self._has_warned_of_patterns = True
        # Not the time at which the look began, since a long one would shorten the settling.
        seen = Sightings(found, now_s := self._clock_s())
        has_lost = earlier is not None and seen.inherit(earlier, numbers)
        self._suspects = (
            seen.other_names_of_changed(earlier, numbers) if earlier and changed else []
        )
        self._links_may_differ |= has_lost or not seen.is_current[~seen.is_file].all()
        root_id = found.roots[0].file_id
        if root_id != self._root_id or (has_lost and self._pause_until_s is None):
            self._latest_pause_end_s = now_s + _PAUSED_SETTLES * self._settle_s
        if root_id != self._root_id or has_lost:
            self._pause_until_s = min(now_s + self._settle_s, self._latest_pause_end_s)
        self._has_news |= has_lost
        self._seen, self._root_id = seen, root_id
        self._remarked, self._dead_links = walk.remarked, walk.dead_links
        return seen

    def _is_readable(self, path: bytes, status: os.stat_result) -> bool:
        is_file, is_folder = stat.S_ISREG(status.st_mode), stat.S_ISDIR(status.st_mode)
        if is_file and self._lease_tries < _LEASE_TRIES:
            self._lease_tries += 1
            self._writers.learn_from(path, status.st_dev)
        return not (is_file or is_folder) or os.access(path, os.R_OK | os.X_OK * is_folder)

    def _check_files(
        self, seen: Sightings, now_s: float, stopped: Callable[[], bool]
    ) -> set[bytes]:
        """Marks what is damaged and what has settled. Returns what turns out to have changed."""
        while self._damaged:
            if (number := _number_of(seen.found, self._damaged.popleft())) is not None:
                seen.is_damaged[number] = seen.is_file[number]
        self._writers.forget_processes()
        is_due = seen.is_settling & (seen.since_s + self._settle_s <= now_s)
        is_checked, changed, found = is_due.copy(), set(), seen.found
        is_checked[self._suspects], self._suspects = True, []
        for number in np.flatnonzero(is_checked).data:
            if stopped():
                break
            path = found.path(number)
            try:
                status = os.stat(path, follow_symlinks=found.follows_links)
            except OSError:
                status = None
            if not status or stamp_of(status) != found.stamps[number]:
                changed.add(b"/".join(found.locate(number)[1]))
            elif is_due[number]:
                path = os.path.realpath(path) if found.follows_links else path
                is_open = self._writers.has_writer(path, status.st_dev)
                seen.is_settling[number] = seen.is_open[number] = is_open
        return changed

    def _note_stuck(self, seen: Sightings) -> None:
        restless_s = _RESTLESS_SETTLES * self._settle_s
        reasons = {
            "this user may not read": seen.kinds == EntryKind.WITHHELD,
            "keeps changing": seen.is_settling
            & (seen.since_s >= seen.unready_since_s + restless_s),
            "a program has open for writing": seen.is_open,
            "is damaged: its content has changed, and its times have not": seen.is_damaged,
        }
        for reason, is_stuck in reasons.items():
            self.stuck |= dict.fromkeys(map(seen.found.path, np.flatnonzero(is_stuck).data), reason)
        self.stuck |= self._dead_links


def _number_of(found: Scan, path: bytes) -> int | None:
    root = found.roots[0]
    number: int | None = NO_PARENT if root.is_contents else root.first_entry
    if not path.startswith(prefix := root.path.rstrip(b"/") + b"/"):
        return None
    for name in path.removeprefix(prefix).split(b"/"):
        number = None if number is None else found.manifest.find(number, name)
    return number
