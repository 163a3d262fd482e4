"""From a file to frames and back, and what a sink makes of streams that are wrong."""

import os
from contextlib import closing, suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from support.commands import random_file
from udpnc.content.frames import CHUNK_BYTES, FrameKind, FrameWriter
from udpnc.content.manifest import Manifest
from udpnc.content.sink import FileSink
from udpnc.content.source import FileSource
from udpnc.errors import ContentError

SHARED_FOLDER = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def stream_of(path, padding=b""):
    with closing(FileSource(path)) as source:
        return padding.join(b"".join(frame) for frame in source.frames())


def forged(name="file", size=4, chunks=(b"data",), mode=0o644):
    writer = FrameWriter()
    parts = writer.frame(FrameKind.MANIFEST, Manifest(name, size, 0, mode).pack())
    for number, chunk in enumerate(chunks):
        parts += writer.frame(FrameKind.CHUNK, chunk, number)
    return b"".join(parts + writer.end())


def store(stream, folder, step=1 << 30):
    with closing(FileSink(folder)) as sink:
        for start in range(0, len(stream), step):
            assert not (folder / "file").exists() or sink.path
            sink.feed(memoryview(stream)[start : start + step])
        return sink.path


@pytest.mark.parametrize(("size", "step"), [(0, 1), (100, 1), (2 * CHUNK_BYTES + 1, 70_001)])
def test_a_file_keeps_its_bytes_time_and_permissions(tmp_path, size, step):
    source = random_file(tmp_path / "file", size)
    source.chmod(0o4700)
    os.utime(source, ns=(0, 1234567890_123456789))
    copy = store(stream_of(source, padding=bytes(50)), tmp_path / "out", step)
    assert copy.read_bytes() == source.read_bytes()
    assert (copy.stat().st_mode & 0o7777, copy.stat().st_mtime_ns) == (0o700, 1234567890_123456789)


def test_the_file_is_synced_before_it_gets_its_name(tmp_path, monkeypatch):
    named_at_sync = []
    monkeypatch.setattr(os, "fsync", lambda _: named_at_sync.append((tmp_path / "file").exists()))
    store(forged(), tmp_path)
    assert named_at_sync == [False, True]


def test_no_flipped_bit_goes_unnoticed(tmp_path):
    stream = forged()
    for place in range(len(stream)):
        damaged = bytearray(stream)
        damaged[place] ^= 1
        with suppress(ContentError):
            store(damaged, tmp_path)
        assert os.listdir(tmp_path) == []


@pytest.mark.parametrize(
    "name", ["", ".", "..", "../up", "/tmp/absolute", "a/b", "a\0b", "x" * 256]
)
def test_a_name_cannot_lead_out_of_the_folder(tmp_path, name):
    with pytest.raises(ContentError, match="refused the name"):
        store(forged(name), tmp_path / "out")
    assert [path.name for path in tmp_path.rglob("*")] == ["out"]


def test_a_symlink_in_the_way_is_replaced_and_not_followed(tmp_path):
    outside = random_file(tmp_path / "outside", 3).read_bytes()
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "link").symlink_to(tmp_path / "outside")
    assert store(forged("link"), tmp_path / "out").read_bytes() == b"data"
    assert (tmp_path / "outside").read_bytes() == outside


@pytest.mark.parametrize(
    ("stream", "words"),
    [
        (forged(size=5), "ends before the file does"),
        (forged(size=3), "out of place"),
        (forged(size=8, chunks=(b"half", b"half")), "out of place"),
        (forged(size=1 << 59), "bytes, and .* free; free some space"),
        (forged(size=1 << 63), "the limit is"),
        (forged("folder"), "is a folder"),
        (forged(size=CHUNK_BYTES + 1, chunks=[bytes(CHUNK_BYTES + 1)]), "claims 1048577 bytes"),
    ],
    ids=range(7),
)
def test_a_stream_that_cannot_be_stored_is_refused(tmp_path, stream, words):
    (tmp_path / "folder").mkdir()
    with pytest.raises(ContentError, match=words):
        store(stream, tmp_path)
    assert os.listdir(tmp_path) == ["folder"]


@SHARED_FOLDER
@given(st.binary(), st.integers(0, 100))
def test_any_bytes_store_nothing(tmp_path, noise, kept_bytes):
    with suppress(ContentError):
        store(forged()[:kept_bytes] + noise, tmp_path)
    assert os.listdir(tmp_path) == []
