"""The local processes of a push. None outlasts it, however it ends.

Each has a session of its own, so it has no terminal at which to prompt, and can be ended with all
that it has started. None is reaped while it may be signalled, or a stranger could have its number.
"""

import asyncio
import os
import resource
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from udpnc.errors import UsageError
from udpnc.pushing.channel import LineSplitter

_KEEPER = Path(__file__).with_name("keeper.py")
_DESCRIPTORS_PER_CHILD, _OTHER_DESCRIPTORS = 2, 64
# What a child has started may keep its streams open, and its exit may follow their end.
_EXIT_LIMIT_S, _EXIT_GAP_S = 1.0, 0.005
# A host that is told to stop says goodbye for 1 s at most, and closes its files.
_HANG_UP_LIMIT_S = 3.0
_READ_BYTES = 1 << 16

OnLine = Callable[[bytes], None]


def make_room_for(children: int) -> None:
    """Raises the soft limit on open files if need be."""
    needed = len(os.listdir("/proc/self/fd")) if os.path.isdir("/proc/self/fd") else 0
    needed += children * _DESCRIPTORS_PER_CHILD + _OTHER_DESCRIPTORS
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if needed > hard:
        raise UsageError(
            f"so many hosts take {needed} open files, and the limit is {hard}; raise it "
            "(ulimit -Hn), or push to fewer at a time"
        )
    if needed > soft:
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, needed + soft), hard))


class Child:
    def __init__(
        self, command: Sequence[str], variables: dict[str, str], on_out: OnLine, on_error: OnLine
    ) -> None:
        """Raises `OSError`."""
        self._loop = asyncio.get_running_loop()
        with ExitStack() as theirs, ExitStack() as ours:
            self._channel, channel = socket.socketpair()
            ours.enter_context(self._channel)
            theirs.enter_context(channel)
            self._errors, errors = os.pipe()
            ours.callback(os.close, self._errors)
            theirs.callback(os.close, errors)
            self.process = subprocess.Popen(
                command,
                stdin=channel.fileno(),
                stdout=channel.fileno(),
                stderr=errors,
                env=os.environ | variables,
                start_new_session=True,
            )
            self._closing = ours.pop_all()
        self._output_ended = asyncio.Event()
        self._readers: dict[int, Callable[[], None]] = {}
        for descriptor, on_line in ((self._channel.fileno(), on_out), (self._errors, on_error)):
            os.set_blocking(descriptor, False)
            self._readers[descriptor] = partial(self._read, descriptor, LineSplitter(), on_line)
            self._loop.add_reader(descriptor, self._readers[descriptor])

    def write(self, data: bytes) -> None:
        """All that is ever written is far less than the buffer, unless nobody reads it."""
        with suppress(OSError):
            self._channel.send(data, socket.MSG_NOSIGNAL)

    def hang_up(self) -> None:
        with suppress(OSError):
            self._channel.shutdown(socket.SHUT_WR)

    async def wait(self) -> int | None:
        """Until it has said all. Returns the exit status, if it has exited."""
        while self._status() is None and not self._output_ended.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout(_EXIT_LIMIT_S):
                    await self._output_ended.wait()
        deadline_s = self._loop.time() + _EXIT_LIMIT_S
        while self._status() is None and self._loop.time() < deadline_s:
            await asyncio.sleep(_EXIT_GAP_S)
        for read in list(self._readers.values()):
            read()
        return self._status()

    def kill(self, number: signal.Signals = signal.SIGKILL) -> None:
        with suppress(OSError):
            os.killpg(self.process.pid, number)

    def close(self) -> None:
        self.kill()
        for descriptor in self._readers:
            self._loop.remove_reader(descriptor)
        self._readers.clear()
        self._closing.close()
        self._output_ended.set()

    def _status(self) -> int | None:
        try:
            ended = os.waitid(os.P_PID, self.process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)
        except ChildProcessError:
            # The caller's program ignores SIGCHLD.
            return 0
        return ended and (ended.si_status * (1 if ended.si_code == os.CLD_EXITED else -1))

    def _read(self, descriptor: int, splitter: LineSplitter, on_line: OnLine) -> None:
        try:
            data = os.read(descriptor, _READ_BYTES)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if not data:
            self._loop.remove_reader(descriptor)
            self._readers.pop(descriptor, None)
            if descriptor != self._errors:
                self._output_ended.set()
        for line in splitter.feed(data):
            on_line(line)


class Children:
    def __init__(self) -> None:
        self._children: set[Child] = set()
        self._unreaped: list[subprocess.Popen[bytes]] = []
        self._keeper = subprocess.Popen(
            [sys.executable, "-I", "-S", _KEEPER],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd="/",
            start_new_session=True,
        )

    def start(
        self, command: Sequence[str], variables: dict[str, str], on_out: OnLine, on_error: OnLine
    ) -> Child:
        self._children.add(child := Child(command, variables, on_out, on_error))
        self._tell_keeper(child.process.pid)
        return child

    def end(self, child: Child) -> None:
        child.close()
        self._children.remove(child)
        self._tell_keeper(-child.process.pid)
        self._unreaped = [each for each in (*self._unreaped, child.process) if each.poll() is None]

    async def close(self) -> None:
        """Hosts get a moment to end by themselves, so that the next push finds none at work."""
        try:
            for child in self._children:
                child.hang_up()
            with suppress(TimeoutError):
                async with asyncio.timeout(_HANG_UP_LIMIT_S):
                    for child in self._children:
                        await child.wait()
        finally:
            for child in list(self._children):
                self.end(child)
            self._keeper.kill()
            self._keeper.communicate()
            for process in self._unreaped:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_EXIT_LIMIT_S)

    def _tell_keeper(self, number: int) -> None:
        assert self._keeper.stdin
        with suppress(OSError):
            self._keeper.stdin.write(b"%d\n" % number)
