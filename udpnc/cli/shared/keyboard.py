"""Notices Enter, and never blocks or gets the process stopped for reading in the background."""

import fcntl
import os
import signal
import sys
import termios
from contextlib import suppress
from typing import Self


class Keyboard:
    """It does nothing unless standard input is a terminal."""

    def __init__(self, is_wanted: bool) -> None:
        self._descriptor = _open_terminal() if is_wanted else None
        # Commands that were pasted or typed ahead are for the shell.
        if self._waiting_bytes() > 1:
            self.__exit__()
        # Nor is an Enter from before meant for us.
        self.take_enters()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    @property
    def is_ours(self) -> bool:
        """It changes when the job is moved to the background or the foreground."""
        if self._descriptor is None:
            return False
        try:
            return os.tcgetpgrp(self._descriptor) == os.getpgrp()
        except OSError:
            # It is not the controlling terminal, so there is no background.
            return True

    def take_enters(self) -> int:
        """How often it was pressed since the last call."""
        if self._descriptor is None or not self.is_ours:
            return 0
        typed = b""
        # Should the job have lost the terminal just now, the read then fails and does not stop it.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTTIN])
        with suppress(OSError):
            typed = os.read(self._descriptor, 4096)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        return typed.count(b"\n") or typed.count(b"\r")

    def _waiting_bytes(self) -> int:
        with suppress(OSError):
            if self._descriptor is not None and self.is_ours:
                count = fcntl.ioctl(self._descriptor, termios.FIONREAD, bytes(4))
                return int.from_bytes(count, sys.byteorder)
        return 0


def _open_terminal() -> int | None:
    """Anew, since to make standard input non-blocking would do the same to the shell's."""
    if os.isatty(0):
        # After su it may belong to someone else, and in a container it may have no name.
        for path in ("/proc/self/fd/0", "/dev/tty"):
            with suppress(OSError):
                return os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
    return None
