"""Parsers for the values of options. Each error says what would have been right."""

import ipaddress
import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable

from udpnc.coding.encoder.rewards import MAX_PRIORITY, MIN_PRIORITY
from udpnc.errors import UsageError
from udpnc.protocol.wire.limits import MAX_NAME_BYTES

# Slower than this, one full datagram would take longer than a heartbeat.
MIN_BITS_PER_S = 100e3
# The sender takes the port after it.
MAX_PORT = 65534
MAX_TTL = 255
MAX_SECONDS = 365 * 24 * 3600
_NUMBER = r"(\d+\.?\d*|\.\d+)"
_UNITS_S = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


class BadValueError(UsageError, ArgumentTypeError):
    """With that second base, argparse shows the message as it is."""


def integer(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not re.fullmatch(r"\d{1,30}", text.strip()) or not least <= int(text) <= most:
            raise BadValueError(f"{text!r} is not a whole number from {least} to {most}")
        return int(text)

    return parse


def seconds(least_s: float, most_s: float = MAX_SECONDS) -> Callable[[str], float]:
    def parse(text: str) -> float:
        match = re.fullmatch(rf"{_NUMBER} ?(|s|m|min|h|d)", text.strip().lower())
        if not match or not least_s <= (span_s := float(match[1]) * _UNITS_S[match[2]]) <= most_s:
            raise BadValueError(
                f"{text!r} is not a number of seconds from {least_s:g} to {most_s:.0f}, "
                "such as 30, 5m, 2h or 7d"
            )
        return span_s

    return parse


def share(text: str) -> float:
    match = re.fullmatch(rf"{_NUMBER} ?(%?)", text.strip())
    if not match or (value := float(match[1]) / (100 if match[2] else 1)) > 1:
        raise BadValueError(f"{text!r} is not a share; write 5% or 0.05")
    return value


def milliseconds(text: str) -> float:
    """In seconds. A bare number could be meant either way, so the unit is needed."""
    match = re.fullmatch(rf"{_NUMBER} ?(m?)s", text.strip().lower())
    if not match:
        raise BadValueError(f"{text!r} is not a time with its unit, such as 5ms")
    return float(match[1]) / (1000 if match[2] else 1)


def mode(text: str) -> int:
    if not re.fullmatch(r"(0o?)?[67][0-7]{2}", text.strip().lower()):
        raise BadValueError(f'{text!r} is not a mode from 600 to 777 in octal, such as "640"')
    return int(text.strip()[-3:], 8)


def rate(text: str) -> float:
    """Bits per second. A capital B would mean bytes, and is refused rather than misread."""
    match = re.fullmatch(rf"{_NUMBER} ?([kKmMgG]?)(bit|bit/s|bps|b/s)?", text.strip())
    if not match:
        raise BadValueError(f"{text!r} is not a rate; give bits per second, such as 100M or 1G")
    bits_per_s: float = float(match[1]) * 1000 ** " kmg".index(match[2].lower() or " ")
    if not MIN_BITS_PER_S <= bits_per_s < math.inf:
        raise BadValueError(f"{text!r} is out of range; give at least 100k, such as 100M")
    return bits_per_s


def size(least_bytes: int, most_bytes: int, unit_bytes: int) -> Callable[[str], int]:
    """Bytes, where K, M, G and T are powers of `unit_bytes`."""

    def parse(text: str) -> int:
        match = re.fullmatch(rf"{_NUMBER} ?(?:([kmgt])(i?))?b?", text.strip().lower())
        if match:
            unit = 1024 if match[3] else unit_bytes
            byte_count: float = float(match[1]) * unit ** " kmgt".index(match[2] or " ")
            if least_bytes <= byte_count <= most_bytes:
                return round(byte_count)
        raise BadValueError(
            f"{text!r} is not a size from {least_bytes} to {most_bytes} bytes; write one like 4M"
        )

    return parse


def group(text: str) -> str:
    try:
        address = ipaddress.ip_address(text.strip())
    except ValueError:
        address = None
    if address is None or not address.is_multicast or "%" in text:
        raise BadValueError(f"{text!r} is not a multicast group, such as 239.255.1.2 or ff15::2")
    return str(address)


def name(text: str) -> str:
    if not 0 < len(text.encode(errors="backslashreplace")) <= MAX_NAME_BYTES:
        raise BadValueError(f"a name has from 1 to {MAX_NAME_BYTES} bytes")
    return text


def priority(text: str) -> tuple[str, float]:
    match = re.fullmatch(rf"(.+)={_NUMBER}", text)
    if not match or not MIN_PRIORITY <= float(match[2]) <= MAX_PRIORITY:
        raise BadValueError(
            f"{text!r} is not a receiver's name and a number from {MIN_PRIORITY:g} to "
            f"{MAX_PRIORITY:g}, such as lab-1=5"
        )
    return match[1], float(match[2])


def path(text: str) -> str:
    """An unset shell variable must not stand for the current folder."""
    if not text:
        raise BadValueError("the path is empty; write . for the current folder")
    return text


def file_name(text: str) -> str:
    """A shell completes the name of a folder with a slash."""
    bare = text.rstrip("/")
    if bare in ("", ".", "..") or "/" in bare:
        raise BadValueError(f"{text!r} is not a name; give one with no folder, such as disk.img")
    return bare


port = integer(1, MAX_PORT)
ttl = integer(0, MAX_TTL)
