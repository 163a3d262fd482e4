"""A publisher looks only at what has changed, and still sees all that a full listing would."""

import asyncio
import errno
import os
import random
import shutil
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import pytest
from inotify_simple import Event, INotify

from udpnc.content import file_systems
from udpnc.content.format.entries import EntryKind
from udpnc.content.selection import Selection
from udpnc.content.source import changes, watching
from udpnc.content.source.scan import scan
from udpnc.daemon.publish.revisions import Revisions
from udpnc.transfer.options import SendOptions

SITE = Path("site")


@pytest.fixture(autouse=True)
def _site(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Whatever holds the tests' folders counts as a local disk.
    monkeypatch.setattr(file_systems, "type_of", lambda _: file_systems.LOCAL_WITH_CTIME[0])
    for name in ("keep", "a/1", "a/2", "a/b/3", "c/4"):
        (SITE / name).parent.mkdir(parents=True, exist_ok=True)
        (SITE / name).write_text(name)


class Watcher(watching.Watcher):
    """Its files settle within one step, and it notes what it looks at."""

    def __init__(self, **choices):
        self.now_s, self.looked_at, self.selection = 0, [], Selection(**choices)
        super().__init__(SITE, self.selection, 2**-10, lambda: self.now_s)
        self.settle()

    def _is_readable(self, path, status):
        self.looked_at.append(path.decode())
        return super()._is_readable(path, status)

    def settle(self):
        self.looked_at, has_news = [], False
        for _ in range(3):
            self.now_s += 2**-10
            found, is_news = self.look()
            has_news |= is_news
        return found, has_news

    def check(self):
        """Returns whether there was news."""
        (found, has_news), fresh = self.settle(), scan([SITE], self.selection)
        assert list(found.manifest.entries) == list(fresh.manifest.entries)
        assert (found.stamps, found.skipped) == (fresh.stamps, fresh.skipped)
        return has_news


def test_only_what_changed_is_looked_at():
    watcher = Watcher()
    assert (watcher.check(), watcher.looked_at) == (False, [])
    (SITE / "a/2").write_text("longer")
    assert (watcher.check(), watcher.looked_at) == (True, ["site/a", "site/a/2"])


def edit(chance):
    paths = sorted(path for path in SITE.rglob("*") if path.name != "keep")
    folders = [SITE, *(path for path in paths if path.is_dir() and not path.is_symlink())]
    new = chance.choice(folders) / chance.choice(["a", "b", "m", "z", "x.tmp"])
    old = chance.choice(paths or [new])
    actions = [
        lambda: new.is_fifo() or new.write_text("x" * chance.randrange(999)),
        lambda: (new / "inner").mkdir(parents=True),
        lambda: new.symlink_to(chance.choice(["nowhere/1", "nowhere/2"])),
        lambda: os.mkfifo(new),
        lambda: old.rename(new),
        lambda: old.rename(f"out-{chance.random()}"),
        lambda: old.chmod(chance.choice([0o700, 0o755])),
        lambda: old.is_dir() and (shutil.rmtree(old), old.mkdir()),
        old.unlink,
    ]
    with suppress(OSError):
        chance.choice(actions + actions[:2])()


@pytest.mark.parametrize("seed", range(4))
def test_any_edits_end_in_what_a_full_listing_shows(seed):
    chance, watcher = random.Random(seed), Watcher(exclude=["*.tmp"], contents=seed % 2 == 1)
    for _ in range(50):
        for _ in range(chance.randint(1, 4)):
            edit(chance)
        watcher.check()


def test_a_change_by_one_name_is_seen_under_the_others():
    watcher, other = Watcher(), SITE / "c/other"
    for change in (
        lambda: os.link(SITE / "a/1", other),
        lambda: other.write_text("x"),
        other.unlink,
    ):
        change()
        watcher.check()


def test_a_new_target_or_mode_is_news_and_a_temporary_file_is_not():
    os.symlink("1", SITE / "a/link")
    watcher = Watcher(exclude=["*.tmp"])
    (SITE / "a/x.tmp").touch()
    assert not watcher.check()
    os.unlink(SITE / "a/link")
    os.symlink("2", SITE / "a/link")
    assert watcher.check()
    for folder in (SITE / "c", SITE):
        folder.chmod(0o701)
        assert watcher.check()


@pytest.mark.parametrize("cause", ["time", "doubt", "overflow"])
def test_what_inotify_misses_is_found_by_a_full_listing(cause, monkeypatch):
    os.link(SITE / "keep", "other name")
    watcher = Watcher()
    Path("other name").write_text("changed unseen")
    assert not watcher.settle()[1]
    if cause == "time":
        watcher.now_s += 1000
    elif cause == "doubt":
        watcher.doubt_all()
    else:
        monkeypatch.setattr(INotify, "read", lambda *_, **__: [Event(-1, 0x4000, 0, "")])
    assert watcher.check()


@pytest.mark.parametrize("words", ["max_user_watches", "file system", "symlinks"])
def test_without_inotify_everything_is_listed_and_that_is_said_once(words, monkeypatch, caplog):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "no watches")

    if words == "symlinks":
        os.symlink("../other name", SITE / "link")
    elif words == "file system":
        monkeypatch.setattr(file_systems, "type_of", lambda _: file_systems.DELEGATING[0])
    else:
        monkeypatch.setattr(changes, "add_watch", refuse)
    os.link(SITE / "keep", "other name")
    watcher = Watcher(copy_links=True)
    Path("other name").write_text("changed unseen")
    assert watcher.check()
    assert caplog.text.count(words) == 1


def test_a_dead_link_is_withheld_until_it_is_mended():
    os.symlink("../blob", SITE / "link")
    watcher = Watcher(copy_links=True)
    assert watcher.stuck == {b"site/link": "is a symlink that leads nowhere"}
    Path("blob").write_text("here")
    assert (watcher.check(), watcher.stuck) == (True, {})


async def test_a_damaged_file_is_withheld_until_it_changes(caplog):
    async def offer_with(withheld_count):
        async with asyncio.timeout(30):
            while not (found := revisions.scan) or (
                found.manifest.kind_counts[EntryKind.WITHHELD] != withheld_count
            ):
                revisions.changed.clear()
                await revisions.changed.wait()
        return revisions.revision

    os.symlink("/etc", SITE / "link")
    options = SendOptions(exclude=["absent"])
    revisions = Revisions(SimpleNamespace(folder=SITE, options=options, settle_s=0.05))
    task = asyncio.create_task(revisions.run())
    try:
        first = await offer_with(0)
        revisions.withhold_damaged([b"site/a/1", b"site/gone/1"])
        assert revisions.scan is None
        assert await offer_with(1) == first
        assert "Not sending site/a/1, which is damaged" in caplog.text
        revisions.renew()
        renewed = revisions.revision
        (SITE / "a/1").write_text("mended")
        (SITE / "new folder").mkdir()
        assert len({first, renewed, await offer_with(0)}) == 3
    finally:
        task.cancel()
        await asyncio.wait([task])
    assert [caplog.text.count(words) for words in ("'absent'", "lead out of")] == [1, 1]
