"""Sends paths, or a pipe."""

import secrets
import socket
import time
from collections.abc import Sequence
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

from udpnc.coding.scheduler import Tally
from udpnc.coding.solvers import SOLVERS, Solver, exact
from udpnc.content.manifest import Manifest
from udpnc.content.scan import scan
from udpnc.content.source import FileSource, PipeSource, manifest_frames
from udpnc.content.wants import max_answer_bytes
from udpnc.errors import ContentError
from udpnc.net.lanes import GroupLanes, Lanes, UnicastLanes
from udpnc.protocol.member import Member
from udpnc.protocol.sender import Sender
from udpnc.protocol.settings import SenderSettings
from udpnc.transfer.advice import nobody_answered
from udpnc.transfer.driver import Driver
from udpnc.transfer.feeding import Feeder
from udpnc.transfer.keys import seal_sender
from udpnc.transfer.notices import announce, explain_mismatch, log, title
from udpnc.transfer.options import SendOptions
from udpnc.transfer.results import ReceiverSummary, SendResult
from udpnc.transfer.stopwatch import Stopwatch
from udpnc.transfer.worker import Worker

# Set packing is NP-hard, and receivers give up on a sender that thinks for long. This is some
# 50 ms a slot; the result says how often it was reached.
_EXACT_SAFETY_RECURSIONS = 10_000
# A socket that stays full cannot hold up the exit.
_GOODBYE_LIMIT_S = 1.0


def _network_solver(name: str) -> Solver | None:
    solver = None if name == "auto" else SOLVERS[name]
    return partial(exact, safety_recursions=_EXACT_SAFETY_RECURSIONS) if solver is exact else solver


def _summary(member: Member) -> ReceiverSummary:
    loss = member.erased_slots / member.slots if member.slots else 0.0
    return ReceiverSummary(
        member.join.name,
        member.peer.host,
        member.status.value,
        member.reason,
        loss,
        member.decoding_delay,
    )


class Sending:
    """Await `run` once. `result` can be read at any time, also after `run` was cancelled."""

    def __init__(self, source: Path | Sequence[Path] | int, options: SendOptions) -> None:
        """A number is a descriptor, to be read to its end as a pipe."""
        self._source = [source] if isinstance(source, Path) else source
        self._options = options
        self._manifest: Manifest | None = None
        self._sender: Sender | None = None
        self._lanes: Lanes | None = None
        self._feeder: Feeder | None = None
        self._stopwatch = Stopwatch()

    async def run(self) -> SendResult:
        """Raises `UdpncError` if it cannot begin. What goes wrong later is in the result."""
        network = self._options.network
        async with AsyncExitStack() as stack:
            worker = Worker()
            stack.push_async_callback(worker.finish)
            stack.callback(self._stopwatch.stop)
            lanes_type = UnicastLanes if network.hosts else GroupLanes
            self._lanes = lanes = await worker.start(partial(lanes_type, network))
            stack.callback(lanes.close)
            source = await worker.start(self._open_source)
            frames = await worker.start(partial(manifest_frames, source.manifest))
            self._manifest = source.manifest
            self._sender = sender = Sender(self._settings(source), time.monotonic())
            endpoint, sign = seal_sender(sender, self._options.key)
            driver = Driver(endpoint, lanes, partial(announce, sender.events, to_sender=True))
            stack.callback(driver.close)
            self._feeder = Feeder(source, frames, sender, driver, worker, sign)
            log.info("Waiting for receivers on %s, port %d", lanes, network.port)
            try:
                await driver.until(lambda: sender.broadcast or sender.closing)
                if sender.broadcast:
                    self._stopwatch.start()
                    self._check_priorities(sender)
                    await self._feeder.run()
            except ContentError as error:
                sender.abort(str(error), time.monotonic())
            finally:
                self._stopwatch.stop()
                sender.abort("it was interrupted", time.monotonic())
                await driver.until(lambda: sender.closed, _GOODBYE_LIMIT_S)
        return self.result()

    def result(self) -> SendResult:
        sender, manifest, feeder = self._sender, self._manifest, self._feeder
        receivers = [_summary(member) for member in sender.members] if sender else []
        absent = sender.roster.absent_names if sender else self._options.expected_names
        uncounted = (self._expected_receivers or 0) - len(receivers)
        if uncounted > 0 and not absent and self._lanes and self._options.network.hosts:
            called = [each[0] for lane in self._lanes.all for each in lane.destinations]
            silent = sorted(set(called) - {each.address for each in receivers})
            # A host may have answered from another of its addresses; then only the count is sure.
            absent = silent if len(silent) == uncounted else []
        receivers += [
            ReceiverSummary(name, "", "missing", "it never joined", 0, 0) for name in absent
        ]
        tally = sender.tally if sender else Tally()
        read_bytes = feeder.read_bytes if feeder else 0
        is_pipe = bool(manifest and manifest.is_pipe)
        return SendResult(
            name=title(manifest) if manifest else "",
            files=manifest.file_count if manifest else 0,
            size_bytes=read_bytes if is_pipe or not manifest else manifest.size_bytes,
            sent_bytes=self.progress()[0],
            receivers=receivers,
            missing_receivers=max(len(absent), uncounted),
            datagrams=tally.slots,
            packets=tally.fresh_slots,
            coded_datagrams=tally.coded_slots,
            saved_datagrams=tally.saved_slots,
            ignored_datagrams=sender.ignored_datagrams if sender else 0,
            searches_cut_short=tally.searches_cut_short,
            seconds=self._stopwatch.seconds,
            error=self._error(),
        )

    def progress(self) -> tuple[int, int | None]:
        """The content sent so far, and what that will be at the end of this pass, if known."""
        feeder, broadcast = self._feeder, self._sender and self._sender.broadcast
        if not feeder or not broadcast:
            return 0, None
        sent_bytes = max(0, feeder.read_bytes - broadcast.outbound.unsent_bytes)
        return sent_bytes, feeder.planned_bytes

    @property
    def _expected_receivers(self) -> int | None:
        lanes, options = self._lanes, self._options
        if options.network.hosts and lanes and not (options.receivers or options.expected_names):
            return sum(len(lane.destinations) for lane in lanes.all)
        return options.receivers

    def _open_source(self) -> FileSource | PipeSource:
        options = self._options
        if isinstance(self._source, int):
            return PipeSource(self._source, options.compress)
        found = scan(self._source, options.exclude, lambda: self._stopwatch.stopped)
        for path in found.skipped:
            log.warning("Skipping %s, which is not a file, folder or symlink", path)
        return FileSource(found, options.compress)

    def _settings(self, source: FileSource | PipeSource) -> SenderSettings:
        options = self._options
        return SenderSettings(
            session=secrets.randbits(32),
            name=socket.gethostname(),
            expected_receivers=self._expected_receivers,
            expected_names=options.expected_names,
            replayable=isinstance(source, FileSource),
            max_note_bytes=max_answer_bytes(source.manifest.chunk_count),
            slow=options.slow,
            wait_s=options.wait_s,
            timeout_s=options.timeout_s,
            max_bits_per_s=options.max_bits_per_s,
            lockstep=options.lockstep,
            solver=_network_solver(options.solver),
            weights=options.weights,
            priorities={name.casefold(): value for name, value in options.priorities.items()},
        )

    def _check_priorities(self, sender: Sender) -> None:
        joined = {member.join.name.casefold() for member in sender.members}
        for name in self._options.priorities:
            if name.casefold() not in joined:
                log.warning("%s has a priority, but no receiver of that name has joined", name)

    def _error(self) -> str | None:
        if not self._sender or not self._lanes:
            return None
        if self._sender.gave_up_waiting and (mismatch := self._sender.mismatches.latest):
            return f"{self._sender.failure}; {explain_mismatch(mismatch, to_sender=True)}"
        if self._sender.gave_up_waiting:
            return f"{self._sender.failure}; {nobody_answered(self._lanes, self._options.network)}"
        return self._sender.failure
