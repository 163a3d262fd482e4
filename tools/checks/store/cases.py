"""Draws what is sent, what the destination holds, and the receiver's rules, from a seed."""

import random
from dataclasses import dataclass
from typing import NamedTuple

from udpnc.content.format.frames import CHUNK_BYTES
from udpnc.content.store.rules import Rules

# So few that the two trees keep meeting.
NAMES = ("a", "b", "B", "keep", "two words")
FILE_MODES = (0o644, 0o644, 0o600, 0o755, 0o444, 0o200, 0o000)
FOLDER_MODES = (0o755, 0o755, 0o700, 0o555, 0o300, 0o000)
SIZES = (0, 1, 700, 700, 9000, 9000, CHUNK_BYTES + 5)
OTHER_USER = 4321


class Node(NamedTuple):
    kind: str
    """file, folder, symlink or fifo."""
    content: bytes = b""
    """Or a symlink's target."""
    mode: int = 0o777
    modified_ns: int = 0
    owner: int | None = None
    """None is the receiver's user."""


Nodes = dict[str, Node]
"""By path. A folder comes before what it holds."""


@dataclass
class Case:
    sent: Nodes
    old: Nodes
    rules: Rules
    mounts: list[str]
    """Folders and files of `old` that are bind mounts."""
    hard_linked: list[str]
    """Files of `old` that have a second name outside the destination."""
    interrupted: Nodes | None
    """What an earlier transfer sent, before it broke off."""
    is_root: bool
    asks_first: bool
    """If not, the data comes unasked, as when another receiver lacks it."""
    syncs: bool
    """The sender knows pieces and patches. If not, it is that of release 1.0.0."""


def draw_case(seed: int, is_privileged: bool) -> Case:
    draw = random.Random(seed)
    is_root = is_privileged and draw.random() < 0.4
    sent = _tree(draw, "top", 0)
    if draw.random() < 0.3:
        sent["single"] = _leaf(draw)
    delete = draw.random() < 0.6
    old = _older(draw, sent, conflicts=delete or draw.random() < 0.2)
    files = [path for path, node in old.items() if node.kind == "file"]
    if is_root:
        for path in draw.sample(files, len(files) // 3):
            old[path] = old[path]._replace(owner=OTHER_USER)
    places = [path for path, node in old.items() if node.kind in ("file", "folder")]
    mounts = [path for path in places if is_privileged and draw.random() < 0.1]
    rules = Rules(
        delete=delete,
        protect=draw.choice([(), (), ("keep",), ("keep/",)]),
        file_mode=draw.choice([None, None, None, 0o640]),
    )
    interrupted = {path: _varied(draw, node) for path, node in sent.items()}
    hard_linked = [path for path in files if path not in mounts and draw.random() < 0.2]
    earlier = interrupted if draw.random() < 0.4 else None
    asks_first, syncs = draw.random() < 0.7, draw.random() < 0.6
    if syncs and old.get("top", sent["top"]).kind == "folder":
        _add_moved_file(draw, sent, old)
    return Case(sent, old, rules, mounts, hard_linked, earlier, is_root, asks_first, syncs)


def _add_moved_file(draw: random.Random, sent: Nodes, old: Nodes) -> None:
    """It has been edited too, and has a twin."""
    content = draw.randbytes(12_000)
    sent["top/moved"] = sent["top/twin"] = Node("file", b"new" + content, 0o644, _time_ns(draw))
    if "top" in old:
        old["top/before"] = Node("file", content, draw.choice(FILE_MODES), _time_ns(draw))


def _time_ns(draw: random.Random) -> int:
    return draw.randrange(10**18, 2 * 10**18)


def _content(draw: random.Random, size_bytes: int) -> bytes:
    filled_bytes = draw.choice([min(size_bytes, 5000), min(size_bytes, 3)])
    filled = draw.randbytes(filled_bytes)
    return draw.choice([filled.ljust, filled.rjust])(size_bytes, b"\0")


def _leaf(draw: random.Random) -> Node:
    if draw.random() < 0.2:
        target = draw.choice([b"a", b"nowhere", b"../../outside", b"../../outside/file"])
        return Node("symlink", target, modified_ns=_time_ns(draw))
    return Node("file", _content(draw, draw.choice(SIZES)), draw.choice(FILE_MODES), _time_ns(draw))


def _tree(draw: random.Random, path: str, depth: int) -> Nodes:
    if depth and (depth > 2 or draw.random() < 0.65):
        return {path: _leaf(draw)}
    nodes = {path: Node("folder", b"", draw.choice(FOLDER_MODES), _time_ns(draw))}
    for name in draw.sample(NAMES, draw.randint(0 if depth else 3, len(NAMES))):
        nodes |= _tree(draw, f"{path}/{name}", depth + 1)
    return nodes


def _varied(draw: random.Random, node: Node) -> Node:
    """The same, or changed in one way."""
    change = draw.choice(["none", "none", "mode", "time", "byte", "all", "size"])
    if change == "time":
        return node._replace(modified_ns=_time_ns(draw))
    if node.kind == "folder" and change != "none":
        return node._replace(mode=draw.choice(FOLDER_MODES) | draw.choice([0, 0o1000, 0o2000]))
    if node.kind == "file" and change == "mode":
        return node._replace(mode=draw.choice(FILE_MODES))
    if node.kind == "folder" or change in ("none", "mode"):
        return node
    if change == "byte" and node.content:
        return node._replace(content=node.content[:-1] + bytes([node.content[-1] ^ 0x41 or 1]))
    if change == "all" and node.kind == "file":
        return node._replace(content=b"x" * len(node.content))
    return node._replace(content=node.content + b"more")


def _older(draw: random.Random, sent: Nodes, conflicts: bool) -> Nodes:
    old: Nodes = {"beside": Node("file", b"not sent", 0o644, _time_ns(draw))}
    follows = {""}
    for path, node in sent.items():
        roll = draw.random()
        if path.rpartition("/")[0] not in follows or roll < 0.12:
            continue
        if roll < 0.25 and conflicts:
            old |= _extra(draw, path)
        elif roll < 0.3:
            old[path] = Node("symlink", b"../" * (path.count("/") + 1) + b"outside")
        else:
            old[path] = _varied(draw, node)
            follows |= {path} if node.kind == "folder" else set()
    for folder in sorted(follows - {""}):
        for name in draw.sample((*NAMES, "extra"), 2):
            if f"{folder}/{name}" not in sent:
                old |= _extra(draw, f"{folder}/{name}")
    return old


def _extra(draw: random.Random, path: str) -> Nodes:
    if draw.random() < 0.1:
        return {path: Node("fifo", b"", 0o600, _time_ns(draw))}
    return _tree(draw, path, 1 + (draw.random() < 0.5))
