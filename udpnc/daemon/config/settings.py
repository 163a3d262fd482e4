"""The daemon's configuration. docs/deployment.md describes every setting."""

import ipaddress
import math
import os
import shutil
import socket
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from udpnc.content.patterns import parse_pattern_file
from udpnc.content.store.rules import Rules
from udpnc.daemon.config.toml_file import Schema, TomlFile, flag, number, text, texts
from udpnc.errors import UsageError
from udpnc.net import options as net
from udpnc.text import values
from udpnc.text.files import read_text
from udpnc.text.hosts import called_hosts, expected_names
from udpnc.transfer.keys import read_keys, read_one_key
from udpnc.transfer.options import ReceiveOptions, SendOptions
from udpnc.transfer.receive.server import ServerSettings
from udpnc.transfer.runtime.notices import log

FORMAT_VERSION = 1
# Each holds a window of up to 64 MiB.
_MAX_TRANSFERS = 64
_MAX_BYTES = 10**18


def _command(value: object) -> tuple[str, ...]:
    if not isinstance(value, list) or not all(isinstance(each, str) for each in value):
        raise UsageError('no shell runs it, so write a list of strings: ["/bin/program", "word"]')
    if any("\0" in each for each in value):
        raise UsageError("it holds a zero character; remove that")
    return tuple(value)


def _mode(value: object) -> int:
    if not isinstance(value, str):
        raise UsageError('write the value in quotes and in octal, such as "640"')
    return values.mode(value)


def _file_names(value: object) -> tuple[str, ...]:
    return tuple(map(values.file_name, texts(value)))


def _address(given: str) -> str:
    try:
        return str(ipaddress.ip_address(given.strip()))
    except ValueError:
        raise UsageError(f'{given!r} is not an IP address; "0.0.0.0" is all of them') from None


_SCHEMA: Schema = {
    "": {"version": number(str), "key": texts, "insecure": flag},
    "receive": {
        "folder": text(),
        "name": text(values.name),
        "max_transfers": number(values.integer(1, _MAX_TRANSFERS)),
        "max_size": number(values.size(1, _MAX_BYTES, 1000)),
        "reserve": number(values.size(0, _MAX_BYTES, 1000)),
        "keep_partial": number(values.seconds(1)),
        "file_mode": _mode,
        "delete": flag,
        "protect": texts,
        "only": _file_names,
        "checksum": flag,
        "scrub": number(values.seconds(1)),
        "command": _command,
        "command_timeout": number(values.seconds(0.1)),
    },
    "publish": {
        "folder": text(),
        "expect": texts,
        "exclude": texts,
        "exclude_from": texts,
        "include": texts,
        "copy_links": flag,
        "contents": flag,
        "as": text(values.file_name),
        "checksum": flag,
        "scrub": number(values.seconds(1)),
        "settle": number(values.seconds(0.1)),
        "rate": number(values.rate),
        "compress": flag,
        "broadcast": flag,
        "to": texts,
    },
    "network": {
        "interface": texts,
        "group": text(values.group),
        "port": number(values.port),
        "ttl": number(values.ttl),
        "mtu": number(values.integer(net.MIN_MTU_BYTES, net.MAX_MTU_BYTES)),
        "socket_buffer": number(values.size(net.MIN_BUFFER_BYTES, net.MAX_BUFFER_BYTES, 1024)),
    },
    "metrics": {"port": number(values.integer(1, 65535)), "address": text(_address)},
}


class MetricsAddress(NamedTuple):
    address: str
    port: int


@dataclass(frozen=True)
class ReceiveConfig:
    options: ReceiveOptions
    server: ServerSettings
    keep_partial_s: float
    command: tuple[str, ...]
    command_timeout_s: float
    scrub_gap_s: float = math.inf


@dataclass(frozen=True)
class PublishConfig:
    options: SendOptions
    folder: Path
    settle_s: float
    expected: tuple[str, ...] = ()
    scrub_gap_s: float = math.inf


class Config(NamedTuple):
    role: ReceiveConfig | PublishConfig
    metrics: MetricsAddress | None


def load_config(path: Path) -> Config:
    """It reads the keys too, so that what it returns cannot go bad."""
    file = TomlFile(path, _SCHEMA)
    if file.version not in (None, FORMAT_VERSION, str(FORMAT_VERSION)):
        problem = f"this udpnc reads version = {FORMAT_VERSION}, not {file.version!r}"
        raise file.error("", "version", f"{problem}; upgrade udpnc, or correct that")
    file.check()
    if ("receive" in file.sections) == ("publish" in file.sections):
        raise file.error(
            "publish", None, "it needs either a [receive] or a [publish] section, and not both"
        )
    metrics = None
    if "metrics" in file.sections:
        address = file.sections["metrics"].get("address", "127.0.0.1")
        metrics = MetricsAddress(address, _required(file, "metrics", "port", "9467"))
    return Config(_receive(file) if "receive" in file.sections else _publish(file), metrics)


def _required(file: TomlFile, section: str, key: str, example: str) -> Any:
    if key not in file.sections[section]:
        raise file.error(section, None, f"[{section}] needs a line such as {key} = {example}")
    return file.sections[section][key]


def _folder(file: TomlFile, section: str, example: str) -> Path:
    given = _required(file, section, "folder", f'"{example}"')
    if given.startswith("~"):
        raise file.error(section, "folder", "a service has no ~; give the full path")
    folder = Path(os.path.abspath(file.path.parent / given))
    if os.path.exists(folder) and not os.path.isdir(folder):
        raise file.error(section, "folder", f"{folder} is not a folder; name one")
    return folder


def _protect_pattern(file: TomlFile, folder: Path, given: str) -> str:
    """One that could never match would let files be deleted in silence."""
    pattern = given.strip()
    for start in (f"{folder}/", f"{os.path.realpath(folder)}/"):
        pattern = pattern.removeprefix(start)
    names = [name for name in pattern.split("/") if name not in ("", ".")]
    if not names or ".." in names or names[0] == "~" or (len(names) > 1 and pattern[0] == "/"):
        problem = f'{given!r} is nothing within {folder}; write it like "site/uploads/" or "*.log"'
        raise file.error("receive", "protect", problem)
    return "/".join(names) + "/" * pattern.endswith("/")


def _located(file: TomlFile, command: tuple[str, ...]) -> tuple[str, ...]:
    if not command:
        return ()
    program = os.path.abspath(file.path.parent / command[0]) if "/" in command[0] else command[0]
    if not shutil.which(program):
        problem = f"{program!r} is not a program that can be run; check its path and mode"
        raise file.error("receive", "command", problem)
    return program, *command[1:]


def _key_paths(file: TomlFile) -> list[Path]:
    """A bare name is one of systemd's credentials, or else a file beside the configuration."""
    top = file.sections[""]
    names, insecure = top.get("key", ()), top.get("insecure", False)
    if names and insecure:
        raise file.error("", "insecure", "key and insecure = true exclude each other; remove one")
    if not names and not insecure:
        raise file.error(
            "",
            "key",
            'there is no key; make a pair with `udpnc keygen` and put key = "FILE" above the first '
            "section, or insecure = true to let anyone on the network take part",
        )
    folders = [*map(Path, filter(None, [os.getenv("CREDENTIALS_DIRECTORY")])), file.path.parent]
    return [
        next(filter(os.path.exists, (folder / name for folder in folders)), folders[-1] / name)
        for name in names
    ]


def _network(file: TomlFile, **more: Any) -> net.NetworkOptions:
    names = {"mtu": "mtu_bytes", "socket_buffer": "socket_buffer_bytes"}
    given = {names.get(key, key): value for key, value in file.sections.get("network", {}).items()}
    given["interface"] = ",".join(given.get("interface", ())) or None
    try:
        return net.NetworkOptions(**given, **more)
    except UsageError as error:
        raise file.error("publish", "broadcast", str(error)) from None


def _receive(file: TomlFile) -> ReceiveConfig:
    given, key_paths = file.sections["receive"], _key_paths(file)
    folder = _folder(file, "receive", "/var/lib/udpnc/fleet")
    try:
        keys = read_keys(key_paths)
    except UsageError as error:
        raise file.error("", "key", str(error)) from None
    name = given.get("name", socket.gethostname())
    rules = Rules(
        given.get("max_size", 100 * 10**9),
        given.get("reserve", 100 * 10**6),
        given.get("file_mode"),
        given.get("delete", False),
        tuple(_protect_pattern(file, folder, each) for each in given.get("protect", ())),
    )
    return ReceiveConfig(
        ReceiveOptions(
            network=_network(file),
            name=name,
            keys=keys,
            only=given.get("only", ()),
            checksum=given.get("checksum", False),
        ),
        ServerSettings(folder, rules, given.get("max_transfers", 4)),
        given.get("keep_partial", 7 * 24 * 3600.0),
        _located(file, given.get("command", ())),
        given.get("command_timeout", 60.0),
        given.get("scrub", math.inf),
    )


def _publish(file: TomlFile) -> PublishConfig:
    given, key_paths = file.sections["publish"], _key_paths(file)
    folder = _folder(file, "publish", "/srv/udpnc/site")
    if not folder.name:
        raise file.error("publish", "folder", "/ has no name to arrive under; name a folder in it")
    if len(key_paths) > 1:
        raise file.error("", "key", "a publisher has one key; it is receivers that accept several")
    try:
        key = read_one_key(key_paths[0] if key_paths else None, to_send=True)
    except UsageError as error:
        raise file.error("", "key", str(error)) from None
    excluded, included = _pattern_files(file)
    listed = _hosts(file, "to", _callable_hosts)
    if given.get("to") and not listed:
        _hosts(file, "to", called_hosts)
    if given.get("contents") and "as" in given:
        raise file.error("publish", "as", "as and contents = true exclude each other; remove one")
    options = SendOptions(
        network=_network(file, broadcast=given.get("broadcast", False), hosts=listed),
        max_bits_per_s=given.get("rate", math.inf),
        exclude=(*given.get("exclude", ()), *excluded),
        include=(*given.get("include", ()), *included),
        copy_links=given.get("copy_links", False),
        contents=given.get("contents", False),
        as_name=given.get("as"),
        compress=given.get("compress", False),
        checksum=given.get("checksum", False),
        key=key,
    )
    return PublishConfig(
        options,
        folder,
        given.get("settle", 5.0),
        _hosts(file, "expect", expected_names),
        given.get("scrub", math.inf),
    )


def _hosts(file: TomlFile, key: str, read: Callable[[str, Path], list[str]]) -> tuple[str, ...]:
    lists = file.sections["publish"].get(key, ())
    try:
        hosts = [host for each in lists for host in read(each, file.path.parent)]
    except UsageError as error:
        raise file.error("publish", key, f"publish.{key}: {error}") from None
    return tuple({host.casefold(): host for host in hosts}.values())


def _callable_hosts(given: str, folder: Path) -> list[str]:
    """Release 1.0.0 started with a name that leads nowhere, so that still only costs its host."""
    try:
        return called_hosts(given, folder)
    except UsageError as error:
        if not set(given).isdisjoint("@[{, "):
            raise
        log.warning("Leaving out a host of publish.to: %s", error)
        return []


def _pattern_files(file: TomlFile) -> tuple[tuple[str, ...], tuple[str, ...]]:
    names = file.sections["publish"].get("exclude_from", ())
    try:
        return parse_pattern_file("\n".join(read_text(file.path.parent / name) for name in names))
    except UsageError as error:
        raise file.error("publish", "exclude_from", str(error)) from None
