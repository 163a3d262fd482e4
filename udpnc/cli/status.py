"""Ask a running daemon which hosts are up to date, or what has arrived.

It exits 0 if all are current, 3 if some are, and 1 if none is or no daemon runs.
"""

import os
import time
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from udpnc.cli.shared.output import ExitStatus, print_error, print_json, print_lines
from udpnc.daemon.status.asking import ask
from udpnc.errors import UdpncError, UsageError
from udpnc.text import values
from udpnc.text.wording import counted, format_size, host_table, table

EXAMPLE = "udpnc status --config /etc/udpnc/fleet/publish.toml"

_UNITS_S = (("day", 86400), ("hour", 3600), ("minute", 60))
_LEGEND = "A host that is current stays silent until the next change."


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        type=values.path,
        required=True,
        metavar="FILE",
        help="the file that the daemon was started with",
    )


def run(arguments: Namespace) -> ExitStatus:
    try:
        report, stranger = ask(Path(os.path.abspath(arguments.config)))
    except UdpncError as error:
        if isinstance(error, UsageError) or not arguments.json:
            raise
        print_error(str(error))
        print_json({"receivers": [], "error": str(error)})
        return ExitStatus.FAILURE
    if stranger:
        print_error(f"this answer is from a daemon of the user {stranger}")
    if arguments.json:
        print_json(report | {"error": None})
    else:
        print_lines(*(_fleet if report["role"] == "publish" else _holdings)(report))
    current = [each["current"] for each in report["receivers"]]
    if not any(current):
        return ExitStatus.FAILURE
    return ExitStatus.OK if all(current) else ExitStatus.PARTIAL


def _fleet(report: dict[str, Any]) -> list[str]:
    version = f", version {report['version']}" if report["version"] else ""
    lines = [f"{report['folder']}{version}", report["status"]]
    if not report["receivers"]:
        return [*lines, "No host has joined yet."]
    rows = [("receiver", "address", "state", "version", "last heard", "")]
    rows += [
        (
            *(each["name"], each["address"] or "", each["state"], str(each["version"] or "")),
            *(_ago(each["last_heard"]), each["reason"]),
        )
        # Those in trouble come last, where they are still on the screen.
        for each in sorted(report["receivers"], key=lambda each: not each["current"])
    ]
    return [*lines, "", *host_table(rows, "<<<><<"), "", _LEGEND]


def _holdings(report: dict[str, Any]) -> list[str]:
    lines = [report["folder"], report["status"], ""]
    rows = [("holds", "from", "files", "size", "since", "verified")]
    rows += [
        (
            *(each["name"], each["sender"], f"{each['files']:,}", format_size(each["size_bytes"])),
            *(_moment(each["since"]), _ago(each["verified"])),
        )
        for each in report["held"]
    ]
    lines += table(rows, "<<>><<") if report["held"] else ["Nothing has arrived yet."]
    if failure := report["failure"]:
        what = f"{failure['name'] or 'a transfer'} from {failure['sender']}"
        lines += ["", f"Did not receive {what}, {_ago(failure['time'])}: {failure['error']}"]
    return lines


def _moment(timestamp: float) -> str:
    try:
        return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(timestamp))
    except (OverflowError, OSError):
        return "unknown"


def _ago(timestamp: float | None) -> str:
    if timestamp is None:
        return "never"
    age_s = max(0, int(time.time() - timestamp))
    for unit, unit_s in _UNITS_S:
        if age_s >= 2 * unit_s:
            return f"{counted(age_s // unit_s, unit)} ago"
    return f"{age_s} s ago"
