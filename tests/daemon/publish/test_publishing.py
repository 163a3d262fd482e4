import os
import shutil
import signal

import pytest

from support.commands import random_file, wait_until
from support.content import snapshot
from udpnc.content.format.entries import EntryKind
from udpnc.content.selection import Selection
from udpnc.content.source.watching import Watcher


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
    (site / "lost+found").mkdir(parents=True)
    publisher.wait_for("has no files").stop()
    keeper.stop()
    assert keeper.stderr.count("Joining") == 1


def test_a_listed_name_that_leads_nowhere_holds_nobody_up(daemon, site):
    publisher = daemon("publish", folder=site, settle=0.2, to=["a..b", "fe80::1%none", "127.0.0.1"])
    daemon().wait_for("Received site")
    publisher.wait_for("Leaving out 1 host: cannot look up 'fe80::1%none'")
    assert "Leaving out a host of publish.to: 'a..b'" in publisher.stderr


class Clock:
    now_s = 0

    def __call__(self):
        return self.now_s


def look(watcher, clock, after_s):
    """The files on offer, or None for no offer; and whether that is news."""
    clock.now_s += after_s
    found, is_news = watcher.look()
    if not found:
        return None, is_news
    files = [each.name for each in found.manifest.entries if each.kind is EntryKind.FILE]
    return b" ".join(files).decode(), is_news


def test_only_settled_and_closed_files_are_news(site):
    watcher = Watcher(site, Selection(["*.tmp"]), 5, clock := Clock())
    assert look(watcher, clock, 0) == (None, False)
    assert look(watcher, clock, 4) == (None, False)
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


def test_a_rename_is_offered_as_one_change(site):
    watcher = Watcher(site, Selection(), 5, clock := Clock())
    assert [look(watcher, clock, 5) for _ in range(2)][-1] == ("a", True)
    (site / "a").rename(site / "b")
    assert [look(watcher, clock, 3) for _ in range(3)] == [(None, False)] * 2 + [("b", True)]


def test_a_swapped_folder_is_offered_whole_also_after_a_quick_rollback(site, tmp_path):
    watcher = Watcher(tmp_path / "current", Selection(), 5, clock := Clock())
    (tmp_path / "other").mkdir()
    (tmp_path / "other/a").write_text("second")
    for targets in ([site], [tmp_path / "other"], [site, tmp_path / "other"]):
        for target in targets:
            (tmp_path / "current").unlink(missing_ok=True)
            (tmp_path / "current").symlink_to(target)
            assert look(watcher, clock, 1) == (None, False)
        assert look(watcher, clock, 5) == ("a", True)


def test_a_file_that_keeps_changing_does_not_keep_the_rest_away(daemon, site, tmp_path):
    random_file(site / "large", 30_000_000)
    (site / "status").write_text("first")
    publisher = daemon("publish", folder=site, settle=0.2, rate="100M")
    receiver = daemon()
    publisher.wait_for_next("Sending to")
    (site / "status").write_text("changed")
    publisher.wait_for_next("changed while it was sent").wait_for_next("Sending to")
    (site / "status").write_text("again")
    receiver.wait_for_next("Received site from")
    assert (tmp_path / "in/site/large").exists()
    status = tmp_path / "in/site/status"
    wait_until(lambda: status.exists() and status.read_text() == "again")


def test_a_folder_that_is_mounted_late_is_waited_for(daemon, udpnc, site, tmp_path):
    publisher = daemon("publish", folder=tmp_path / "late", settle=0.2)
    assert udpnc("daemon", "--config", publisher.path, "--check").finish() == 2
    publisher.wait_for("Nothing is offered")
    site.rename(tmp_path / "late")
    daemon().wait_for("Received late")


def test_a_new_destination_is_filled_though_it_came_during_a_transfer(daemon, site, tmp_path):
    random_file(site / "large", 2_000_000)
    receiver = daemon()
    daemon("publish", folder=site, settle=0.2, rate="10M").wait_for("Sending to")
    receiver.settings["folder"] = tmp_path / "new"
    receiver.write()
    receiver.process.send_signal(signal.SIGHUP)
    wait_until((tmp_path / "new/site/large").exists)
