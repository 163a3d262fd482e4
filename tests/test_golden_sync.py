"""A sync and a cache as release 1.1.0 made them. The cuts of pieces are part of the protocol."""

import base64
import json
import random
import shutil
from contextlib import closing

import pytest

from support.content import folder_sink
from support.golden import FOLDER
from udpnc.content.cache.database import DigestCache
from udpnc.content.format.changes import Change, ChangeList
from udpnc.content.format.frames import FrameKind, FrameParser
from udpnc.content.format.wants import unpack_answer
from udpnc.content.store.rules import Rules

OLD = random.Random(1).randbytes(300_000)
NEW = {"edited": OLD[:200_000] + b"new" + OLD[200_000:], "same": b"s" * 3000}
NEW |= {"first": b"twin" * 10, "second": b"twin" * 10}


@pytest.fixture
def stored():
    return json.loads((FOLDER / "sync-1.1.json").read_text())


def test_a_recorded_sync_is_answered_as_then_and_makes_the_same_files(stored, tmp_path):
    (top := tmp_path / "top").mkdir()
    for name, data in {"before": OLD, "same": NEW["same"], "spared.log": b"x"}.items():
        (top / name).write_bytes(data)
    kinds = set()
    with folder_sink(tmp_path, Rules(delete=True, is_like_rsync=True)) as sink:
        for frames, answer in stored["passes"]:
            stream = memoryview(base64.b64decode(frames))
            kinds |= {frame.kind for frame in FrameParser().feed(stream)}
            ours = sink.feed(stream)
            if answer:
                (_, now), (_, then) = (
                    unpack_answer(x, 4) for x in (ours, base64.b64decode(answer))
                )
                assert (now[:3], list(now.ranges)) == (then[:3], list(then.ranges))
        told = ChangeList.unpack(base64.b64decode(stored["changes"]), sink.manifest)
        assert list(told.paths(Change.DELETED)) == ["top/before"]
        assert [told.count(x) for x in Change] == [sink.store.changes.count(x) for x in Change]
    assert {each.name: each.read_bytes() for each in top.iterdir()} == NEW | {"spared.log": b"x"}
    assert kinds >= {kind for kind in FrameKind if FrameKind.OFFER <= kind <= FrameKind.PATCH}


def test_a_stored_cache_opens(tmp_path):
    (folder := tmp_path / "cache").mkdir(0o700)
    with closing(DigestCache(folder)) as cache:
        cache.remember(1, 1, b"")
    (path,) = folder.iterdir()
    shutil.copyfile(FOLDER / "digests-1.sqlite", path)
    with closing(DigestCache(folder)) as cache:
        assert cache.recall([7, 7], [-9, 9]) == [bytes(range(64)), None]
