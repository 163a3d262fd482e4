"""One sender's life, whatever it is that it sends."""

import secrets
import socket
import time
from abc import ABC, abstractmethod
from contextlib import AsyncExitStack
from functools import partial
from typing import NamedTuple

from udpnc.coding.encoder.scheduler import Tally
from udpnc.coding.solvers.catalogue import SOLVERS, exact, greedy
from udpnc.coding.solvers.own import as_solver
from udpnc.coding.solvers.problem import Packing, Problem, Solver
from udpnc.content.format.frames import Signer
from udpnc.errors import ContentError, UsageError, reworded
from udpnc.net.hosts import look_up
from udpnc.net.sockets.sending import GroupSockets, UnicastSockets
from udpnc.net.sockets.sets import SocketSet
from udpnc.protocol.sender.group.member import Member, Status
from udpnc.protocol.sender.machine import Sender
from udpnc.protocol.sender.settings import SenderSettings
from udpnc.protocol.tuning import SlowPolicy
from udpnc.transfer.keys import read_one_key, seal_sender
from udpnc.transfer.options import SendOptions
from udpnc.transfer.results import Progress, ReceiverSummary, SendResult, Stopwatch
from udpnc.transfer.runtime.advice import nobody_answered
from udpnc.transfer.runtime.disk_thread import DiskThread
from udpnc.transfer.runtime.driver import Driver
from udpnc.transfer.runtime.notices import explain_mismatch, log
from udpnc.transfer.send.notices import announce

# Set packing is NP-hard, and receivers give up on a sender that thinks for long. This is some
# 50 ms a slot; the result says how often it was reached.
_EXACT_SAFETY_RECURSIONS = 10_000
# A socket that stays full cannot hold up the exit.
_GOODBYE_LIMIT_S = 1.0


class Load(NamedTuple):
    """What is being sent, and how far that is."""

    name: str = ""
    files: int = 0
    size_bytes: int = 0
    sent_bytes: int = 0
    planned_bytes: int | None = None
    """What will have been sent at the end of this pass."""


class Wait(NamedTuple):
    """A sender that has nobody to send to yet, or nobody any more."""

    left_s: float
    is_lingering: bool


class SendJob(ABC):
    """Await `run` once. `result` can be read at any time, also after `run` was cancelled."""

    def __init__(self, options: SendOptions) -> None:
        self._options = options
        self._sender: Sender | None = None
        self._sockets: SocketSet | None = None
        self._listed_addresses: list[str] = []
        self._stopwatch = Stopwatch()
        self._callers_error: Exception | None = None
        self._driver: Driver | None = None
        self._idle_s = 0.0
        self._idle_since_s: float | None = None
        """While it lingers with nobody to serve, by the stopwatch."""

    async def run(self) -> SendResult:
        """Raises `UdpncError` if it cannot begin. What goes wrong later is in the result."""
        network, key = self._options.network, read_one_key(self._options.key, to_send=True)
        async with AsyncExitStack() as stack:
            disk = DiskThread()
            stack.push_async_callback(disk.finish)
            stack.callback(self._stopwatch.stop)
            listed = await disk.start(partial(look_up, network.hosts, network.port))
            self._listed_addresses = [each[0] for family in listed.values() for each in family]
            self._sockets = sockets = (
                UnicastSockets(network, listed) if listed else GroupSockets(network)
            )
            stack.callback(sockets.close)
            settings = await self._prepare(self._settings(), disk)
            if settings.linger_s and not settings.replayable:
                raise UsageError(
                    "only files can be sent again to latecomers; leave out --linger, or save the "
                    "data to a file and send that"
                )
            if settings.is_dry_run and not settings.replayable:
                raise UsageError(
                    "only files can be compared with what is there; leave out --dry-run"
                )
            self._sender = sender = self._make_sender(settings)
            endpoint, sign = seal_sender(sender, key)
            self._driver = driver = Driver(endpoint, sockets, partial(self._after_turn, sender))
            stack.callback(sender.free_window)
            stack.callback(driver.close)
            if not settings.revision:
                doing = "Waiting for receivers" if self.wait else "Sending live"
                log.info("%s on %s, port %d", doing, sockets, network.port)
            try:
                # The first call goes out now, and is answered while the rest loads.
                driver.wake()
                self._load_the_rest(sender)
                await driver.until(lambda: sender.has_started or sender.closing)
                if sender.has_started:
                    self._stopwatch.start()
                    self._check_priorities(sender)
                    await self._feed(sender, driver, disk, sign)
            except ContentError as error:
                sender.abort(str(error), time.monotonic())
            finally:
                self._stopwatch.stop()
                sender.abort("it was interrupted", time.monotonic())
                await driver.until(lambda: sender.closed, _GOODBYE_LIMIT_S)
        if self._callers_error:
            raise self._callers_error
        return self.result()

    @property
    def has_receivers(self) -> bool:
        return bool(self._sender and self._sender.members)

    @property
    def wait(self) -> Wait | None:
        if not (sender := self._sender) or sender.closing:
            return None
        if not sender.has_started:
            return Wait(sender.join_period.ends_s - time.monotonic(), is_lingering=False)
        if self._idle_since_s is not None and sender.lingering.ends_s:
            return Wait(sender.lingering.ends_s - time.monotonic(), is_lingering=True)
        return None

    def start_now(self) -> None:
        """With those that have joined, or else with the first to come."""
        if self._sender and self._driver:
            self._sender.join_period.cut_short()
            self._driver.wake()

    def result(self) -> SendResult:
        sender, load = self._sender, self._load()
        receivers = [self._summary(member) for member in sender.members] if sender else []
        absent = sender.absent_names if sender else self._options.expected_names
        uncounted = (self._expected_receivers or 0) - len(receivers)
        if uncounted > 0 and not absent and self._listed_addresses:
            silent = sorted(set(self._listed_addresses) - {each.address for each in receivers})
            # A host may have answered from another of its addresses; then only the count is sure.
            absent = silent if len(silent) == uncounted else []
        receivers += [
            ReceiverSummary(str(name), "", "missing", "it never joined", 0, 0) for name in absent
        ]
        tally = sender.tally if sender else Tally()
        return SendResult(
            name=load.name,
            files=load.files,
            size_bytes=load.size_bytes,
            sent_bytes=load.sent_bytes,
            receivers=receivers,
            missing_receivers=max(len(absent), uncounted),
            datagrams=tally.slots,
            packets=tally.fresh_slots,
            coded_datagrams=tally.coded_slots,
            saved_datagrams=tally.saved_slots,
            ignored_datagrams=sender.ignored_datagrams if sender else 0,
            searches_cut_short=tally.searches_cut_short,
            seconds=(self._idle_since_s or self._stopwatch.seconds) - self._idle_s,
            error=(error := self._error()) and reworded(error),
            dry_run=self._options.dry_run,
        )

    def progress(self) -> Progress[SendResult]:
        load = self._load()
        return Progress(load.sent_bytes, load.planned_bytes, self.result())

    @abstractmethod
    async def _prepare(self, settings: SenderSettings, disk: DiskThread) -> SenderSettings: ...

    @abstractmethod
    async def _feed(
        self, sender: Sender, driver: Driver, disk: DiskThread, sign: Signer | None
    ) -> None:
        """From the first stream until the sender closes."""

    @abstractmethod
    def _load(self) -> Load: ...

    def _load_the_rest(self, sender: Sender) -> None:
        sender.load_stream()

    def _make_sender(self, settings: SenderSettings) -> Sender:
        if self._options.record or self._options.max_lag_s:
            flag = "--record" if self._options.record else "--max-lag"
            raise UsageError(f"{flag} is for a live stream; add --live, or leave it out")
        if self._options.live:
            raise UsageError("only a pipe or a stream can be live; send -, or leave out --live")
        return Sender(settings, time.monotonic())

    def _summary(self, member: Member) -> ReceiverSummary:
        reason, figures = reworded(member.reason), (member.loss, member.decoding_delay)
        return ReceiverSummary(member.name, member.address, member.status.value, reason, *figures)

    def _after_turn(self, sender: Sender) -> None:
        """Lingering is left out of the transfer's time, which gives its rate."""
        announce(sender.events)
        if sender.lingering.ends_s is None or sender.closing:
            return
        if not any(member.status is Status.ACTIVE for member in sender.members):
            self._idle_since_s = self._idle_since_s or self._stopwatch.seconds
        elif self._idle_since_s is not None:
            self._idle_s += self._stopwatch.seconds - self._idle_since_s
            self._idle_since_s = None

    def _with_progress(self, load: Load, written_bytes: int, planned_bytes: int | None) -> Load:
        if not self._sender or not self._sender.writer:
            return load
        sent_bytes = max(0, written_bytes - self._sender.writer.unsent_bytes)
        ran_to_its_end = self._sender.closing and not self._sender.failure
        planned_bytes = sent_bytes if ran_to_its_end else planned_bytes
        return load._replace(sent_bytes=sent_bytes, planned_bytes=planned_bytes)

    def _fail_for(self, error: Exception, what: str) -> None:
        """The caller's own code has raised. The receivers are told, and then `run` raises it."""
        self._callers_error = self._callers_error or error
        if self._sender:
            self._sender.abort(f"its {what} failed", time.monotonic())

    @property
    def _expected_receivers(self) -> int | None:
        options = self._options
        if self._listed_addresses and not (options.receivers or options.expected_names):
            return len(self._listed_addresses)
        return options.receivers

    def _settings(self) -> SenderSettings:
        options = self._options
        return SenderSettings(
            session=secrets.randbits(32),
            name=socket.gethostname(),
            expected_receivers=self._expected_receivers,
            expected_names=tuple(
                {each.casefold(): each for each in options.expected_names}.values()
            ),
            slow=SlowPolicy(options.slow),
            wait_s=options.wait_s,
            linger_s=options.linger_s,
            is_dry_run=options.dry_run,
            timeout_s=options.timeout_s,
            max_bits_per_s=options.max_bits_per_s,
            lockstep=options.lockstep,
            solver=self._solver(),
            weights=options.weights,
            priorities={name.casefold(): value for name, value in options.priorities.items()},
        )

    def _solver(self) -> Solver | None:
        chosen = self._options.solver
        if chosen == "exact":
            return partial(exact, safety_recursions=_EXACT_SAFETY_RECURSIONS)
        if isinstance(chosen, str):
            return None if chosen == "auto" else SOLVERS[chosen]
        own = as_solver(chosen)

        def guarded(problem: Problem, candidates: int, anchor: int | None) -> Packing:
            try:
                return (greedy if self._callers_error else own)(problem, candidates, anchor)
            except Exception as error:
                self._fail_for(error, "solver")
                return greedy(problem, candidates, anchor)

        return guarded

    def _check_priorities(self, sender: Sender) -> None:
        joined = {member.name.casefold() for member in sender.members}
        for name in self._options.priorities:
            if name.casefold() not in joined:
                log.warning("%s has a priority, but no receiver of that name has joined", name)

    def _error(self) -> str | None:
        if not self._sender or not self._sockets:
            return None
        if self._sender.gave_up_waiting and (mismatch := self._sender.key_mismatch):
            return f"{self._sender.failure}; {explain_mismatch(mismatch, to_sender=True)}"
        if self._sender.gave_up_waiting:
            return (
                f"{self._sender.failure}; {nobody_answered(self._sockets, self._options.network)}"
            )
        return self._sender.failure
