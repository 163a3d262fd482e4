"""Plays both ends of the stream's conversation, with no network between them."""

import os
import stat
from contextlib import ExitStack, closing, contextmanager
from functools import partial

import pytest

from udpnc.content import file_systems
from udpnc.content.cache.database import DigestCache, cache_folder
from udpnc.content.files import file_id_of, opened, stamp_of
from udpnc.content.format.frames import Frame, FrameKind
from udpnc.content.format.wants import Wants, unpack_answer
from udpnc.content.selection import Selection
from udpnc.content.source.passes import Pass
from udpnc.content.source.reading import FileSource, manifest_frames
from udpnc.content.source.scan import scan
from udpnc.content.store.folder import FolderStore
from udpnc.content.store.rules import Rules
from udpnc.content.store.sink import Sink

EVERYTHING = Selection()
# Digests, two sizes of pieces, digests for patches, patches, and what was spoiled.
MAX_PASSES = 8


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


def copy(paths, folder, exclude=(), **options):
    """Returns the bytes of the stream."""
    return copy_to_all(paths, [folder], Selection(exclude), **options)


def copy_to_all(
    paths,
    folders,
    selection=EVERYTHING,
    compress=False,
    max_data_frames=10**9,
    before_data=None,
    rules=None,
    user=None,
    another_lacks_all=False,
    checksum=False,
    old_folders=(),
    **pass_options,
):
    """It stops short, as a crash would, after so many frames.

    `user` is the receivers' alone. Those of `old_folders` know only what release 1.0.0 does.
    """
    source = FileSource(scan(paths, selection), compress, checksum)
    chunk_count, sent_bytes = source.manifest.chunk_count, 0
    with closing(source), ExitStack() as stack:
        sinks = {each: stack.enter_context(folder_sink(each, rules, user)) for each in folders}

        def send(*frames):
            nonlocal sent_bytes
            sent_bytes += len(data := joined(frames))
            is_new = frames[0][0][0] == FrameKind.MANIFEST and frames[0][0][2]
            with acting_as(user):
                return {
                    folder: sink.feed(memoryview(data))
                    for folder, sink in sinks.items()
                    if not sink.complete and not (is_new and folder in old_folders)
                }

        send(Frame(FrameKind.OFFER, source.offer, 0, source.exclusions).pack())
        send(*manifest_frames(source.manifest))
        for question in range(MAX_PASSES):
            answers = send(Frame(FrameKind.ASK, question).pack())
            wants = {key: unpack_answer(x, chunk_count)[1] for key, x in answers.items() if x}
            if all(sink.complete for sink in sinks.values()):
                return sent_bytes
            if another_lacks_all:
                wants[None] = Wants.everything(chunk_count)
            sweep, swept_bytes = Pass(source, wants, question < 5, **pass_options), 0
            while True:
                if before_data and swept_bytes < sweep.size_bytes:
                    before_data()
                if not (steps := sweep.next_steps(1)):
                    break
                frame, _, content_bytes = steps[0]
                if content_bytes and (max_data_frames := max_data_frames - 1) < 0:
                    return sent_bytes
                send(frame)
                swept_bytes += content_bytes
            assert swept_bytes == sweep.size_bytes or any(x.ranges for x in wants.values())
    raise AssertionError(f"the copy took more than {MAX_PASSES} passes")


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


def rewrite_keeping_times(path):
    before = path.stat()
    with path.open("r+b") as file:
        file.write(b"other")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def rot(path):
    """A change that no time shows: the cache takes the new stamp for the old content."""
    with closing(DigestCache(cache_folder())) as cache:
        (digests,) = cache.recall([file_id_of(path.stat())], [stamp_of(path.stat())])
        rewrite_keeping_times(path)
        cache.remember(file_id_of(path.stat()), stamp_of(path.stat()), digests)


def needs_local_disk(folder):
    with opened(os.fsencode(folder), os.O_RDONLY, None) as descriptor:
        if file_systems.type_of(descriptor) not in file_systems.LOCAL_WITH_CTIME:
            pytest.skip("digests are remembered only on a local disk")
