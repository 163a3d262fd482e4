import os
import shutil

import pytest

from support.commands import wait_until
from support.content import snapshot
from udpnc.content.manifest import EntryKind
from udpnc.content.watching import Watcher


@pytest.fixture
def site(tmp_path):
    (tmp_path / "site/sub").mkdir(parents=True)
    (tmp_path / "site/a").write_text("first")
    return tmp_path / "site"


def test_a_fleet_keeps_in_step_and_a_host_that_was_off_catches_up(
    daemon, site, tmp_path, make_keys
):
    sender, receiver = ({"key": path} for path in make_keys())
    publisher = daemon("publish", sender, folder=site, settle=0.2)
    mirror = daemon(top=receiver, name="mirror", folder=tmp_path / "mirror", delete=True)
    keeper = daemon(top=receiver, name="keeper", folder=tmp_path / "keeper")
    for host in (mirror, keeper):
        host.wait_for_next("Received site")
        assert snapshot(host.settings["folder"] / "site") == snapshot(site)
    keeper.stop()
    (site / "a").rename(site / "b")
    wait_until(lambda: sorted(os.listdir(tmp_path / "mirror/site")) == ["b", "sub"])
    keeper = daemon(top=receiver, name="keeper", folder=tmp_path / "keeper")
    keeper.wait_for("Received site")
    assert sorted(os.listdir(tmp_path / "keeper/site")) == ["a", "b", "sub"]

    shutil.rmtree(site)
    site.mkdir()
    publisher.wait_for("is empty").stop()
    keeper.stop()
    assert keeper.stderr.count("Joining") == 1


class Clock:
    now_s = 0

    def __call__(self):
        return self.now_s


def look(watcher, clock, after_s):
    clock.now_s += after_s
    found, is_news = watcher.look()
    files = [each.name for each in found.manifest.entries if each.kind is EntryKind.FILE]
    return b" ".join(files).decode(), is_news


def test_only_settled_and_closed_files_are_news(site):
    watcher = Watcher(site, ["*.tmp"], 5, clock := Clock())
    assert look(watcher, clock, 0) == ("", True)
    assert look(watcher, clock, 4) == ("", False)
    assert look(watcher, clock, 1) == ("a", True)
    (site / "x.tmp").touch()
    assert look(watcher, clock, 9) == ("a", False)
    with open(site / "a", "a") as writer:
        writer.write("more")
        writer.flush()
        assert look(watcher, clock, 1) == ("", False)
        assert look(watcher, clock, 99) == ("", False)
    assert look(watcher, clock, 1) == ("a", True)
    assert look(watcher, clock, 99) == ("a", False)
    (site / "a").unlink()
    assert look(watcher, clock, 1) == ("", True)


def test_a_folder_that_comes_back_is_news_again(site, tmp_path):
    watcher = Watcher(tmp_path / "current", [], 1, clock := Clock())
    (tmp_path / "other").mkdir()
    (tmp_path / "other/a").write_text("second")
    for target in (site, tmp_path / "other", site):
        (tmp_path / "current").unlink(missing_ok=True)
        (tmp_path / "current").symlink_to(target)
        look(watcher, clock, 1)
        assert look(watcher, clock, 1) == ("a", True)
