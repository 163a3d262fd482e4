"""The real protocol in virtual time: one receiver in trouble does not hold the others back."""

import pytest

from support.virtual import has_copy, lossy, make_lan, run_to_success, statuses, tally
from udpnc.protocol.sender.events import ReceiverSetAside
from udpnc.protocol.tuning import SlowPolicy
from udpnc.protocol.wire.data import Layout
from udpnc.sim.virtual.link import LinkModel

SIZE = 30_000_000
ALONE_S = SIZE * 1514 / 1472 * 8 / 1e8
# A window much smaller than the file, as with a disk image.
LAYOUT = Layout(1421, 30, 2048)
TROUBLES = {
    "slow link": {"downlink": LinkModel(bits_per_s=1e7, queue_bytes=62_500)},
    "slow link, small buffer": {"downlink": LinkModel(bits_per_s=1e7, queue_bytes=6_000)},
    "slow disk": {"disk_bytes_per_s": 1.25e6},
    "frozen": {"frozen_s": (0.5, 10)},
    "frozen briefly": {"frozen_s": (0.5, 1.8)},
}


def lan_with(trouble, **settings):
    def adjust(sender, receivers):
        for name, value in trouble.items():
            setattr(receivers[1], name, value)

    uplink = LinkModel(bits_per_s=1e8, queue_bytes=600_000)
    settings.setdefault("layout", LAYOUT)
    return make_lan(
        SIZE, uplink=uplink, downlink=lossy(0.01), adjust=adjust, tick_s=0.002, **settings
    )


def others_took_s(lan):
    return max(lan.receivers[0].stored_s, lan.receivers[2].stored_s)


@pytest.fixture(scope="module")
def undisturbed_s():
    return others_took_s(run_to_success(lan_with({})))


def was_set_aside(lan):
    return any(isinstance(event, ReceiverSetAside) for event in lan.sender.sender.events)


@pytest.mark.parametrize("trouble", TROUBLES)
def test_the_others_finish_in_good_time_and_it_catches_up(trouble, undisturbed_s):
    lan = run_to_success(lan_with(TROUBLES[trouble]))
    assert others_took_s(lan) < 1.3 * undisturbed_s
    assert was_set_aside(lan)


@pytest.mark.parametrize("trouble", ["slow link", "slow disk", "frozen"])
def test_it_can_be_dropped_instead(trouble):
    lan = lan_with(TROUBLES[trouble], slow=SlowPolicy.DROP)
    assert lan.run(30)
    assert statuses(lan) == {"r0": "ok", "r1": "dropped", "r2": "ok"}
    assert lan.sender.ended_s < 1.4 * ALONE_S
    assert not has_copy(lan, lan.receivers[1])


@pytest.mark.parametrize("settings", [{"slow": SlowPolicy.WAIT}, {"replayable": False}])
def test_it_can_be_waited_for_and_must_be_with_a_pipe(settings):
    lan = run_to_success(lan_with(TROUBLES["frozen"], **settings))
    assert 10 < others_took_s(lan) < 10 + ALONE_S
    assert not was_set_aside(lan)


@pytest.mark.parametrize(
    "trouble",
    [{"downlink": LinkModel(bits_per_s=6e7)}, {"disk_bytes_per_s": 8e6}, {"downlink": lossy(0.3)}],
)
def test_one_that_is_only_a_little_slower_stays_in(trouble):
    assert not was_set_aside(run_to_success(lan_with(trouble)))


def test_nobody_is_set_aside_when_all_disks_are_slow():
    def adjust(sender, receivers):
        for number, host in enumerate(receivers):
            host.disk_bytes_per_s = 2e6 + number * 5e5

    assert not was_set_aside(run_to_success(make_lan(10_000_000, layout=LAYOUT, adjust=adjust)))


@pytest.mark.parametrize("share", [0.5, 0.95])
def test_a_latecomer_gets_everything_and_hardly_delays_the_others(share, undisturbed_s):
    lan = run_to_success(lan_with({"starts_s": share * ALONE_S}, expected_receivers=2))
    assert others_took_s(lan) < 1.1 * undisturbed_s


def test_a_latecomer_with_a_smaller_mtu_is_served_afterwards():
    trouble = {"starts_s": 1, "datagram_bytes": 1232}
    lan = run_to_success(lan_with(trouble, expected_receivers=2, layout=None))
    assert others_took_s(lan) < 1.1 * ALONE_S


@pytest.mark.parametrize("seed", range(12))
def test_comings_and_goings_on_a_hostile_network(seed):
    hostile = lossy(0.15, jitter_s=0.02, duplicate_chance=0.1)

    def adjust(sender, receivers):
        for number, host in enumerate(receivers):
            host.starts_s = 0.3 * (number % 3)
            since_s = 0.2 * ((seed + number) % 7)
            host.frozen_s = (since_s, since_s + (seed * number) % 4)

    lan = make_lan(
        100_000,
        6,
        seed=seed,
        # Coarser steps give larger batches, and take far less time to simulate.
        tick_s=0.008 if seed % 4 else 0.001,
        expected_receivers=1,
        max_bits_per_s=7e5,
        downlink=hostile,
        feedback=hostile,
        weights="channel",
        priorities={"r4": 3.0},
        adjust=adjust,
    )
    run_to_success(lan, within_s=200)
    assert tally(lan).coded_slots
