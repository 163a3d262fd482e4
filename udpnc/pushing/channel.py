"""The messages on a channel: JSON objects, in lines that stand out from what a login prints.

    host    hello {release}
    sender  setup {the fields of `Setup`}
    host    ready {port, addresses, login_address}
    host    unanswered {has_heard}    every `TRIAL_S`, until the sender has answered it
    host    note {text}               a warning
    host    ended {result, is_busy}   if busy, another receiver has the destination
    sender  again {name}              to one that was busy

The sender also writes an empty line now and then. The end of its input, or silence, ends a host.
A message of an unknown kind is ignored, but an unknown field of `setup` is refused.
"""

import json
import re
from dataclasses import MISSING, dataclass, fields
from typing import Any

VERSION = 1
# The sender announces itself ten times a second, and IPv6 is taken only after 0.35 s.
TRIAL_S = 0.7
HEARTBEAT_S = 2.0
MAX_LINE_BYTES = 1 << 16
# What a busy host tells the sender as it leaves the transfer.
BUSY_REASON = "another receiver has its destination"

Message = dict[str, Any]

# srun breaks lines of over 1024 bytes.
_PART_CHARACTERS = 900
_MAX_MESSAGE_BYTES = 64 << 20
_LINE = re.compile(rb"udpnc-push ([0-9]{1,9}) ([+.])(.*)\|")


class ChannelError(Exception):
    """The other end cannot be understood."""


@dataclass(frozen=True, kw_only=True)
class Setup:
    """A new field needs a default. It is then sent only if set, so older hosts serve the rest."""

    key: str
    dest: str
    network: dict[str, Any]
    """Fields of `NetworkOptions`."""
    timeout_s: float
    name: str = ""
    """Empty under Slurm, where one message goes to all nodes."""
    delete: bool = False
    checksum: bool = False
    dry_run: bool = False

    def message(self) -> Message:
        given = {each.name: each.default for each in fields(self)}
        return {"kind": "setup"} | {
            name: value
            for name, value in vars(self).items()
            if given[name] is MISSING or given[name] != value
        }


def encode(message: Message) -> bytes:
    text = json.dumps(message)
    parts = [text[at : at + _PART_CHARACTERS] for at in range(0, len(text), _PART_CHARACTERS)]
    marks = "+" * (len(parts) - 1) + "."
    lines = (
        f"udpnc-push {VERSION} {mark}{part}|\n" for mark, part in zip(marks, parts, strict=True)
    )
    return "".join(lines).encode()


class Decoder:
    def __init__(self) -> None:
        self._parts = bytearray()

    def take(self, line: bytes) -> Message | None:
        """None for a line that is not ours, and an empty message while there are parts to come."""
        if not (match := _LINE.search(line)):
            return None
        if int(match[1]) != VERSION:
            raise ChannelError(
                f"its udpnc has version {int(match[1])} of push's protocol, and this has "
                f"{VERSION}; install the same release on both"
            )
        self._parts += match[3]
        if match[2] == b"+" and len(self._parts) <= _MAX_MESSAGE_BYTES:
            return {}
        text, self._parts = self._parts, bytearray()
        try:
            if isinstance(message := json.loads(text), dict):
                return message
        except (ValueError, RecursionError):
            pass
        raise ChannelError("something else writes between udpnc's lines; check the login scripts")


class LineSplitter:
    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes) -> list[bytes]:
        """No data is the end. Of a line that is too long, only the end is kept."""
        *lines, rest = (self._rest + (data or b"\n")).split(b"\n")
        self._rest = rest[-MAX_LINE_BYTES:]
        return lines
