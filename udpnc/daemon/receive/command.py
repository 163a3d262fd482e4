"""Runs the administrator's command after a transfer: without a shell, and for a limited time."""

import asyncio
import os
import signal
import subprocess
from collections.abc import Sequence
from contextlib import suppress

from udpnc.transfer.runtime.notices import log

_POLL_GAP_S = 0.02
# Between asking a command to end and killing it; and what it still gets when the daemon stops.
_GRACE_S = 2.0
_MAX_LOGGED_BYTES, _MAX_LOGGED_LINES = 16 << 10, 100
_READ_BYTES = 1 << 16
_OUR_OWN = ("CREDENTIALS_DIRECTORY", "CACHE_DIRECTORY")


class _Run:
    """asyncio's own subprocess would wait for grandchildren that hold the pipe open."""

    def __init__(self, command: Sequence[str], variables: dict[str, str]) -> None:
        inherited = {name: text for name, text in os.environ.items() if name not in _OUR_OWN}
        self.output = b""
        self._process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            cwd=variables["UDPNC_FOLDER"],
            env=inherited | variables,
            start_new_session=True,
        )
        assert self._process.stdin
        assert self._process.stdout
        # An empty input, which needs no /dev/null.
        self._process.stdin.close()
        self._pipe = self._process.stdout
        self._loop = asyncio.get_running_loop()
        os.set_blocking(self._pipe.fileno(), False)
        self._loop.add_reader(self._pipe.fileno(), self._read)

    async def ends_within(self, seconds: float) -> bool:
        """It is not reaped yet, so the number of its group cannot pass to a stranger."""
        deadline_s = self._loop.time() + seconds
        while not os.waitid(os.P_PID, self._process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
            if self._loop.time() >= deadline_s:
                return False
            await asyncio.sleep(_POLL_GAP_S)
        return True

    def signal_all(self, number: signal.Signals) -> None:
        with suppress(OSError):
            os.killpg(self._process.pid, number)

    def close(self) -> int | None:
        self._read()
        self._loop.remove_reader(self._pipe.fileno())
        self._pipe.close()
        return self._process.poll()

    def _read(self) -> None:
        with suppress(BlockingIOError):
            if data := os.read(self._pipe.fileno(), _READ_BYTES):
                self.output += data[: _MAX_LOGGED_BYTES - len(self.output)]
            else:
                self._loop.remove_reader(self._pipe.fileno())


async def run_command(command: Sequence[str], limit_s: float, variables: dict[str, str]) -> bool:
    """Whether it succeeded. What it leaves running is killed."""
    name = variables.get("UDPNC_NAME")
    try:
        run = _Run(command, variables)
    except OSError as error:
        log.error("Cannot run %s: %s", command[0], error.strerror)
        return False
    try:
        if not (in_time := await run.ends_within(limit_s)):
            run.signal_all(signal.SIGTERM)
            await run.ends_within(_GRACE_S)
    except asyncio.CancelledError:
        if not await run.ends_within(_GRACE_S):
            log.warning("The command for %s is cut short, as the daemon stops", name)
        raise
    finally:
        run.signal_all(signal.SIGKILL)
        try:
            await run.ends_within(_GRACE_S)
        finally:
            status = run.close()
        for line in run.output.splitlines()[:_MAX_LOGGED_LINES]:
            log.info("%s: %s", os.path.basename(command[0]), os.fsdecode(line))
    if not in_time:
        log.error("The command for %s was stopped after %g s", name, limit_s)
    elif status:
        how = f"status {status}" if status > 0 else f"signal {-status}"
        log.error("The command for %s ended with %s", name, how)
    return in_time and status == 0
