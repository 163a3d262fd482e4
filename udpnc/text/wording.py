"""Words and figures for people. Text from files or the network never acts on a terminal."""

import re
import unicodedata
from collections.abc import Sequence

LINE_COLUMNS = 80


def printable(text: str) -> str:
    """Control characters, and bytes that were not UTF-8, become visible escapes."""
    return "".join(each if each.isprintable() else _escape(each) for each in text)


def _escape(character: str) -> str:
    if "\udc80" <= character <= "\udcff":
        return f"\\x{ord(character) - 0xDC00:02x}"
    return ascii(character)[1:-1]


def columns(text: str) -> int:
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(each) in "WF" for each in text)
    return len(text) + wide - sum(map(bool, map(unicodedata.combining, text)))


def table(rows: Sequence[Sequence[str]], alignment: str) -> list[str]:
    """Lines of aligned cells. `alignment` has < or > for each column."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(columns, column)) for column in zip(*cells, strict=True)]

    def padded(cell: str, width: int, side: str) -> str:
        gap = " " * (width - columns(cell))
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


def listed(names: Sequence[str], most: int) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def format_time_left(seconds: float) -> str:
    minutes, rest_s = divmod(max(0, round(seconds)), 60)
    if minutes < 60:
        return f"{minutes}:{rest_s:02d} left"
    return f"{minutes // 60}:{minutes % 60:02d}:{rest_s:02d} left"


def natural_order(name: str) -> list[str | int]:
    """A key that sorts pc2 before pc10."""
    parts = re.split(r"([0-9]{1,30})", name.casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def wrapped(text: str, indent: str = "", width: int = LINE_COLUMNS) -> list[str]:
    """Unlike `textwrap`, it counts the columns of wide characters, and of escapes."""
    lines, room = [""], width - len(indent)
    for word in printable(text).split():
        if lines[-1] and columns(f"{lines[-1]} {word}") > room:
            lines.append("")
        for character in f" {word}" if lines[-1] else word:
            if columns(lines[-1] + character) > room:
                lines.append("")
            lines[-1] += character
    return [indent + line for line in lines if line]


def host_table(rows: Sequence[Sequence[str]], alignment: str) -> list[str]:
    """A table that fits a line, and cuts nothing off. Each row has a name first and a remark last.

    A name that is too long gets a line of its own, and a long remark goes below its row.
    """
    others = table([["x", *row[1:-1]] for row in rows], alignment[:-1])
    room = LINE_COLUMNS + 1 - max(map(columns, others))
    fits = [columns(printable(row[0])) <= room for row in rows]
    cells = [[row[0] * fit, *row[1:-1]] for row, fit in zip(rows, fits, strict=True)]
    aligned = table(cells, alignment[:-1])
    width = max(map(columns, aligned))
    lines = []
    for row, fit, line in zip(rows, fits, aligned, strict=True):
        lines += [] if fit else wrapped(row[0])
        whole = f"{line}{' ' * (width - columns(line))}  {printable(row[-1])}".rstrip()
        if columns(whole) > LINE_COLUMNS:
            # It can take the place of cells that are empty.
            whole = f"{line}  {printable(row[-1])}".rstrip()
        lines += [whole] if columns(whole) <= LINE_COLUMNS else [line, *wrapped(row[-1], "    ")]
    return lines


def split_table(rows: Sequence[Sequence[str]], alignment: str, key_count: int) -> list[str]:
    """Columns that do not fit go into a further table, which has the first `key_count` again."""

    def part(start: int, stop: int) -> list[str]:
        chosen = [*range(key_count), *range(start, stop)]
        sides = "".join(alignment[each] for each in chosen)
        return table([[row[each] for each in chosen] for row in rows], sides)

    lines: list[str] = []
    start = key_count
    while start < len(alignment):
        stop = len(alignment)
        while stop > start + 1 and max(map(columns, part(start, stop))) > LINE_COLUMNS:
            stop -= 1
        lines += [""] * bool(lines) + part(start, stop)
        start = stop
    return lines
