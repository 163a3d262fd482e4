"""The text of the page, in roff."""

import argparse
import re

from udpnc import __version__
from udpnc.cli.parser import COMMANDS, build_parser

_EXIT_STATUSES = {
    0: "Success. For a transfer, every receiver that joined or was expected has a verified copy.",
    1: "Failure. For a transfer, nobody has one.",
    2: "The command line is wrong, or a key, list or configuration that it names.",
    3: "Some of the hosts have a copy, or passed, and others did not.",
}
_VALUES = {
    "SECONDS": "A number, or a time with units: 90, 90s, 1m30s, 2h, 7d.",
    "RATE": "Bits per second, as 100M or 100Mbit/s; or bytes, as 12MB/s.",
    "NAMES, HOSTS": "Names with commas or spaces between, with ranges such as pc[01-30]. @FILE "
    "reads a list, a file like /etc/hosts, an Ansible INI inventory, or a spreadsheet saved as "
    "CSV with a column headed host.",
    "PATTERN": "As in rsync: *.tmp matches at any depth, /build only at the top of what is sent, "
    "and build/ only folders.",
}


def _escaped(text: str) -> str:
    """Dashes and quotes stay those of ASCII, so that what is copied from the page works."""
    text = " ".join(text.split()).replace("\\", r"\e")
    for plain, glyph in (("-", r"\-"), ("'", r"\(aq"), ('"', r"\(dq"), ("~", r"\(ti")):
        text = text.replace(plain, glyph)
    text = re.sub(r"`([^`]*)`", r"\\fB\1\\fR", text)
    return r"\&" + text if text.startswith(".") else text


def _item(term: str, text: str) -> list[str]:
    return [".TP", term, *filter(None, [_escaped(text)])]


def _argument(formatter: argparse.HelpFormatter, action: argparse.Action) -> list[str]:
    flags = ", ".join(rf"\fB{_escaped(flag)}\fR" for flag in action.option_strings)
    value = formatter._format_args(action, action.dest.upper()) if action.nargs != 0 else ""
    term = " ".join(filter(None, [flags, value and rf"\fI{_escaped(value)}\fR"]))
    return _item(term, formatter._expand_help(action) if action.help else "")


def _synopsis(command: argparse.ArgumentParser) -> list[str]:
    formatter = command._get_formatter()
    needed = [
        " ".join([*action.option_strings[-1:], formatter._format_args(action, action.dest.upper())])
        for action in command._actions
        if action.required or not action.option_strings
    ]
    return [rf"\fB{command.prog}\fR [\fIOPTION\fR...] {_escaped(' '.join(needed))}".strip(), ".br"]


def _command(command: argparse.ArgumentParser) -> list[str]:
    formatter = command._get_formatter()
    lines = [f'.SH "{command.prog.upper()}"', _escaped(command.description)]
    lines += [".IP", ".EX", _example(command.example), ".EE", ".nh"]
    for group in command._action_groups:
        actions = [each for each in group._group_actions if each.dest != "help"]
        actions = [each for each in actions if each.help != argparse.SUPPRESS]
        if actions and group not in (command._positionals, command._optionals):
            lines.append(f'.SS "{_escaped(group.title[0].upper() + group.title[1:])}"')
            lines += [_escaped(group.description)] if group.description else []
        lines += [line for action in actions for line in _argument(formatter, action)]
    return lines


def _example(command_line: str) -> str:
    """A long one goes on after a backslash, since examples are not wrapped."""
    lines = [""]
    for part in re.split(r" (?=--)", command_line):
        if lines[-1] and len(f"{lines[-1]} {part}") > 56:
            lines.append("")
        lines[-1] += f" {part}"
    return " \\e\n    ".join(map(_escaped, lines))


def render() -> str:
    parser, commands = build_parser(COMMANDS)
    lines = [
        f'.TH UDPNC 1 "" "udpnc {__version__}" "User Commands"',
        # A flag must not be hyphenated. The macros go back to HY after each example.
        ".nr HY 0",
        ".nh",
        ".ad l",
        ".SH NAME",
        r"udpnc \- send the same files to many hosts on a LAN",
        ".SH SYNOPSIS",
        *[line for command in commands for line in _synopsis(command)][:-1],
        ".SH DESCRIPTION",
        _escaped(parser.description),
        ".PP",
        _escaped("Run `udpnc receive` on every host and `udpnc send` on one, in either order."),
        _escaped("Every command takes `--help`, and `udpnc --version` prints the release."),
    ]
    for name, summary in COMMANDS.items():
        lines += _item(rf"\fB{name}\fR", summary)
    lines += [line for command in commands for line in _command(command)]
    lines.append(".SH VALUES")
    lines += [line for name, text in _VALUES.items() for line in _item(rf"\fI{name}\fR", text)]
    lines.append('.SH "EXIT STATUS"')
    lines += [line for code, text in _EXIT_STATUSES.items() for line in _item(f".B {code}", text)]
    lines += ['.SH "SEE ALSO"', ".BR rsync (1),", r".BR udp\-sender (1)", ".PP"]
    lines.append("The folder docs of the source has the full manual, starting with usage.md.")
    return "\n".join(lines) + "\n"
