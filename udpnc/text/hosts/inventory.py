"""Ansible's inventories in INI form. MPI's host files, with their slots=4, read the same way."""

import re
import shlex
from collections import defaultdict
from typing import Any

from udpnc.text.hosts.collection import (
    Host,
    HostCollection,
    checked_address,
    checked_port,
    checked_user,
)
from udpnc.text.values import BadValueError

_SECTION = re.compile(r"(?i)\s*\[\s*([^\W\d][\w.-]*)(?::(vars|children|hosts))?\s*\]\s*([#;].*)?")
_HOST_WITH_VARIABLE = re.compile(r"\s*[^\s#;=\"]+\s+[A-Za-z_][\w-]*=")
_CHECKS = {"address": checked_address, "user": checked_user, "port": checked_port}
_FIELDS = {
    f"{prefix}{variable}": field
    for prefix in ("ansible_", "ansible_ssh_")
    for variable, field in (("host", "address"), ("user", "user"), ("port", "port"))
}

_Fields = dict[str, Any]


def has_groups(lines: list[str]) -> bool:
    return any(map(_SECTION.fullmatch, lines))


def has_variables(lines: list[str]) -> bool:
    return any(map(_HOST_WITH_VARIABLE.match, lines))


def read_inventory(lines: list[str], hosts: HostCollection) -> None:
    """Every host of every group."""
    group, kind = "ungrouped", "hosts"
    groups_of: defaultdict[str, set[str]] = defaultdict(set)
    parents: defaultdict[str, set[str]] = defaultdict(set)
    variables: defaultdict[str, _Fields] = defaultdict(dict)
    for number, line in enumerate(map(str.strip, lines), 1):
        if not line or line[0] in "#;":
            continue
        with hosts.at_line(number):
            if section := _SECTION.fullmatch(line):
                group, kind = section[1], (section[2] or "hosts").lower()
            elif kind == "children":
                parents[re.split(r"[\s#]", line)[0]].add(group)
            elif kind == "vars":
                name, _, value = line.partition("=")
                if name.strip().lower() in _FIELDS:
                    variables[group] |= _fields([f"{name.strip()}={' '.join(_split(value))}"])
            else:
                hosts.add(found := _hosts_of(line, hosts))
                for host in found:
                    groups_of[host.name].add(group)
    # What a host has already stays, so the nearest group goes first.
    for name, groups in groups_of.items():
        for each in [*_with_ancestors(groups, parents), "all"]:
            hosts.add([Host(name, **variables[each])], are_defaults=True)


def _split(text: str) -> list[str]:
    try:
        return shlex.split(text, comments=True)
    except ValueError:
        raise BadValueError("a quote is not closed") from None


def _hosts_of(line: str, hosts: HostCollection) -> list[Host]:
    pattern, *assignments = _split(line)
    if odd := [each for each in assignments if "=" not in each]:
        raise BadValueError(f"{odd[0][:40]!r} is not NAME=VALUE; an inventory has one host a line")
    # That is the machine on which Ansible runs.
    if pattern in ("localhost", "127.0.0.1") and "ansible_connection=local" in assignments:
        return []
    fields = _fields(assignments)
    return [host._replace(**fields) for host in hosts.parse(pattern)]


def _fields(assignments: list[str]) -> _Fields:
    fields = {}
    for name, _, value in (each.partition("=") for each in assignments):
        if value and (field := _FIELDS.get(name.lower())):
            if "{{" in value:
                raise BadValueError(f"{name} is a template, which only Ansible can fill in")
            fields[field] = _CHECKS[field](value)
    return fields


def _with_ancestors(groups: set[str], parents: dict[str, set[str]]) -> list[str]:
    """As in Ansible, a child comes before its parent, and of two equals the later name."""
    distances: dict[str, int] = {}
    # The bound ends a cycle.
    for distance in range(min(len(parents), 64) + 1):
        distances |= dict.fromkeys(groups, distance)
        if not (groups := {parent for group in groups for parent in parents.get(group, ())}):
            break
    ordered = sorted(distances.keys() - {"all"}, reverse=True)
    return sorted(ordered, key=distances.__getitem__)
