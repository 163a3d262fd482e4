"""A publisher sends what it can, also without leases, and says what it leaves out and why."""

import errno
import os
import shutil
import sys

import pytest

from support.commands import wait_until
from udpnc.content import file_systems
from udpnc.content.selection import Selection
from udpnc.content.source import writers
from udpnc.content.source.watching import Watcher

# udpnc as on NFSv4 or CIFS, which refuse a lease on any file that was not delegated.
WITHOUT_LEASES = """
import errno, fcntl, runpy

def refuse_leases(descriptor, command, *rest, real=fcntl.fcntl):
    if command == fcntl.F_SETLEASE:
        raise BlockingIOError(errno.EAGAIN, "no leases here")
    return real(descriptor, command, *rest)

fcntl.fcntl = refuse_leases
runpy.run_module("udpnc", run_name="__main__")
"""
NFS = 0x6969


@pytest.fixture
def site(tmp_path):
    (tmp_path / "site").mkdir()
    for name in ("quiet", "busy"):
        (tmp_path / "site" / name).write_text(name)
    return tmp_path / "site"


class SteppingWatcher(Watcher):
    """Each look comes one settling time after the last."""

    def __init__(self, site):
        super().__init__(site, Selection(), 1, lambda: self.now_s)
        self.now_s = 0

    def look(self):
        self.now_s += 1
        return super().look()


@pytest.mark.parametrize(
    "program", [("-m", "udpnc"), ("-c", WITHOUT_LEASES)], ids=["leases", "none"]
)
def test_an_open_file_is_named_and_sent_once_closed(daemon, site, tmp_path, program):
    options = {"program": [sys.executable, *program]}
    with open(site / "busy", "a"), open(site / "quiet"):
        publisher = daemon("publish", options=options, folder=site, settle=0.2)
        publisher.wait_for(f"Not sending {site}/busy, which a program has open for writing")
        daemon().wait_for("Received site")
        assert os.listdir(tmp_path / "in/site") == ["quiet"]
        publisher.wait_for_next("Sent site to 1 of 1").wait_for("; 1 withheld\n")
    wait_until((tmp_path / "in/site/busy").exists)
    assert (tmp_path / "in/site/busy").read_text() == "busy"
    publisher.stop()
    assert "Not sending" not in publisher.stderr


def test_one_delegated_file_does_not_make_the_others_look_open(site, monkeypatch):
    def lease_only_the_first(descriptor, _kind):
        return 0 if os.path.samestat(os.fstat(descriptor), (site / "busy").stat()) else errno.EAGAIN

    monkeypatch.setattr(writers, "take_lease", lease_only_the_first)
    monkeypatch.setattr(file_systems, "type_of", lambda _: NFS)
    watcher = SteppingWatcher(site)
    watcher.look()
    found, _ = watcher.look()
    assert (found.manifest.file_count, watcher.stuck) == (2, {})


def test_a_file_that_never_settles_is_named_until_it_does(site):
    watcher, reasons = SteppingWatcher(site), []
    for size_bytes in range(10, 15):
        (site / "busy").write_bytes(bytes(size_bytes))
        found, _ = watcher.look()
        reasons.append(watcher.stuck.get(bytes(site / "busy")))
    assert reasons == [None] * 3 + ["keeps changing"] * 2
    assert found.manifest.file_count == 1
    found, is_news = watcher.look()
    assert (found.manifest.file_count, is_news, watcher.stuck) == (2, True, {})


def test_what_may_not_be_read_is_named_and_the_rest_is_sent(daemon, site, tmp_path):
    if not shutil.which("setpriv"):
        pytest.skip("there is no setpriv")
    # Root reads everything, and so does a user who was given a namespace of their own.
    prefix = ["setpriv", "--inh-caps=-all", "--ambient-caps=-all"]
    prefix += ["--bounding-set=-dac_override,-dac_read_search"] * (os.geteuid() == 0)
    (site / "busy").chmod(0)
    (site / "shut").mkdir(0)
    publisher = daemon("publish", options={"prefix": prefix}, folder=site, settle=0.2)
    for name in ("busy", "shut"):
        publisher.wait_for(f"Not sending {site / name}, which this user may not read")
    daemon().wait_for("Received site")
    assert os.listdir(tmp_path / "in/site") == ["quiet"]


def test_a_name_that_goes_stays_on_offer_until_its_successor_has_settled(site):
    watcher = SteppingWatcher(site)
    watcher.look()
    watcher.look()
    (site / "quiet").unlink()
    assert watcher.look()[0] is None
    (site / "busy").rename(site / "renamed")
    assert watcher.look()[0] is None
    assert watcher.look()[0].manifest.file_count == 1


def test_a_folder_from_which_files_keep_going_is_offered_now_and_then(site):
    for number in range(20):
        (site / str(number)).touch()
    watcher, offered = SteppingWatcher(site), []
    watcher.look()
    watcher.look()
    for number in range(20):
        (site / str(number)).unlink()
        offered.append(watcher.look()[1])
    assert [number for number, is_news in enumerate(offered) if is_news] == [6, 13]
