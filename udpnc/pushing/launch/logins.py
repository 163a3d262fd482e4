"""Starts each host's receiver through ssh, or a command like it."""

import asyncio
import os
import random
import re
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from udpnc.pushing.channel import HEARTBEAT_S, Setup, encode
from udpnc.pushing.defaults import SERVE_WORDS
from udpnc.pushing.host import Phase, PushedHost
from udpnc.pushing.launch.children import Child, Children, make_room_for
from udpnc.text.hosts import Host

MAX_LOGINS_AT_ONCE = 32
# A login that runs no shell of its own lacks the folder that pipx installs to.
_FIND_AND_SERVE = f"'PATH=$PATH:$HOME/.local/bin; exec udpnc {' '.join(SERVE_WORDS)}'"
# As scp does. They follow the user's own options, and the first value is the one that counts.
_SSH_OPTIONS = (
    "BatchMode=yes",
    "RequestTTY=no",
    "RemoteCommand=none",
    "ClearAllForwardings=yes",
    "ForwardX11=no",
    "PermitLocalCommand=no",
    "ControlMaster=no",
)
# A jump host's ssh does not get the options above.
_VARIABLES = {"SSH_ASKPASS_REQUIRE": "never"}
_SSH_FAILED = 255
# How a server, such as a jump host, turns away more logins than its MaxStartups.
_CROWDED = re.compile(r"(kex|ssh)_exchange_identification|Exceeded MaxStartups")
_CROWDED_TRIES, _CROWDED_GAP_S = 6, 0.25
# Only these are tried again while lingering: a refused key would only get this host banned.
_UNREACHED = re.compile(
    r"connect to host|connect failed|banner exchange|resolve hostname|no answer"
)
_LINGER_GAP_S = 2.0


def shell_word(path: str) -> str:
    """A backslash is the only quoting that sh, csh and fish agree on. A leading ~/ stays active."""
    home = "~/" * path.startswith("~/")
    return home + re.sub(r"([^\w/.,:+@\x80-\U0010ffff-])", r"\\\1", path.removeprefix(home))


@dataclass(frozen=True)
class Logins:
    rsh: Sequence[str]
    remote_udpnc: str | None
    wait_s: float
    connect_timeout_s: float
    linger_s: float

    @property
    def name(self) -> str:
        return os.path.basename(self.rsh[0])

    def check(self, host_count: int) -> None:
        make_room_for(host_count)

    def command(self, host: Host) -> list[str]:
        options, words = [], [shell_word(self.remote_udpnc or "udpnc"), *SERVE_WORDS]
        if self.name == "ssh":
            settings = (*_SSH_OPTIONS, f"ConnectTimeout={round(self.connect_timeout_s)}")
            options = [f"-o{each}" for each in settings] + [f"-p{host.port}"] * bool(host.port)
            words = words if self.remote_udpnc else ["sh", "-c", _FIND_AND_SERVE]
        target = f"{host.user}@" * bool(host.user) + (host.address or host.name)
        return [*self.rsh, *options, target, *words]

    async def run(self, hosts: Sequence[PushedHost], setup: Setup, children: Children) -> None:
        turns, until_s = asyncio.Semaphore(MAX_LOGINS_AT_ONCE), time.monotonic() + self.linger_s
        async with asyncio.TaskGroup() as group:
            for host in hosts:
                own = replace(setup, name=host.name)
                group.create_task(self._attend(host, own, children, turns, until_s))

    async def _attend(
        self,
        host: PushedHost,
        setup: Setup,
        children: Children,
        turns: asyncio.Semaphore,
        linger_until_s: float,
    ) -> None:
        crowded_tries = 0
        while True:
            async with turns:
                # Starting one takes milliseconds, and the announcements must go on between them.
                await asyncio.sleep(0)
                try:
                    child, status = await self._log_in(host, children)
                except OSError as error:
                    host.fail(f"cannot run {self.name}: {error.strerror}")
                    return
            if host.phase is not Phase.STARTING:
                await self._keep_alive(host, setup, child)
                return
            reason = host.explain_exit(self.name, status)
            is_crowded = status == _SSH_FAILED and _CROWDED.search(reason)
            if is_crowded and (crowded_tries := crowded_tries + 1) < _CROWDED_TRIES:
                await asyncio.sleep(random.uniform(1, 2) * _CROWDED_GAP_S * 2**crowded_tries)
            elif time.monotonic() < linger_until_s and _UNREACHED.search(reason):
                await asyncio.sleep(_LINGER_GAP_S)
            else:
                host.fail(reason)
                return

    async def _log_in(self, host: PushedHost, children: Children) -> tuple[Child, int | None]:
        """Until udpnc there has spoken, or will not. In that case, also the exit status."""
        host.begin_login()
        child = children.start(self.command(host.listed), _VARIABLES, host.hear, host.hear_error)
        ending, speaking = asyncio.create_task(child.wait()), asyncio.create_task(host.spoke.wait())
        try:
            await asyncio.wait(
                [ending, speaking], timeout=self.wait_s, return_when=asyncio.FIRST_COMPLETED
            )
            if not (ending.done() or speaking.done()):
                host.hear_error(
                    f"no answer within {self.wait_s:g} s; allow more with --wait".encode()
                )
            return child, ending.result() if ending.done() else None
        finally:
            ending.cancel()
            speaking.cancel()
            if host.phase is Phase.STARTING:
                children.end(child)

    async def _keep_alive(self, host: PushedHost, setup: Setup, child: Child) -> None:
        # Not before it has spoken: a login script could read the key, or another program get it.
        if host.phase is not Phase.ENDED:
            host.write, host.cut_off = child.write, child.kill
            child.write(encode(setup.message()))
        while host.phase is not Phase.ENDED:
            with suppress(TimeoutError):
                async with asyncio.timeout(HEARTBEAT_S):
                    host.lose_channel(self.name, await child.wait())
                    return
            child.write(b"\n")
        child.hang_up()
