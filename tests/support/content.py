"""Plays both ends of the stream's conversation, with no network between them."""

import os
import stat
from contextlib import contextmanager
from functools import partial

from udpnc.content.format.frames import Frame, FrameKind
from udpnc.content.format.wants import Pass, Wants, unpack_answer
from udpnc.content.selection import Selection
from udpnc.content.source.reading import FileSource, manifest_frames
from udpnc.content.source.scan import scan
from udpnc.content.store.folder import FolderStore
from udpnc.content.store.rules import Rules
from udpnc.content.store.sink import Sink


def joined(frames):
    return b"".join(bytes(part) for frame in frames for part in frame)


@contextmanager
def acting_as(user):
    """Root takes that number for its user and only group. None changes nothing."""
    if user is None:
        yield
        return
    group, groups = os.getegid(), os.getgroups()
    os.setgroups([])
    os.setegid(user)
    os.seteuid(user)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(group)
        os.setgroups(groups)


@contextmanager
def folder_sink(folder, rules=None, user=None):
    folder.mkdir(exist_ok=True)
    sink = Sink(partial(FolderStore, folder, rules=rules or Rules()))
    try:
        yield sink
    finally:
        with acting_as(user):
            sink.close()


def copy(
    paths,
    folder,
    exclude=(),
    compress=False,
    max_data_frames=10**9,
    before_data=None,
    rules=None,
    user=None,
    another_lacks_all=False,
):
    """Returns the bytes of the stream. It stops short, as a crash would, after so many frames.

    `user` is the receiver's alone.
    """
    source = FileSource(scan(paths, Selection(exclude)), compress)
    chunk_count, sent_bytes = source.manifest.chunk_count, 0
    with folder_sink(folder, rules, user) as sink:

        def send(*frames):
            nonlocal sent_bytes
            sent_bytes += len(data := joined(frames))
            with acting_as(user):
                return sink.feed(memoryview(data))

        send(*manifest_frames(source.manifest))
        for question in range(3):
            if sink.complete:
                return sent_bytes
            answer = send(Frame(FrameKind.ASK, question).pack())
            wants = {0: unpack_answer(answer, chunk_count)[1]}
            if another_lacks_all:
                wants[1] = Wants.everything(chunk_count)
            sweep = Pass(source.manifest, wants)
            left_bytes = sweep.size_bytes
            while step := sweep.next_frame():
                kind, numbers, size_bytes = step
                if kind is FrameKind.DIGESTS:
                    send(source.digests_frame(numbers))
                    continue
                if (max_data_frames := max_data_frames - 1) < 0:
                    return sent_bytes
                if before_data:
                    before_data()
                send(source.data_frame(numbers))
                left_bytes -= size_bytes
            assert left_bytes == 0
    raise AssertionError("the copy took more than two passes")


def snapshot(root):
    """All that a transfer keeps of a tree."""
    found = {}
    for path in [root, *root.rglob("*")]:
        status = path.lstat()
        content = None
        if stat.S_ISLNK(status.st_mode):
            content = os.readlink(path)
        elif stat.S_ISREG(status.st_mode):
            content = path.read_bytes()
        found[path.relative_to(root)] = (status.st_mode, status.st_mtime_ns, content)
    return found


def awkward_tree(root):
    (root / "empty folder").mkdir(parents=True)
    (root / "deep/er/still").mkdir(parents=True)
    names = [
        "plain",
        "two words",
        "line\nbreak",
        "\x1b[31m",
        "日本語",
        os.fsdecode(b"\xff\xfe"),
        "-",
    ]
    for number, name in enumerate(names):
        (root / "deep" / name).write_bytes(os.fsencode(name) * number)
    (root / "deep/er/still/big").write_bytes(bytes(range(256)) * 9000)
    (root / "deep/plain").chmod(0o751)
    (root / "relative").symlink_to("deep/plain")
    (root / "dangling").symlink_to("/nowhere/at/all")
    for number, path in enumerate([*root.rglob("*"), root]):
        os.utime(path, ns=(0, 10**18 + number), follow_symlinks=False)
    (root / "deep/er").chmod(0o555)
    return root
