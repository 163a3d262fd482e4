"""Words and figures for people. Text from files or the network never acts on a terminal."""

import unicodedata
from collections.abc import Sequence


def printable(text: str) -> str:
    """Control characters, and bytes that were not UTF-8, become visible escapes."""
    return "".join(each if each.isprintable() else _escape(each) for each in text)


def _escape(character: str) -> str:
    if "\udc80" <= character <= "\udcff":
        return f"\\x{ord(character) - 0xDC00:02x}"
    return ascii(character)[1:-1]


def _columns(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(each) in "WF" for each in text)
    return len(text) + wide - sum(map(bool, map(unicodedata.combining, text)))


def table(rows: Sequence[Sequence[str]], alignment: str) -> list[str]:
    """Lines of aligned cells. `alignment` has < or > for each column."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_columns, column)) for column in zip(*cells, strict=True)]

    def padded(cell: str, width: int, side: str) -> str:
        gap = " " * (width - _columns(cell))
        return cell + gap if side == "<" else gap + cell

    return ["  ".join(map(padded, row, widths, alignment)).rstrip() for row in cells]


def _scaled(value: float, unit: str) -> str:
    for prefix in ("", "k", "M", "G", "T"):
        if value < 999.5 or prefix == "T":
            break
        value /= 1000
    return f"{value:.3g} {prefix}{unit}" if value < 999.5 else f"{value:.0f} {prefix}{unit}"


def format_size(byte_count: int) -> str:
    return _scaled(byte_count, "B")


def format_bit_rate(bits_per_s: float) -> str:
    return _scaled(round(bits_per_s), "bit/s")


def format_rate(byte_count: float, seconds: float) -> str:
    return format_bit_rate(8 * byte_count / seconds if seconds else 0)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
