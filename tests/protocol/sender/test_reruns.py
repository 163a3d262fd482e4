"""In virtual time: a receiver into a pipe that restarts counts once, and all others apart."""

from dataclasses import replace

import pytest

from support.virtual import make_lan
from udpnc.protocol.names import AliasedName
from udpnc.protocol.wire.from_receiver import Outcome

NEVER = 99


def lan_of(*lives, cards=None, addresses=None, **settings):
    """Each life is a start and a death. All have one name, and one host unless told."""

    def adjust(sender, receivers):
        for number, (host, life) in enumerate(zip(receivers, lives, strict=True)):
            host.starts_s, host.dies_s = life
            host.hardware_id = cards[number] if cards else 7
            host.settings = replace(host.settings, name="pc", receiver_id=host.settings.token)

    settings = {"expected_receivers": 1, "linger_s": 20, "timeout_s": 6} | settings
    lan = make_lan(20_000, len(lives), max_bits_per_s=2e5, adjust=adjust, **settings)
    lan.address_of = lambda number: addresses[number - 1] if addresses else "one address"
    return lan


def statuses(lan):
    assert lan.run(40)
    return [each.status for each in lan.sender.sender.members]


@pytest.mark.parametrize("back_s", [0.6, 9])
@pytest.mark.parametrize(("cards", "addresses"), [((7, 7), "ab"), ((0, 0), "aa")], ids=str)
def test_a_reboot_ends_the_lingering_with_one_good_copy(back_s, cards, addresses):
    lan = lan_of((0, 0.5), (back_s, NEVER), cards=cards, addresses=addresses)
    assert statuses(lan) == ["ok"]
    assert lan.sender.ended_s < max(6, back_s + 3)


def test_so_does_a_second_reboot():
    assert statuses(lan_of((0, 0.5), (1, 1.3), (8, NEVER))) == ["ok"]


def test_one_that_ran_beside_the_dead_does_not_hide_it():
    assert statuses(lan_of((0, 0.8), (0.2, NEVER))) == ["dropped", "ok"]


@pytest.mark.parametrize(("returning", "ends"), [(1, ["dropped", "ok"]), (2, ["ok", "ok"])])
def test_each_of_two_on_a_host_has_to_come_back(returning, ends):
    lan = lan_of((0, 1), (0, 1), *[(9, NEVER)] * returning, expected_receivers=2)
    assert statuses(lan) == ends


def test_two_live_ones_both_count_towards_the_start():
    lan = lan_of((0, NEVER), (0.2, NEVER), expected_receivers=2)
    assert statuses(lan) == ["ok", "ok"]
    assert lan.sender.ended_s < 3


def test_a_dead_one_and_its_rerun_do_not():
    lan = lan_of((0, 0.3), (0.4, NEVER), expected_receivers=2, wait_s=8)
    lan.run(7.9)
    assert lan.sender.sender.stream is None


@pytest.mark.parametrize("cards", [(7, 8), (0, 0)], ids=str)
def test_a_clone_does_not_hide_it(cards):
    lan = lan_of((0, 0.5), (9, NEVER), cards=cards, addresses="ab")
    assert statuses(lan) == ["dropped", "ok"]


def test_nor_does_one_whose_card_has_been_seen_twice():
    lan = lan_of((0, 0.8), (0.2, NEVER), (9, NEVER), addresses="abc")
    assert statuses(lan) == ["dropped", "ok", "ok"]


@pytest.mark.parametrize(("starts_s", "ends"), [(0.7, ["failed", "ok"]), (9, ["ok"])])
def test_a_failure_is_made_good_by_a_retry_and_not_by_a_twin(starts_s, ends):
    lan = lan_of((0, NEVER), (starts_s, NEVER))
    lan.run(0.5)
    lan.receivers[0].receiver.leave(Outcome.FAILED, "the disk is too small", lan.now_s)
    assert statuses(lan) == ends


def test_an_alias_is_answered_to_only_by_a_host_without_a_name_of_its_own():
    names = (AliasedName("gone", ["r0"]), "r0", AliasedName("front", ["host 2"]))
    lan = make_lan(2000, 2, expected_names=names, wait_s=1)
    assert lan.run(10)
    assert lan.sender.sender.absent_names == ["gone"]
