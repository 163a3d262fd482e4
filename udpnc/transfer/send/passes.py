"""Writes files into the sender's stream, pass after pass, until nobody lacks anything.

A pass sends what any subscribed member wants, and ends with the question of what each lacks now.
Joining late, resuming, syncing and catching up are all just answers to that question.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Hashable
from functools import partial
from itertools import count

from udpnc.coding.solvers.problem import Solver
from udpnc.content.format.changes import is_change_list
from udpnc.content.format.frames import CHUNK_BYTES, Buffer, Frame, FrameKind, Signer
from udpnc.content.format.sync_frames import Offer
from udpnc.content.format.wants import Wants, unpack_answer
from udpnc.content.source.passes import Pass
from udpnc.content.source.reading import FileSource
from udpnc.errors import ContentError
from udpnc.protocol.sender.group.member import Member
from udpnc.protocol.sender.machine import Sender
from udpnc.protocol.sender.stream.writer import StreamWriter
from udpnc.transfer.runtime.disk_thread import DiskThread
from udpnc.transfer.runtime.driver import Driver
from udpnc.transfer.send.frames import EmptiedError, FrameWriter, next_stream

# A source that takes this long over a frame has fallen idle, and losses should not wait for it.
_IDLE_S = 0.05
# The source is read this far ahead of the wire. A latecomer can use none of that: its manifest
# goes in behind it.
_AHEAD_S = 0.1
_MAX_AHEAD_BYTES = 8 * CHUNK_BYTES
# Repeating the manifest for latecomers takes at most one part in this many of the stream.
_BYTES_PER_MANIFEST_BYTE = 20
# Once one member wants something, the others get this long to answer, or half as long again as
# it took. One pass can then serve all, and a member that is slow to answer holds nobody up.
_GRACE_S = 1.0
# To send a member's data without the others' costs about as long as this waits, up to here.
_MAX_CODING_GRACE_S = 10.0
# A member needs a pass each for the manifest, the digests, two sizes of pieces and the data.
_MAX_PASSES_PER_SUBSCRIPTION = 16
# Its data waits for others to go through theirs, but latecomers cannot put it off for ever.
_MAX_DEFERRALS = 4

# A member and its epoch.
_Subscriber = tuple[Member, int]


class PassWriter:
    def __init__(
        self,
        source: FileSource,
        manifest_frames: list[list[Buffer]],
        sender: Sender,
        driver: Driver,
        disk: DiskThread,
        sign: Signer | None,
        solver: Solver,
        offer: Offer,
    ) -> None:
        self.read_bytes = 0
        """Content that has gone into the stream, counting each pass."""
        self.planned_bytes: int | None = None
        """What `read_bytes` will be at the end of this pass."""
        self._source = source
        self._manifest_frames = manifest_frames
        self._manifest_bytes = sum(len(part) for frame in manifest_frames for part in frame)
        self._sender = sender
        self._driver = driver
        self._disk = disk
        self._sign = sign
        self._solver = solver
        self._offer = offer
        self._change_lists: dict[Member, bytes] = {}
        self._questions = count(1)
        self._have_manifest: set[Member] = set()
        self._passes: Counter[_Subscriber] = Counter()
        self._deferrals: Counter[Hashable] = Counter()
        self._answers: dict[bytes, tuple[int, Wants | None]] = {}
        """Those to the latest question, each read once however many members gave it."""

    async def run(self) -> None:
        """Until the sender closes."""
        sender = self._sender
        served: StreamWriter | None = None
        while stream := await next_stream(sender, self._driver, served):
            if served:
                self.read_bytes = max(0, self.read_bytes - served.unsent_bytes)
            self._stream = served = stream
            self._frames = FrameWriter(sender, served, self._driver, self._sign)
            self._told: set[_Subscriber] = set()
            self._told_at_position = 0
            try:
                await self._write_passes(self._source)
            except EmptiedError:
                self.planned_bytes = None

    def change_list_of(self, member: Member) -> bytes | None:
        """Of one that has ended well. It is its last request."""
        if (request := member.take_request()) and is_change_list(request):
            self._change_lists[member] = request
        return self._change_lists.get(member)

    def _subscribers(self) -> set[_Subscriber]:
        return {(member, member.epoch) for member in self._stream.subscribers.values()}

    async def _write_passes(self, source: FileSource) -> None:
        wants: dict[Hashable, Wants] = {}
        is_dry_run = Offer.DRY_RUN in self._offer
        if not is_dry_run and all(member.holds_nothing for member, _ in self._subscribers()):
            both = [Wants.everything(source.manifest.chunk_count, each) for each in (False, True)]
            wants = {each: both[each[0].can_sync] for each in self._subscribers()}
        while True:
            await self._tell_manifest()
            if wants:
                await self._sweep(wants)
            await self._tell_manifest()
            question, asked = next(self._questions), self._subscribers()
            await self._frames.write(Frame(FrameKind.ASK, question).pack())
            self._stream.await_members()
            wants = await self._collect_answers(question, asked)

    async def _sweep(self, wants: dict[Hashable, Wants]) -> None:
        settled = [subscriber for subscriber, each in wants.items() if each.is_settled]
        may_defer = all(self._deferrals[each] < _MAX_DEFERRALS for each in settled)
        sweep = await self._disk.start(partial(Pass, self._source, wants, may_defer, self._solver))
        self._deferrals.update(settled * sweep.defers)
        stream, read_before_bytes = self._stream, self.read_bytes
        changes, untold = -1, False
        while True:
            subscribers = None
            if changes != stream.changes:
                changes, untold, subscribers = stream.changes, True, self._subscribers()
            self.planned_bytes = read_before_bytes + sweep.size_bytes
            since_told_bytes = stream.position - self._told_at_position
            if untold and since_told_bytes > _BYTES_PER_MANIFEST_BYTE * self._manifest_bytes:
                untold = False
                await self._tell_manifest()
            # A trip to the disk thread costs as much as 100 datagrams, so fast links share one.
            trip_bytes = max(1, int(self._ahead_bytes / 2 / CHUNK_BYTES)) * CHUNK_BYTES
            job = self._disk.start(partial(sweep.next_steps, trip_bytes, subscribers))
            try:
                if not (await asyncio.wait([job], timeout=_IDLE_S))[0] and stream.pipelined:
                    stream.flush()
                    self._driver.wake()
                steps = await job
            finally:
                job.cancel()
            for frame, _, content_bytes in steps:
                await self._frames.write(frame)
                self.read_bytes += content_bytes
            if sweep.has_ended:
                self.planned_bytes = self.read_bytes
                return
            # Receivers can get to work on a long list, while the next is made.
            if not content_bytes and steps[-1].read_bytes > CHUNK_BYTES:
                stream.flush()
            await self._frames.until(lambda: stream.unsent_bytes <= self._ahead_bytes)

    @property
    def _ahead_bytes(self) -> float:
        bytes_per_s = self._stream.bytes_per_s
        return min(max(_AHEAD_S * bytes_per_s, CHUNK_BYTES), _MAX_AHEAD_BYTES)

    async def _tell_manifest(self) -> None:
        subscribers = self._subscribers()
        if any(member not in self._have_manifest for member, _ in subscribers - self._told):
            self._told = subscribers
            (first, *others), offer = self._manifest_frames, self._offer
            # A member that is subscribed just now must not miss what it has to act on.
            exclusions = self._source.exclusions
            if offer or exclusions or any(member.can_sync for member, _ in subscribers):
                await self._frames.write(Frame(FrameKind.OFFER, offer, 0, exclusions).pack(), first)
            else:
                await self._frames.write(first)
            for frame in others:
                await self._frames.write(frame)
            self._told_at_position = self._stream.position

    async def _collect_answers(
        self, question: int, asked: set[_Subscriber]
    ) -> dict[Hashable, Wants]:
        stream, sender = self._stream, self._sender
        wants: dict[Hashable, Wants] = {}
        answered: set[_Subscriber] = set()
        asked_s, deadline_s = time.monotonic(), None
        self._answers.clear()
        while True:
            subscribers, now_s = self._subscribers(), time.monotonic()
            answered |= {each for each in subscribers if self._read_answer(each, question, wants)}
            if answered and deadline_s is None:
                deadline_s = now_s + max(_GRACE_S, (now_s - asked_s) / 2, self._sending_s(wants))
            if (
                subscribers - asked
                or subscribers <= answered
                or (deadline_s and now_s >= deadline_s)
            ):
                return wants
            seen = (stream.changes, sender.request_count)
            await self._frames.until(
                lambda: (stream.changes, sender.request_count) != seen,  # noqa: B023
                deadline_s and deadline_s - now_s,
            )

    def _sending_s(self, wants: dict[Hashable, Wants]) -> float:
        size_bytes = max((each.ranges.size_bytes for each in wants.values()), default=0)
        return min(size_bytes / max(self._stream.bytes_per_s, 1), _MAX_CODING_GRACE_S)

    def _read_answer(
        self, subscriber: _Subscriber, question: int, wants: dict[Hashable, Wants]
    ) -> bool:
        member = subscriber[0]
        if (request := member.take_request()) is None:
            return False
        if is_change_list(request):
            self._change_lists[member] = request
            return False
        try:
            answer = self._answers.get(request)
            answered, wanted = answer or unpack_answer(request, self._source.manifest.chunk_count)
            if answered != question:
                return False
            self._answers[request] = answered, wanted
            self._passes[subscriber] += 1
            if self._passes[subscriber] > _MAX_PASSES_PER_SUBSCRIPTION:
                raise ContentError("it asks for data again and again")
        except ContentError as error:
            self._sender.drop(member, str(error))
            return False
        if wanted:
            wants[subscriber] = wanted
            self._have_manifest.add(member)
        else:
            self._told.discard(subscriber)
        return True
