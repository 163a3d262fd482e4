import asyncio
import json
import time

import pytest

from support.golden import FOLDER
from udpnc.content.source.scan import scan
from udpnc.daemon.config.settings import load_config
from udpnc.daemon.metrics import FleetMetrics
from udpnc.daemon.publish.fleet import MAX_HOSTS, Fleet, Sighting, listing_digest
from udpnc.daemon.receive.held import Held
from udpnc.daemon.status.state import StateFile
from udpnc.protocol.names import AliasedName


def seen(name, status="ok", address=None, hardware_id=0, age_s=0):
    address = address or f"address of {name}"
    return Sighting(name, address, hash(name) % 2**64, hardware_id, status, "", time.time() - age_s)


def offer(fleet, revision, listing, *sightings):
    fleet.begin_offer(revision, listing)
    fleet.note(sightings, ())
    fleet.end_transfer()
    return fleet


def states(fleet, revision, *expected):
    hosts = fleet.hosts(expected, fleet.version_of(revision))
    return [(each["name"], each["state"]) for each in hosts]


def restarted(fleet):
    successor = Fleet()
    successor.restore(json.loads(json.dumps(fleet.stored())))
    return successor


def test_a_host_is_current_only_while_the_version_that_it_confirmed_is_on_offer():
    fleet = offer(Fleet(), 1, "x", seen("a"), seen("b"))
    assert states(fleet, 1, "a", "b", "c") == [("a", "current"), ("b", "current"), ("c", "missing")]
    assert states(fleet, 2) == [("a", "behind"), ("b", "behind")]
    assert states(offer(fleet, 2, "y", seen("a")), 2) == [("a", "current"), ("b", "behind")]
    assert states(offer(fleet, 2, "y", seen("a", "failed")), 2, "a") == [("a", "failed")]
    assert states(offer(fleet, 3, "x"), 3, "b") == [("b", "behind")]


def test_a_restart_keeps_the_version_only_if_every_transfer_of_it_had_this_listing():
    fleet = offer(Fleet(), 1, "x", seen("a"))
    assert states(restarted(fleet), 0) == [("a", "behind")]
    assert states(offer(restarted(fleet), 2, "x"), 2) == [("a", "current")]
    assert states(offer(restarted(fleet), 2, "y"), 2) == [("a", "behind")]
    offer(offer(fleet, 1, "x without a file", seen("a")), 1, "x")
    assert states(offer(restarted(fleet), 2, "x"), 2) == [("a", "behind")]


def test_the_listing_follows_files_and_not_what_passes_through_a_folder(tmp_path):
    (tmp_path / "a").write_text("one")
    first = listing_digest(scan([tmp_path]))
    (tmp_path / "b").touch()
    (tmp_path / "b").unlink()
    assert listing_digest(scan([tmp_path])) == first
    (tmp_path / "b").write_text("two")
    (tmp_path / "b").replace(tmp_path / "a")
    assert listing_digest(scan([tmp_path])) != first


def test_a_clone_does_not_stand_in_for_a_host_and_a_host_may_move():
    fleet = offer(Fleet(), 1, "x", seen("pi", "ok", "one", 1, 9), seen("pi", "ok", "two", 2, 9))
    offer(fleet, 2, "y", seen("pi", "ok", "three", 1))
    assert states(fleet, 2) == [("pi", "current"), ("pi", "behind")]


def test_expected_names_match_in_any_case_by_address_and_once_without_a_domain():
    fleet = offer(Fleet(), 1, "x", seen("A.lab"), seen("b"), seen("c", address="10.0.0.3"))
    assert dict(states(fleet, 1, "a", "b.one", "b.two", AliasedName("third", ["10.0.0.3"]))) == {
        "a": "current",
        "b.one": "current",
        "b.two": "missing",
        "third": "current",
    }


def test_hosts_that_nobody_expects_are_forgotten_and_bounded():
    fleet = offer(Fleet(), 1, "x", seen("old", age_s=4e6), seen("recent"))
    offer(fleet, 2, "y")
    assert (states(fleet, 2), states(fleet, 2, "old")) == (
        [("recent", "behind")],
        [("old", "behind")],
    )
    fleet.note([seen(f"n{number}") for number in range(MAX_HOSTS + 9)], ["old"])
    assert len(fleet.stored()["hosts"]) == MAX_HOSTS
    assert ("old", "behind") in states(fleet, 2, "old")


def test_names_stay_text_in_metrics_and_make_one_series_each():
    fleet = offer(
        Fleet(), 1, "x", seen("a\n\udcff", "failed", "one"), seen("a\n\udcff", "ok", "two")
    )
    (metrics := FleetMetrics()).show(1, fleet.hosts((), 1))
    (family,) = [each for each in metrics.collect() if each.name == "udpnc_host_current"]
    assert [(each.labels, each.value) for each in family.samples] == [({"host": "a\\n\\xff"}, 0)]


def test_what_release_1_1_stored():
    StateFile(FOLDER / "state-publish.json", "publish").restore_to((fleet := Fleet()).restore)
    assert states(offer(fleet, 1, "ab12"), 1) == [("r1", "current"), ("r2", "failed")]
    StateFile(FOLDER / "state-receive.json", "receive").restore_to((held := Held()).restore)
    assert held.stored().items() <= json.loads((FOLDER / "state-receive.json").read_text()).items()
    config = load_config(FOLDER / "publish-1.1.toml").role
    assert config.expected == ("a", "b", "c")
    options = config.options
    assert (options.include, options.as_name) == (("keep.tmp",), "site")
    assert (options.copy_links, options.checksum) == (True, True)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("}]}", ""),
        ('"format": 1', '"format": 2'),
        ('"hosts": [', '"hosts": [null, '),
        ('"name": "r2"', '"name": 2'),
        ("1797829000.0", "NaN"),
        ('"version": 7, "listing"', '"listing"'),
    ],
)
def test_damaged_state_is_left_aside(tmp_path, caplog, old, new):
    (tmp_path / "s").write_text((FOLDER / "state-publish.json").read_text().replace(old, new))
    StateFile(tmp_path / "s", "publish").restore_to((fleet := Fleet()).restore)
    assert fleet.stored() == Fleet().stored()
    assert "Starting afresh" in caplog.text


@pytest.mark.parametrize("place", ["file/state", "published/state"])
def test_state_that_cannot_be_kept_is_warned_of_once(tmp_path, caplog, place):
    async def save_twice():
        state = StateFile(tmp_path / place, "publish", tmp_path / "published")
        await state.save_now({})
        await state.save_now({})
        await state.close()

    (tmp_path / "file").touch()
    asyncio.run(save_twice())
    assert caplog.text.count("will not outlast a restart") == 1
    assert not (tmp_path / place).exists()
