"""Parsers for the values of options. Each error says what would have been right."""

import ipaddress
import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from itertools import pairwise

from udpnc.coding.encoder.rewards import MAX_PRIORITY, MIN_PRIORITY
from udpnc.errors import UsageError
from udpnc.protocol.wire.limits import MAX_NAME_BYTES

# Slower than this, one full datagram would take longer than a heartbeat.
MIN_BITS_PER_S = 100e3
# The sender takes the port after it.
MAX_PORT = 65534
MAX_TTL = 255
MAX_SECONDS = 365 * 24 * 3600
_NUMBER = r"(\d+(?:\.\d*)?|\.\d+)"
_UNITS_S = {
    word: unit_s
    for unit_s, words in {
        0.001: "ms msec millisecond milliseconds",
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        86400: "d day days",
        7 * 86400: "w week weeks",
    }.items()
    for word in words.split()
}


class BadValueError(UsageError, ArgumentTypeError):
    """With that second base, argparse shows the message as it is."""


def integer(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not re.fullmatch(r"\d{1,30}", text.strip()) or not least <= int(text) <= most:
            raise BadValueError(f"{text!r} is not a whole number from {least} to {most}")
        return int(text)

    return parse


def _refuse_comma(text: str) -> None:
    if re.search(r"\d,\d", text):
        raise BadValueError(
            f"{text!r} is ambiguous: a comma can mark decimals or thousands; write 1.5 or 1500"
        )


def _span_s(text: str) -> float:
    """NaN if it is no time at all."""
    _refuse_comma(text)
    plain = text.strip().lower()
    if re.fullmatch(_NUMBER, plain):
        return float(plain)
    if clock := re.fullmatch(r"(\d+):([0-5]\d)(?::([0-5]\d))?", plain):
        first, second = int(clock[1]), int(clock[2])
        if clock[3] is None:
            raise BadValueError(
                f"{text!r} is ambiguous: it can mean minutes or hours; write {first}m{second}s "
                f"or {first}h{second}m"
            )
        return 3600.0 * first + 60 * second + int(clock[3])
    part = rf"{_NUMBER} ?([a-z]+) ?"
    if re.fullmatch(rf"(?:{part})+{_NUMBER}", plain):
        raise BadValueError(f"{text!r} is ambiguous: its last number has no unit; write 1m30s")
    parts = [
        (float(count), _UNITS_S.get(unit, math.nan)) for count, unit in re.findall(part, plain)
    ]
    descends = all(one[1] > other[1] for one, other in pairwise(parts))
    if not re.fullmatch(rf"(?:{part})+", plain) or not descends:
        return math.nan
    return sum(count * unit_s for count, unit_s in parts)


def seconds(least_s: float, most_s: float = MAX_SECONDS) -> Callable[[str], float]:
    def parse(text: str) -> float:
        if not least_s <= (span_s := _span_s(text)) <= most_s:
            raise BadValueError(
                f"{text!r} is not a number of seconds from {least_s:g} to {most_s:.0f}, "
                "such as 30, 1m30s, 2h or 7d"
            )
        return span_s

    return parse


def share(text: str) -> float:
    _refuse_comma(text)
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
    """Bits per second. As on data sheets, b is a bit and B a byte."""
    _refuse_comma(text)
    per_second = r"(?: ?(/s|/sec|/second|ps))?"
    match = re.fullmatch(
        rf"(?ai){_NUMBER} ?(?:([kmgt])(i?))?(bits?|bytes?|b|){per_second}", text.strip()
    )
    if not match:
        raise BadValueError(
            f"{text!r} is not a rate; give bits per second, such as 100M, or bytes, such as 12MB/s"
        )
    number, prefix, binary, unit, per = match.groups("")
    # Links are often called 100MB, and MBPS hides its B among capitals.
    if unit == "B" and not binary and (not per or per.isupper()):
        raise BadValueError(
            f"{text!r} is ambiguous: people write that for bits and for bytes; give bits per "
            f"second as {number}{prefix}bit/s, or bytes as {number}{prefix}B/s"
        )
    bits = 8 if unit == "B" or unit.lower().startswith("byte") else 1
    scale: int = (1024 if binary else 1000) ** " kmgt".index(prefix.lower() or " ")
    if not MIN_BITS_PER_S <= (bits_per_s := float(number) * scale * bits) < math.inf:
        bare = ", as a bare number is bits per second" * (not prefix and not unit)
        raise BadValueError(f"{text!r} is out of range{bare}; give at least 100k, such as 100M")
    return bits_per_s


def size(least_bytes: int, most_bytes: int, unit_bytes: int) -> Callable[[str], int]:
    """Bytes, where K, M, G and T are powers of `unit_bytes`."""

    def parse(text: str) -> int:
        _refuse_comma(text)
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
