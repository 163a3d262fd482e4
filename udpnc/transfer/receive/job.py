"""One receiver's life at a listener, whatever it is that arrives."""

import asyncio
import math
import os
import secrets
import time
from abc import ABC, abstractmethod
from contextlib import suppress
from importlib import import_module
from typing import ClassVar, NamedTuple

from udpnc.content.format.frames import Verifier
from udpnc.errors import ContentError, reworded
from udpnc.protocol.receiver.machine import Receiver
from udpnc.protocol.receiver.settings import ReceiverSettings
from udpnc.protocol.tuning import DEFAULT_TIMEOUT_S
from udpnc.protocol.wire.from_receiver import Outcome
from udpnc.protocol.wire.from_sender import ContentType
from udpnc.transfer.options import ReceiveOptions
from udpnc.transfer.receive.listener import Listener
from udpnc.transfer.results import Changes, Progress, ReceiveResult, Stopwatch
from udpnc.transfer.runtime.advice import no_sender_heard, sender_cannot_hear
from udpnc.transfer.runtime.driver import Driver
from udpnc.transfer.runtime.notices import explain_mismatch, log
from udpnc.transfer.statuses import ReceiveStatus

# Someone who pressed Ctrl-C does not wait long for the sender to confirm it.
_INTERRUPTED_GOODBYE_S = 1.0
# Nor does one that may meanwhile miss the sender that it wants.
_PASSING_GOODBYE_S = 2.0
# A listener joins the same transfer again this long after losing its sender, or after refusing it.
_RETRY_LOST_S, _RETRY_REFUSED_S = 3.0, 60.0
# One that has waited this long has time to load all that it may need.
_IDLE_S = 2.0
_FELL_BEHIND = (
    "missed {:,} bytes by falling behind; check the reader and the link, or raise --max-lag"
)


class RejoinError(Exception):
    """This receiver is to make way for a new one, which can join the same sender at once."""


class KeepWaitingError(Exception):
    """This sender is left, with nothing stored, and the wait for one goes on.

    The sender is told the reason. It is joined again no sooner than `retry_s` later.
    """

    def __init__(
        self, reason: str, outcome: Outcome = Outcome.CANCELLED, retry_s: float = math.inf
    ) -> None:
        super().__init__(reason)
        self.outcome, self.retry_s = outcome, retry_s


class Holdings(NamedTuple):
    """The fields of a result that depend on what arrives."""

    name: str | None = None
    path: str | None = None
    files: int = 0
    size_bytes: int | None = None
    verified_bytes: int = 0
    reused_bytes: int = 0
    changes: Changes | None = None
    joined_at: int | None = None
    missed_bytes: int = 0
    missed_messages: int = 0


class ReceiveJob(ABC):
    """Run it once. `result` can be read at any time, also after it was cancelled."""

    CONTENT_TYPE: ClassVar[ContentType]

    def __init__(self, options: ReceiveOptions) -> None:
        self.listening = asyncio.Event()
        self.receiver: Receiver | None = None
        self._options = options
        self._error: str | None = None
        self._stopwatch = Stopwatch()

    @property
    @abstractmethod
    def complete(self) -> bool: ...

    async def run(self) -> ReceiveResult:
        """Raises `UdpncError` if it cannot begin. What goes wrong later is in the result."""
        with Listener(self._options) as listener:
            return await self.run_at(listener, alone=True)

    async def run_at(self, listener: Listener, alone: bool = False) -> ReceiveResult:
        deadline_s = time.monotonic() + (self._options.timeout_s or math.inf)
        while True:
            with suppress(KeepWaitingError):
                return await self._visit(listener, alone, deadline_s - time.monotonic())
            self._stopwatch = Stopwatch()
            self._start_afresh()

    async def _visit(self, listener: Listener, alone: bool, wait_s: float) -> ReceiveResult:
        """From listening for a sender until leaving it."""
        receiver, endpoint, verify = listener.add(self._settings(alone, wait_s))
        self.receiver = receiver
        if alone and not self.listening.is_set():
            listener.say_ready()
        self.listening.set()
        outcome, goodbye_s, retry_s = Outcome.CANCELLED, _INTERRUPTED_GOODBYE_S, 0.0
        reason, rejoins, keeps_waiting = "it was interrupted", False, False
        try:
            await listener.driver.until(lambda: receiver.stream or receiver.closed, _IDLE_S)
            if not receiver.sender_name and not receiver.closed:
                # Short of descriptors or memory, it is enough to try when they are needed.
                with suppress(OSError, MemoryError):
                    import_module("udpnc.transfer.receive.optional_parts")
            await listener.driver.until(lambda: receiver.stream or receiver.closed)
            if receiver.stream:
                self._stopwatch.start()
                await self._take(receiver, listener.driver, verify)
            outcome, reason, goodbye_s, retry_s = Outcome.VERIFIED, "", self._timeout_s, math.inf
            if not self.complete:
                outcome, retry_s = Outcome.FAILED, _RETRY_LOST_S
                reason = self._explained_failure(receiver, listener)
                # It may never have had what is wanted, and the right one may still come.
                if self._options.only and receiver.sender_name and not self._holdings().name:
                    log.warning("Still waiting for %s: %s", self._wanted, reason)
                    raise KeepWaitingError(reason, outcome, retry_s)
        except KeepWaitingError as error:
            outcome, reason, keeps_waiting = error.outcome, str(error), True
            goodbye_s, retry_s = _PASSING_GOODBYE_S, error.retry_s
            raise
        except ContentError as error:
            outcome, reason = Outcome.FAILED, str(error)
            goodbye_s, retry_s = self._timeout_s, _RETRY_REFUSED_S
        except RejoinError:
            rejoins = True
            receiver.make_way()
            raise
        finally:
            self._stopwatch.stop()
            self._error = None if keeps_waiting else reworded(reason) or None
            if not rejoins:
                receiver.stay_away_until(time.monotonic() + retry_s)
            receiver.leave(outcome, reason, time.monotonic())
            try:
                await listener.driver.until(lambda: receiver.closed, goodbye_s)
            finally:
                listener.remove(endpoint)
                receiver.free_window()
                await self._close()
        return self.result()

    def result(self) -> ReceiveResult:
        receiver, holdings, error = self.receiver, self._holdings(), self._error
        status: ReceiveStatus = "failed" if error else "active"
        if self.complete:
            status, error = "partial" if holdings.missed_messages else "ok", None
        if self.complete and holdings.missed_bytes:
            status, error = "partial", _FELL_BEHIND.format(holdings.missed_bytes)
        return ReceiveResult(
            status=status,
            sender=receiver.sender_name if receiver else None,
            **holdings._asdict(),
            loss=receiver.loss if receiver else 0.0,
            decoding_delay=receiver.decoding_delay if receiver else 0,
            ignored_datagrams=receiver.ignored_datagrams if receiver else 0,
            seconds=self._stopwatch.seconds,
            error=error and reworded(error),
        )

    def progress(self) -> Progress[ReceiveResult]:
        result = self.result()
        return Progress(result.verified_bytes, result.size_bytes, result)

    @abstractmethod
    async def _take(self, receiver: Receiver, driver: Driver, verify: Verifier | None) -> None:
        """From the first subscription until all is here, or the receiver has closed."""

    @abstractmethod
    def _holdings(self) -> Holdings: ...

    def _prepare(self) -> tuple[int | None, bool]:
        """The receiver id, if a restart would have the same; and whether nothing is held yet."""
        return None, True

    async def _close(self) -> None:  # noqa: B027
        """Let go of what `_take` opened."""

    def _start_afresh(self) -> None:  # noqa: B027
        """Forget the sender that was left with `KeepWaitingError`. It comes after `_close`."""

    @property
    def _wanted(self) -> str:
        return " or ".join(self._options.only)

    @property
    def _can_sync(self) -> bool:
        return False

    @property
    def _timeout_s(self) -> float:
        return self._options.timeout_s or DEFAULT_TIMEOUT_S

    def _settings(self, alone: bool, wait_s: float) -> ReceiverSettings:
        options, token = self._options, secrets.randbits(64)
        receiver_id, holds_nothing = self._prepare()
        # Beside others, the folder may well fill before a sender comes.
        holds_nothing &= alone
        return ReceiverSettings(
            token,
            options.name,
            receiver_id or token,
            holds_nothing,
            wait_s,
            self._timeout_s,
            self.CONTENT_TYPE,
            can_sync=self._can_sync,
            can_preview=self.CONTENT_TYPE is ContentType.FILES,
            only_names=frozenset(map(os.fsencode, options.only)),
        )

    def _explained_failure(self, receiver: Receiver, listener: Listener) -> str:
        network, sockets = self._options.network, listener.sockets
        failure, only = receiver.failure, self._options.only
        if receiver.sender_name is None:
            # The receiver knows only of what was left of the wait.
            which = f"of {self._wanted}" if only else "to join"
            failure = f"found no sender {which} within {self._timeout_s:g} s"
        if (mismatch := receiver.key_mismatch) and not receiver.stream:
            return f"{failure}; {explain_mismatch(mismatch, to_sender=False)}"
        if receiver.sender_name is None and receiver.has_heard_other_content:
            return f"{failure}; one was heard, but what it sends is for another kind of receiver"
        if receiver.sender_name is None:
            spelling = "check the name; or else " if only else ""
            return f"{failure}; {spelling}{no_sender_heard(sockets, network)}"
        if receiver.was_unheard:
            return f"{receiver.failure}; {sender_cannot_hear(sockets, network)}"
        return str(receiver.failure)
