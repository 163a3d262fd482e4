"""Tables with a line of headings, one of which says that its column holds the hosts."""

import csv
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from udpnc.text.addresses import as_address
from udpnc.text.hosts.collection import Host, HostCollection, checked_address, is_host_name
from udpnc.text.hosts.plain import read_lines
from udpnc.text.values import BadValueError

# In lower case, without spaces or a final s. The surest come first.
_NAME_HEADINGS = (
    "hostname computername nodename machinename servername devicename pcname clientname "
    "rechnername inventoryhostname nodelist",
    "fqdn dnsname dnshostname",
    "host",
    "computer node machine server pc client receiver device workstation rechner",
    "name",
)
_ADDRESS_HEADINGS = (
    "ip ipaddress ipaddr ipv4 ipv4address ipadresse adresseip hostip ansiblehost",
    "ipv6 ipv6address",
    "address",
)
# A host may well be called one of these.
_ALSO_NAMES = _NAME_HEADINGS[3].split()
# A title and a date may come first.
_MAX_ROWS_ABOVE = 10
_SPACES = " "
_END = "\uffff"

_Row = tuple[int, list[str]]


class _Headings(NamedTuple):
    row: _Row
    delimiter: str
    name_columns: list[int]
    address_columns: list[int]


def read_spreadsheet(lines: list[str], hosts: HostCollection) -> bool:
    """Whether it is one."""
    declared = re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0])
    lines = ["", *lines[1:]] if declared else lines
    found = [_find_headings(lines, each) for each in (declared[1] if declared else ",;\t|")]
    headings = max(filter(None, found), key=lambda each: len(each.row[1]), default=None)
    if not (headings := headings or _find_headings(lines, _SPACES)):
        return False
    number, cells = headings.row
    rows = list(_rows(lines, headings.delimiter))
    with hosts.at_line(number):
        if len(cells) == 1 and _word(cells[0]) in _ALSO_NAMES:
            raise BadValueError(f'{cells[0]!r} can be a heading or a host; write "host" above it')
        for above in (row[0] for line_number, row in rows if line_number < number):
            if is_host_name(above) and re.search(r"\d", above):
                raise BadValueError(f"these are headings, but {above!r} comes before them")
        if len(columns := headings.name_columns or headings.address_columns[:1]) > 1:
            both = " and ".join(repr(cells[column]) for column in columns[:2])
            raise BadValueError(f'{both} can each be the hosts; call one column "host name"')
    if len(cells) == 1:
        read_lines(lines[number:], hosts, number + 1)
        return True
    for line_number, row in rows:
        # Pages of a report repeat their headings, and Markdown underlines them.
        if line_number > number and row != cells and "".join(row).strip("-=:+"):
            with hosts.at_line(line_number):
                hosts.add(_hosts_of(row, headings, hosts))
    return True


def _rows(lines: list[str], delimiter: str) -> Iterator[_Row]:
    """Each has the number of its first line. Comments and empty rows are left out."""
    if delimiter == _SPACES:
        lines = [" ".join(line.split()) for line in lines]
    lines = ["" if re.match(r"\s*#(?![,;\t|])", line) else line + "\n" for line in lines]
    # If a quote is not closed, this ends up in its cell, along with all the rows that it took.
    reader = csv.reader([*lines, _END], delimiter=delimiter, skipinitialspace=delimiter != _SPACES)
    number = 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if any(cells := [cell.strip().strip("'") for cell in cells]):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        yield number, [_END]


def _word(cell: str) -> str:
    word = re.sub(r"[\W_]", "", re.sub(r"\(.*\)", "", cell)).casefold()
    return re.sub(r"(?<=ss)es$|(?<!s)s$", "", word)


def _columns(cells: list[str], headings: tuple[str, ...]) -> list[int]:
    """Those with the surest heading that there is."""
    words = list(map(_word, cells))
    for equals in map(str.split, headings):
        if columns := [place for place, word in enumerate(words) if word in equals]:
            return columns
    return []


def _find_headings(lines: list[str], delimiter: str) -> _Headings | None:
    rows = list(islice(_rows(lines[:1000], delimiter), _MAX_ROWS_ABOVE + 2))
    for place, (number, cells) in enumerate(rows[: _MAX_ROWS_ABOVE + 1]):
        names, addresses = _columns(cells, _NAME_HEADINGS), _columns(cells, _ADDRESS_HEADINGS)
        if not (names or addresses) or any(as_address(each) or "=" in each for each in cells):
            continue
        below = rows[place + 1][1] if place + 1 < len(rows) else []
        is_doubtful = not addresses and _word(cells[names[0]]) in _ALSO_NAMES
        if len(cells) == 1:
            is_list = delimiter == _SPACES and not (is_doubtful and (place or cells[0].islower()))
            if not is_list:
                continue
        elif is_doubtful or delimiter == _SPACES:
            is_numbered = any(re.search(r"\d$", cell) for cell in cells if _word(cell)[:3] != "ipv")
            if is_numbered or len(below) < 2:
                continue
        return _Headings((number, cells), delimiter, names, addresses)
    return None


def _hosts_of(row: list[str], headings: _Headings, hosts: HostCollection) -> list[Host]:
    width, columns = len(headings.row[1]), [*headings.name_columns, *headings.address_columns[:1]]
    if any(_END in cell for cell in row):
        raise BadValueError("a quote is not closed")
    # A delimiter within a cell moves all that comes after it.
    is_shifted = any(row[width:]) or (headings.delimiter == _SPACES and len(row) != width)
    if is_shifted and max(columns):
        raise BadValueError(f"it has {len(row)} cells under {width} headings; quote the long one")
    cells = [row[column] if column < len(row) else "" for column in columns]
    name = cells[0] if headings.name_columns else ""
    address = cells[-1] if headings.address_columns else ""
    if address.casefold() in ("-", "dhcp", "n/a", "none"):
        address = ""
    # Such a name is a label for people.
    if as_address(address) and (name.isdigit() or re.search(r"[^\w.@-]", name)):
        name = ""
    if not (word := name or address):
        raise BadValueError("this row has no host; fill it in, or start the line with #")
    if word.isdigit() or re.search(r"\s", word):
        raise BadValueError(f"{word[:40]!r} is not a host's name or address")
    found = hosts.parse(word)
    if name and address and len(found) == 1:
        return [found[0]._replace(address=checked_address(address))]
    return found
