"""One push: it starts the sender and the hosts, decides when to begin, and sees each host end."""

import asyncio
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

from udpnc.pushing.channel import Setup
from udpnc.pushing.host import Phase, PushedHost
from udpnc.pushing.launch.children import Children
from udpnc.pushing.reaching import Reaching
from udpnc.pushing.sending import Sending
from udpnc.text.hosts import Host
from udpnc.text.wording import counted
from udpnc.transfer.options import SendOptions
from udpnc.transfer.results import Progress, SendResult
from udpnc.transfer.runtime.notices import log
from udpnc.transfer.runtime.tasks import stop

# With hosts still logging in, it starts when none has joined for this long. They catch up.
_JOIN_QUIET_S = 2.0
# A host whose part in the transfer is over has this long to give its own account.
_LAST_WORDS_S = 5.0
# A host that finds its destination taken so often has a rival outside this push.
_MAX_TURNS = 2
# Each look goes through all hosts.
_LOOK_GAP_S, _LOOKING_S_PER_HOST = 0.05, 0.0001


class Launcher(Protocol):
    @property
    def name(self) -> str: ...

    def check(self, host_count: int) -> None: ...

    async def run(self, hosts: Sequence[PushedHost], setup: Setup, children: Children) -> None:
        """Until every channel has ended, or it is cancelled."""


class PushJob:
    """Await `run` once. `result` can be read at any time, also after `run` was cancelled."""

    def __init__(
        self,
        paths: Sequence[Path],
        hosts: Sequence[Host],
        launcher: Launcher,
        options: SendOptions,
        **at_hosts: Any,
    ) -> None:
        """`at_hosts` are fields of `Setup`, such as `dest`."""
        self._news = asyncio.Event()
        self._hosts = [PushedHost(each, self._news.set) for each in hosts]
        self._launcher = launcher
        self._options = options
        self._sending = Sending(paths, options, len(hosts))
        self._setup = Setup(
            key=self._sending.key.for_receivers().text(),
            network=_network_of_hosts(options),
            timeout_s=options.timeout_s,
            checksum=options.checksum,
            dry_run=options.dry_run,
            **at_hosts,
        )
        self._joined_s: float | None = None
        self._turns: Counter[PushedHost] = Counter()
        self._is_over = False
        self._error: str | None = None

    async def run(self) -> SendResult:
        """Raises `UdpncError` if it cannot begin. What goes wrong later is in the result."""
        self._launcher.check(len(self._hosts))
        async with AsyncExitStack() as stack:
            stack.callback(self._note_members)
            stack.callback(setattr, self, "_is_over", True)
            sending = asyncio.create_task(self._sending.run())
            announcing = asyncio.create_task(self._sending.is_announcing.wait())
            stack.push_async_callback(stop, sending, announcing)
            # A path that is wrong is found before any host is troubled.
            await asyncio.wait([sending, announcing], return_when=asyncio.FIRST_COMPLETED)
            if sending.done():
                self._error = sending.result().error
            else:
                await self._serve(sending, stack)
        return self.result()

    def result(self) -> SendResult:
        return self.progress().result

    def progress(self) -> Progress[SendResult]:
        progress = self._sending.progress()
        receivers = [host.summary(self._is_over) for host in self._hosts]
        changes = {"receivers": receivers, "missing_receivers": 0, "error": self._error}
        return replace(progress, result=replace(progress.result, **changes))  # type: ignore[arg-type]

    async def _serve(self, sending: asyncio.Task[SendResult], stack: AsyncExitStack) -> None:
        hosts, reaching = self._hosts, Reaching(self._sending, self._options.network)
        log.info("Starting udpnc on %s with %s", counted(len(hosts), "host"), self._launcher.name)
        stack.push_async_callback(reaching.close)
        stack.push_async_callback((children := Children()).close)
        launching = asyncio.create_task(self._launcher.run(hosts, self._setup, children))
        stack.push_async_callback(stop, launching, sending)
        stack.callback(self._ignore_hosts)
        while hosts:
            with suppress(TimeoutError):
                async with asyncio.timeout(_LOOK_GAP_S):
                    await self._news.wait()
            await asyncio.sleep(_LOOKING_S_PER_HOST * len(self._hosts))
            self._news.clear()
            if launching.done():
                launching.result()
            self._note_members()
            if sending.done() and (error := sending.result().error):
                self._error = error
                return
            for host in hosts:
                if host.phase is Phase.RUNNING:
                    reaching.attend(host)
                    self._end_if_silent(host)
            self._start_when_due()
            self._give_a_turn()
            for host in hosts:
                # The sender itself has told of a member that ended.
                if host.failure and not (host.member and host.member.reason == host.failure):
                    log.warning("%s failed: %s", host.name, host.failure)
            hosts = [host for host in hosts if host.phase is not Phase.ENDED]

    def _ignore_hosts(self) -> None:
        for host in self._hosts:
            host.is_ignored = True

    def _note_members(self) -> None:
        now_s, transports = time.monotonic(), self._sending.transports()
        members = {each.name: each for each in self._sending.result().receivers}
        for host in self._hosts:
            member, before = members.get(host.name), host.member
            if member and not before:
                self._joined_s = now_s
            if member and (member.status == "active" or member != before):
                host.heard_s = now_s
            # Before the stream, the sender forgets a member that has ended.
            host.member = member
            host.transport = transports.get(host.name, host.transport)

    def _end_if_silent(self, host: PushedHost) -> None:
        """Its channel may stay open for hours, if the host has died or is cut off."""
        silent_s, limit_s = time.monotonic() - host.heard_s, self._options.timeout_s + _LAST_WORDS_S
        if host.member and (host.member.status == "dropped" or silent_s > _LAST_WORDS_S):
            host.end()
        elif silent_s > limit_s:
            host.fail(f"udpnc started there, and then was silent for {limit_s:g} s")
        else:
            return
        host.cut_off()

    def _start_when_due(self) -> None:
        if self._sending.has_started or self._joined_s is None:
            return
        awaited = [x for x in self._hosts if x.phase is not Phase.ENDED and not x.member]
        if not awaited or time.monotonic() > self._joined_s + _JOIN_QUIET_S:
            self._sending.start_now()

    def _give_a_turn(self) -> None:
        """Hosts that share a destination go one at a time, and each verifies what is there."""
        if any(host.phase is Phase.RUNNING for host in self._hosts):
            return
        for host in self._hosts:
            if host.phase is not Phase.BUSY:
                continue
            if self._turns[host] == _MAX_TURNS:
                host.fail("a receiver outside this push is writing the same names there; try later")
                continue
            self._turns[host] += 1
            host.try_again()
            return


def _network_of_hosts(options: SendOptions) -> dict[str, Any]:
    """The interfaces that were named are the sender's."""
    network = options.network
    shared = ("group", "port", "ttl", "mtu_bytes", "socket_buffer_bytes", "broadcast")
    return {name: getattr(network, name) for name in shared} | {
        "interface": None if network.ttl else "lo"
    }
