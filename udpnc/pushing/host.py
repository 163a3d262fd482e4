"""What a push knows of one host: from its channel, and from its part in the transfer."""

import asyncio
import ipaddress
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from typing import Any

from udpnc.errors import reworded
from udpnc.pushing.channel import ChannelError, Decoder, Message, encode
from udpnc.pushing.results import HostSummary
from udpnc.text.hosts import Host
from udpnc.transfer.results import ReceiverSummary
from udpnc.transfer.runtime.notices import log

# A login may print pages, and the cause comes last.
_KEPT_LINES, _MAX_LINE_CHARACTERS = 2, 300
_MAX_ADDRESSES = 16
_NOT_FOUND = 127


class Phase(Enum):
    STARTING = auto()
    RUNNING = auto()
    BUSY = auto()
    """It waits for its turn at a destination that another receiver has."""
    ENDED = auto()


class PushedHost:
    def __init__(self, listed: Host, on_news: Callable[[], None]) -> None:
        self.listed, self.name = listed, listed.name
        self.phase = Phase.STARTING
        self.spoke = asyncio.Event()
        self.write: Callable[[bytes], None] = lambda data: None
        self.cut_off: Callable[[], None] = lambda: None
        """Ends its channel without waiting for the other end."""
        self.heard_s = -math.inf
        """The latest sign that it gets on, by the channel or by UDP."""
        self.exit_words = ""
        """Why the channel ended, if it has."""
        self.member: ReceiverSummary | None = None
        self.report: dict[str, Any] = {}
        """Its own `ReceiveResult`."""
        self.port = 0
        self.addresses: list[str] = []
        self.login_address: str | None = None
        self.trials = 0
        """How often it has said that the sender has not answered it."""
        self.has_heard_sender = False
        self.transport: str | None = None
        self.transport_reason = ""
        self.failure = ""
        self.is_ignored = False
        """The push is stopping, and what the host says of that is no news."""
        self._on_news = on_news
        self._decoder = Decoder()
        self._errors: deque[str] = deque(maxlen=_KEPT_LINES)
        self._noise: deque[str] = deque(maxlen=_KEPT_LINES)

    def begin_login(self) -> None:
        self._errors.clear()
        self._noise.clear()

    def hear(self, line: bytes) -> None:
        if self.phase is Phase.ENDED or self.is_ignored:
            return
        try:
            if (message := self._decoder.take(line)) is None:
                _keep(self._noise, line)
            elif message:
                self._take(message)
        except ChannelError as error:
            self.fail(str(error))
        except (KeyError, TypeError, ValueError):
            self.fail("its udpnc cannot be understood; install the same release on both")

    def hear_error(self, line: bytes) -> None:
        if not line.startswith(b"Warning: Permanently added"):
            _keep(self._errors, line)

    def explain_exit(self, launcher: str, status: int | None) -> str:
        words = "; ".join(self._errors or self._noise)
        if "invalid choice: 'push'" in words:
            return "udpnc there is too old: release 1.0.0 has no push; upgrade it"
        if status == _NOT_FOUND:
            return f"udpnc is missing there ({words}); install it, or name it with --remote-udpnc"
        how = f"status {status}" if (status or 0) >= 0 else f"signal {-(status or 0)}"
        ending = f"{launcher} ended" + f" with {how}" * (status is not None)
        return words if self._errors else f"{ending}: {words}".removesuffix(": ")

    def lose_channel(self, launcher: str, status: int | None) -> None:
        self.exit_words = self.exit_words or self.explain_exit(launcher, status)
        if self.member and self.member.status == "ok":
            self.end()
        else:
            self.fail(self.exit_words)

    def try_again(self) -> None:
        self.phase, self.heard_s, self.trials = Phase.RUNNING, time.monotonic(), 0
        self.write(encode({"kind": "again", "name": self.name}))

    def fail(self, reason: str) -> None:
        if self.phase is not Phase.ENDED and not self.is_ignored:
            self.failure = reworded(reason)
            self.end()

    def end(self) -> None:
        self.phase = Phase.ENDED
        self.spoke.set()
        self._on_news()

    def summary(self, is_over: bool) -> HostSummary:
        known = self.member or ReceiverSummary(self.name, "", "active", "", 0, 0)
        # Only a transfer gives a path. A dry run is of use only if the sender has the changes.
        if self.report.get("status") == "ok" and self.report.get("path"):
            known = replace(known, status="ok", reason="")
        elif self.failure:
            known = replace(known, status="failed", reason=self.failure)
        elif is_over and known.status == "active":
            known = replace(known, status="aborted")
        elif self.phase is Phase.BUSY and not is_over:
            known = replace(known, status="active", reason="")
        return HostSummary(
            **vars(known),
            transport=self.transport,
            transport_reason=self.transport_reason if self.transport == "unicast" else "",
            path=self.report.get("path"),
            reused_bytes=self.report.get("reused_bytes", 0),
        )

    def _take(self, message: Message) -> None:
        self.heard_s = time.monotonic()
        match message.get("kind"):
            case "hello":
                self.phase = Phase.RUNNING
                self.begin_login()
                self.spoke.set()
            case "ready":
                given = message["addresses"][:_MAX_ADDRESSES]
                self.addresses = [str(ipaddress.ip_address(each)) for each in given]
                login = message["login_address"]
                self.login_address = login if login in self.addresses else None
                self.port = int(message["port"]) & 0xFFFF
            case "unanswered":
                self.trials += 1
                self.has_heard_sender = bool(message["has_heard"])
            case "note":
                log.warning("%s: %s", self.name, reworded(str(message["text"])))
            case "ended":
                self.report = dict(message["result"])
                if self.report["status"] == "ok":
                    self.end()
                elif message.get("is_busy"):
                    self.phase = Phase.BUSY
                else:
                    self.fail(str(self.report["error"]))
        self._on_news()


def _keep(lines: deque[str], line: bytes) -> None:
    if text := line.decode(errors="replace").strip()[:_MAX_LINE_CHARACTERS]:
        lines.append(text)
