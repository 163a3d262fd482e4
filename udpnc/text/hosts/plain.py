"""Names with commas, spaces or line breaks between them, and the lines of /etc/hosts."""

import re
from itertools import zip_longest

from udpnc.text.addresses import as_address, check_address
from udpnc.text.hosts.collection import Host, HostCollection, checked_address
from udpnc.text.hosts.ranges import BRACKETS
from udpnc.text.values import BadValueError

# Quotes keep the spaces in a name, and brackets their commas.
_WORD = re.compile(rf"""(?:"([^"]*)"|'([^']*)')(?![^\s,;])|((?:{BRACKETS}|[^\s,;])+)""")
_BOILERPLATE = re.compile(r"(?i)localhost[46]?(\..*)?|ip6-.*|ipv6-.*|broadcasthost")
# Debian's line for the host itself, and that of lists of blocked sites.
_NOBODY = ("127.0.1.1", "0.0.0.0", "::")
_OTHER_FORMATS = {
    "YAML": r"---\s*$|\s*[\w.-]+:\s*$|\s*- \w",
    "JSON": r"""\s*[][{]\s*(["{]|$)""",
    "an ssh configuration": r"(?i)\s+(hostname|user|port|identityfile|proxyjump)[ =]\S+\s*$",
}
_USE_HEADINGS = 'put a line of headings first, with "host" over the hosts'

_Row = tuple[int, list[str]]


def refuse_other_formats(lines: list[str], hosts: HostCollection) -> None:
    """Some would pass for lists of names. One line with a colon may be a title, though."""
    for name, pattern in _OTHER_FORMATS.items():
        matches = re.compile(pattern).match
        numbers = [number for number, line in enumerate(lines, 1) if matches(line)]
        if len(numbers) > (name == "YAML"):
            with hosts.at_line(numbers[0]):
                raise BadValueError(f"this is {name}; give a list of names or an INI inventory")


def words_of(text: str) -> list[str]:
    words: list[str] = []
    for double, single, bare in _WORD.findall(text):
        quoted = (double or single).strip()
        # A spreadsheet quotes a cell for having commas in it.
        is_list = re.search("[,;]", re.sub(BRACKETS, "", quoted))
        words += words_of(quoted) if is_list else filter(None, [quoted or bare])
    return words


def read_words(text: str, hosts: HostCollection) -> None:
    for word in words_of(text):
        hosts.add(hosts.parse(word))


def read_lines(lines: list[str], hosts: HostCollection, first_number: int = 1) -> None:
    rows: list[_Row] = []
    for number, line in enumerate(lines, first_number):
        if number == 1 and re.match(r'"?sep=.', line):
            continue
        with hosts.at_line(number):
            words = words_of(line := line.partition("#")[0])
            if _is_one_host(words, has_commas=bool(re.search("[,;]", line))):
                hosts.add(_host_with_address(words, hosts))
            elif words:
                rows.append((number, words))
                for word in words:
                    hosts.add(hosts.parse(word))
    _refuse_table(rows, hosts)


def _is_one_host(words: list[str], has_commas: bool) -> bool:
    """An address and then its names, as in /etc/hosts; or a name and its address."""
    if len(words) < 2 or sum(bool(as_address(word)) for word in words) != 1:
        return False
    return len(words) == 2 or (bool(as_address(words[0])) and not has_commas)


def _host_with_address(words: list[str], hosts: HostCollection) -> list[Host]:
    (address,) = filter(None, map(as_address, words))
    name, *aliases = (word for word in words if not as_address(word))
    if address in _NOBODY or any(map(_BOILERPLATE.fullmatch, [name, *aliases])):
        return []
    check_address(name)
    found = hosts.parse(name)
    if len(found) > 1:
        # A range is no name for the address.
        return [*found, *(host for word in words if word != name for host in hosts.parse(word))]
    return [found[0]._replace(address=address, aliases=tuple(map(checked_address, aliases)))]


def _refuse_table(rows: list[_Row], hosts: HostCollection) -> None:
    """Several names on a line are hosts, unless they look like columns of other things."""
    wide = [row for row in rows if len(row[1]) > 1]
    for number, words in wide:
        if odd := [word for word in words if word.isdigit() or " " in word]:
            with hosts.at_line(number):
                raise BadValueError(f"{odd[0]!r} is not a host; if it is a table, {_USE_HEADINGS}")
    if not wide or len(rows) < 2:
        return
    columns = [list(filter(None, each)) for each in zip_longest(*(words for _, words in rows))]
    kinds = [{_kind(word) for word in column} for column in columns]
    lower = {_kind(word) for _, words in rows[1:] for word in words}
    first = {_kind(word) for word in rows[0][1]}
    has_headings = rows[0] in wide and first == {"word"} and lower != first
    repeats = any(len(set(column)) < len(column) for column in columns[1:])
    if has_headings or repeats or any(not kind & kinds[0] for kind in kinds):
        with hosts.at_line(wide[0][0]):
            raise BadValueError(
                f"{' '.join(wide[0][1])[:60]!r} looks like a row of a table; {_USE_HEADINGS}, or "
                "list one host a line"
            )


def _kind(word: str) -> str:
    return "address" if as_address(word) else "numbered" if re.search(r"\d", word) else "word"
