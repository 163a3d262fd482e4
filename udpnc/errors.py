"""The exceptions that udpnc raises on purpose. Each message names the cause and a remedy.

Messages all over the package are written for the command line. For a program that calls the API,
`reworded` turns their flags into its arguments.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_ARGUMENTS = {
    "as": "as_name",
    "expect": "expected_names",
    "verbose": "list_changes",
    "linger": "linger_s",
    "max-lag": "max_lag_s",
    "mtu": "mtu_bytes",
    "rate": "max_bits_per_s",
    "socket-buffer": "socket_buffer_bytes",
    "timeout": "timeout_s",
    "to": "hosts",
    "wait": "wait_s",
    "exclude-from": "exclude",
    "priority": "priorities",
}
_NAMED_ALIKE = (
    "broadcast checksum compress contents copy-links delete dest dry-run erasure exclude group "
    "hosts include interface key live lockstep name only port receivers record remote-udpnc rsh "
    "seed slow solver ttl weights"
)
_ARGUMENTS |= {flag: flag.replace("-", "_") for flag in _NAMED_ALIKE.split()}
# Where an argument's name would not make a sentence.
_PHRASES = {
    "`udpnc send`": "a sender",
    "`udpnc receive`": "a receiver",
    "give it --key": "give it a key",
    "--exclude it": "leave it out with `exclude`",
    "--solver bounded": 'the solver "bounded"',
    "--ttl 0": "`ttl=0`",
    "send it as a pipe: udpnc send - < ": "send a descriptor from which to read ",
    "make a pair with `udpnc keygen`": "name a sender.key or a receiver.key",
    "make one with `udpnc probe --trace FILE`": "name one that a probe has recorded",
    "live; send -, or": "live; give a descriptor or an async stream, or",
    "receive -, with no block device as the output": "`receive_stream`, or a descriptor",
    "redirect it to a file": "give it a file",
}

_in_command = False


@contextmanager
def advising_command_line() -> Iterator[None]:
    """Meanwhile messages stay as they are written, in every thread."""
    global _in_command
    earlier, _in_command = _in_command, True
    try:
        yield
    finally:
        _in_command = earlier


def reworded(message: str) -> str:
    if _in_command or not message:
        return message
    for written, meant in _PHRASES.items():
        message = message.replace(written, meant)
    # Within a path or in quotes, it is the caller's own text.
    return re.sub(r"(?<![^\s(`])`?--([a-z-]+)(?![\w/]|\.\w)`?", _as_argument, message)


def _as_argument(flag: re.Match[str]) -> str:
    return f"`{_ARGUMENTS[flag[1]]}`" if flag[1] in _ARGUMENTS else flag[0]


class UdpncError(Exception):
    """Anything that udpnc can explain in one line."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*(reworded(each) if type(each) is str else each for each in arguments))


class UsageError(UdpncError, ValueError):
    """An option's value makes no sense."""


class NetworkError(UdpncError):
    """This host's interfaces or sockets cannot be used as asked."""


class ContentError(UdpncError):
    """The data cannot be read, verified or stored."""


class TransferError(UdpncError):
    """A transfer ended without a verified copy everywhere that one was expected."""

    def __init__(self, message: str, result: Any) -> None:
        super().__init__(message, result)
        self.result = result
        """A `SendResult` or a `ReceiveResult`."""

    def __str__(self) -> str:
        return str(self.args[0])


class ProtocolError(UdpncError):
    """Bytes from the network break the wire format or one of its limits."""
