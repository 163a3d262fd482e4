"""Which version of the published folder each host is known to hold.

A *version* is a number that goes up with each revision. It stays the same across a restart if the
folder's listing does, so a host that is off meanwhile loses nothing of its standing. A host is
*current* from when it has confirmed the present version until it joins again. In between it is
silent, so the time at which it was last heard says nothing of whether it still runs.
"""

import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from blake3 import blake3

from udpnc.content.format.entries import COUNT, EntryKind
from udpnc.content.source.scan import Scan
from udpnc.daemon.status.state import checked
from udpnc.protocol.names import aliases_of
from udpnc.text.wording import natural_order

MAX_HOSTS = 4096
# This keeps the copies in between small.
_BATCH_ENTRIES = 1 << 14
# A host that nobody expects, and that has fallen behind, is taken to be gone after this long.
_FORGET_S = 30 * 24 * 3600


class Sighting(NamedTuple):
    """A member of a transfer."""

    name: str
    address: str
    receiver_id: int
    hardware_id: int
    status: str
    reason: str
    heard_at: float


@dataclass(eq=False)
class _Record:
    name: str
    address: str
    receiver_id: int
    hardware_id: int
    heard_at: float
    status: str = ""
    """Of its latest transfer."""
    reason: str = ""
    offered: int = 0
    """The version of that transfer."""
    version: int | None = None
    """The latest that it has confirmed."""
    since: float | None = None


@dataclass
class _Offered:
    version: int = 0
    listing: str = ""
    """The digest of what every transfer of this version had; empty if they differed."""


def listing_digest(found: Scan) -> str:
    """It changes when a file does, without any being read."""
    digest = blake3(COUNT.pack(len(entries := found.manifest.entries)))
    for first in range(0, len(entries), _BATCH_ENTRIES):
        some = entries.part(range(len(entries))[first : first + _BATCH_ENTRIES])
        # A folder's time moves with every temporary file in it.
        some.replace(some.column("kind") != EntryKind.FILE, modified_ns=0)
        digest.update(some.packed)
    digest.update(memoryview(found.stamps).cast("B"))
    return digest.hexdigest()


class Fleet:
    def __init__(self) -> None:
        self._offered = _Offered()
        self._revision = 0
        self._records: defaultdict[int, list[_Record]] = defaultdict(list)
        """By receiver id, which clones share."""

    def restore(self, stored: dict[str, Any]) -> None:
        """Raises `ValueError`, and then changes nothing."""
        if not isinstance(hosts := stored.get("hosts"), list):
            raise ValueError("hosts is damaged")
        records = [checked(_Record, each) for each in hosts[:MAX_HOSTS]]
        self._offered = checked(_Offered, stored)
        for record in records:
            self._records[record.receiver_id].append(record)
        self.end_transfer()

    def stored(self) -> dict[str, Any]:
        return vars(self._offered) | {"hosts": [dict(vars(each)) for each in self._all()]}

    def begin_offer(self, revision: int, listing: str) -> bool:
        """Whether that must be stored before anything is sent."""
        before = self._offered
        is_same = listing == before.listing
        if revision != self._revision and (self._revision or not is_same):
            self._offered = _Offered(before.version + 1, listing)
        elif not is_same:
            self._offered = _Offered(before.version)
        self._revision = revision
        return self._offered != before

    def version_of(self, revision: int) -> int | None:
        """None until it has been offered."""
        return self._offered.version if revision and revision == self._revision else None

    def note(self, sightings: Iterable[Sighting], expected: Sequence[str]) -> bool:
        """Of the latest offer. Whether more than the times has changed."""
        version, has_changed = self._offered.version, False
        # A host that was restarted is a member twice for a moment, and the later one counts.
        for record, seen in {self._record_of(each): each for each in sightings}.items():
            has_changed |= (record.status, record.offered) != (seen.status, version)
            record.name, record.address, record.heard_at = seen.name, seen.address, seen.heard_at
            record.status, record.reason, record.offered = seen.status, seen.reason, version
            if seen.status == "ok" and record.version != version:
                record.version, record.since = version, seen.heard_at
        if has_changed:
            self._forget_some(expected)
        return has_changed

    def end_transfer(self) -> None:
        for record in self._all():
            if record.status == "active":
                record.status = "aborted"

    def hosts(self, expected: Sequence[str], version: int | None) -> list[dict[str, Any]]:
        """As `udpnc status --json` lists them, given the version that is on offer."""
        answers = self._answers(expected)
        rows = [_row(name, record, version, True) for name, record in answers.items()]
        named, oldest = set(answers.values()), time.time() - _FORGET_S
        for record in self._all():
            is_recent = record.offered == self._offered.version
            if record not in named and (is_recent or (not expected and record.heard_at > oldest)):
                rows.append(_row(record.name, record, version, False))
        return sorted(rows, key=lambda row: natural_order(row["name"]))

    def _all(self) -> list[_Record]:
        return [record for records in self._records.values() for record in records]

    def _record_of(self, seen: Sighting) -> _Record:
        """Whatever may be a clone counts apart, or it would stand in for a host that is off."""
        records = self._records[seen.receiver_id]
        for record in records:
            if record.hardware_id == seen.hardware_id != 0 and record.address == seen.address:
                return record
        for record in records:
            if record.hardware_id and seen.hardware_id:
                # Machines behind NAT may share a card's address, and then take part at one time.
                is_moved = record.status != "active" and record.heard_at < seen.heard_at
                if record.hardware_id == seen.hardware_id and is_moved:
                    return record
            elif record.address == seen.address:
                return record
        records.append(_Record(*seen[:4], seen.heard_at))
        return records[-1]

    def _answers(self, expected: Sequence[str]) -> dict[str, _Record | None]:
        """By an exact name or address, or else by a name that only has or lacks a domain."""
        exact, alike = dict[str, _Record](), dict[str, _Record]()
        for record in sorted(self._all(), key=lambda each: each.heard_at):
            exact[record.name.casefold()] = exact[record.address] = record
            alike[record.name.casefold().partition(".")[0]] = record
        answers: dict[str, _Record | None] = {}
        for name in expected:
            matches = (exact.get(each.casefold()) for each in (name, *aliases_of(name)))
            answers[str(name)] = next(filter(None, matches), None)
        taken = set(answers.values())
        for name in [name for name, record in answers.items() if not record]:
            short, dot, _ = name.casefold().partition(".")
            found = (exact if dot else alike).get(short) if not short.isdigit() else None
            if found not in taken:
                answers[name] = found
                taken.add(found)
        return answers

    def _forget_some(self, expected: Sequence[str]) -> None:
        records = self._all()
        if len(records) > MAX_HOSTS:
            named = set(self._answers(expected).values())
            records.sort(key=lambda each: (each in named, each.heard_at))
            for record in records[:-MAX_HOSTS]:
                self._records[record.receiver_id].remove(record)
                if not self._records[record.receiver_id]:
                    del self._records[record.receiver_id]


def _row(name: str, record: _Record | None, version: int | None, expected: bool) -> dict[str, Any]:
    if not record:
        state = "missing"
    elif record.status == "active":
        state = "receiving"
    elif record.offered != version or record.status == "aborted":
        state = "behind"
    else:
        state = "current" if record.status == "ok" else "failed"
    return {
        "name": name,
        "current": state == "current",
        "state": state,
        "reason": record.reason if record else "",
        "expected": expected,
        "address": record and record.address,
        "version": record and record.version,
        "since": record and record.since,
        "last_heard": record and record.heard_at,
    }
