"""Puts a case on a real file system, runs the store on it, and reads back what is there."""

import logging
import os
import shutil
import stat
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from checks.store.cases import Case, Node, Nodes
from checks.store.faults import Fault
from checks.store.sender import Sender, feed
from udpnc.content.files import LIBC
from udpnc.content.store.folder import FolderStore
from udpnc.content.store.sink import Sink
from udpnc.errors import ContentError

NOBODY = 65534
CLONE_NEWNS, MS_BIND, MS_REC, MS_PRIVATE, MNT_DETACH = 0x20000, 0x1000, 0x4000, 0x40000, 2
KINDS = {stat.S_IFREG: "file", stat.S_IFDIR: "folder", stat.S_IFLNK: "symlink"}


def become_private() -> bool:
    """Whether this process now has mounts of its own, and may act as other users."""
    if os.geteuid() or LIBC.unshare(CLONE_NEWNS):
        return False
    return not LIBC.mount(None, b"/", None, MS_REC | MS_PRIVATE, None)


class Outcome(NamedTuple):
    is_complete: bool
    error: str
    warnings: str


class _Warnings(logging.Handler):
    text = ""

    def emit(self, record: logging.LogRecord) -> None:
        self.text += record.getMessage() + "\n"


class Sandbox:
    """It has the folders `in`, which is the destination, and `outside`."""

    def __init__(self, root: Path, case: Case) -> None:
        self._root, self._case = root, case
        self._user = os.geteuid() or (0 if case.is_root else NOBODY)
        os.environ["CACHE_DIRECTORY"] = str(root / "cache")
        self._sender = Sender(case.sent)
        self._earlier = case.interrupted and Sender(case.interrupted)

    @contextmanager
    def laid_out(self) -> Iterator[None]:
        folder = Node("folder", mode=0o755)
        nodes = {"outside": folder, "outside/file": Node("file", b"not ours", 0o644), "in": folder}
        nodes["cache"] = folder
        self._root.mkdir(0o755)
        try:
            self._make(nodes | {f"in/{path}": node for path, node in self._case.old.items()})
            for path in map(os.fsencode, self._mount_points()):
                assert not LIBC.mount(path, path, None, MS_BIND, None)
            if self._earlier and self._earlier.data:
                self._run(partial(feed, [self._earlier.listing, *self._earlier.data[:-1]]), Fault())
            yield
        finally:
            for path in map(os.fsencode, reversed(self._mount_points())):
                LIBC.umount2(path, MNT_DETACH)
            if os.geteuid():
                for folder_path, names, _ in os.walk(self._root):
                    for path in (Path(folder_path, name) for name in names):
                        path.is_symlink() or path.chmod(0o700)
            shutil.rmtree(self._root)

    def transfer(self, fault: Fault) -> Outcome:
        sender = self._sender
        frames = [sender.listing, *sender.all_digests * self._case.asks_first, *sender.data]
        send = sender.sync if self._case.syncs else partial(feed, frames)
        if not fault.is_crash:
            return self._run(send, fault)
        if not (child := os.fork()):
            try:
                self._run(send, fault)
            finally:
                os._exit(1)
        assert not os.waitpid(child, 0)[1], "the call to crash at never came"
        return Outcome(is_complete=False, error="crashed", warnings="")

    def read(self, folder: str) -> tuple[Nodes, dict[str, int]]:
        """Everything in it, and the inode of each."""
        nodes: Nodes = {}
        inodes: dict[str, int] = {}

        def visit(path: Path, shown: str) -> None:
            status = path.lstat()
            kind, content = KINDS.get(stat.S_IFMT(status.st_mode), "fifo"), b""
            owner = None if status.st_uid == self._user else status.st_uid
            nodes[shown] = Node(kind, b"", stat.S_IMODE(status.st_mode), status.st_mtime_ns, owner)
            with _opened_to_owner(path, nodes[shown]):
                if kind in ("file", "symlink"):
                    content = path.read_bytes() if kind == "file" else os.readlink(bytes(path))
                for inner in path.iterdir() if kind == "folder" else ():
                    visit(inner, f"{shown}/{inner.name}")
            nodes[shown], inodes[shown] = nodes[shown]._replace(content=content), status.st_ino

        for top in (self._root / folder).iterdir():
            visit(top, top.name)
        return nodes, inodes

    def _mount_points(self) -> list[Path]:
        return [self._root / "in" / path for path in self._case.mounts]

    def _make(self, nodes: Nodes) -> None:
        for name, node in nodes.items():
            path = self._root / name
            if node.kind == "file":
                path.write_bytes(node.content)
            elif node.kind == "symlink":
                path.symlink_to(os.fsdecode(node.content))
            else:
                (os.mkdir if node.kind == "folder" else os.mkfifo)(path)
        for number, name in enumerate(self._case.hard_linked):
            os.link(self._root / "in" / name, self._root / "outside" / f"link{number}")
        for name, node in reversed(nodes.items()):
            path = self._root / name
            os.chown(path, node.owner or self._user, -1, follow_symlinks=False)
            os.utime(path, ns=(0, node.modified_ns), follow_symlinks=False)
            if node.kind != "symlink":
                path.chmod(node.mode)

    def _run(self, send: Callable[[Sink], None], fault: Fault) -> Outcome:
        sink = Sink(partial(FolderStore, self._root / "in", rules=self._case.rules))
        log, warnings, error = logging.getLogger("udpnc"), _Warnings(), ""
        log.addHandler(warnings)
        user, descriptors = os.geteuid(), _open_descriptors()
        os.seteuid(self._user)
        try:
            with fault.injected(), closing(sink):
                send(sink)
        except ContentError as refusal:
            error = str(refusal)
        finally:
            os.seteuid(user)
            log.removeHandler(warnings)
        assert _open_descriptors() == descriptors, "a descriptor was left open"
        return Outcome(sink.complete, error, warnings.text)


def _open_descriptors() -> set[int]:
    # The listing has one of its own, which is closed again at once.
    listed = os.listdir("/proc/self/fd")
    return {int(each) for each in listed if os.path.lexists(f"/proc/self/fd/{each}")}


@contextmanager
def _opened_to_owner(path: Path, node: Node) -> Iterator[None]:
    is_shut = os.geteuid() and node.kind in ("file", "folder") and node.mode & 0o500 != 0o500
    if is_shut:
        path.chmod(node.mode | 0o500)
    yield
    if is_shut:
        path.chmod(node.mode)
