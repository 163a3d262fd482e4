"""Separate processes on separate hosts, with default options."""

import pytest

from support.commands import random_file
from support.rig import deliver, send, start_receivers


@pytest.mark.parametrize("feedback_loss", [0, 0.2])
def test_eight_lossy_receivers_cost_little_more_than_one(make_lan, feedback_loss):
    size, loss = 50_000_000, 0.05
    lan = make_lan(8, loss=loss, feedback_loss=feedback_loss, rate_mbit=100)
    deliver(lan, random_file(lan.scratch / "file", size))
    assert lan.sender.transmitted().bytes / (size * 1514 / 1472 / (1 - loss)) <= 1.05


def test_lockstep_with_real_loss_both_ways(make_lan):
    lan = make_lan(3, loss=0.2, feedback_loss=0.2)
    result = deliver(lan, random_file(lan.scratch / "file", 200_000), "--lockstep")
    assert result["coded_datagrams"] > 0


def test_a_full_disk_fails_at_once_and_spares_the_other_receiver(make_lan):
    lan = make_lan(2)
    (lan.scratch / "r1").mkdir()
    lan.receivers[0].run(["mount", "-t", "tmpfs", "-o", "size=1m", "small", lan.scratch / "r1"])
    full, roomy = start_receivers(lan)
    sender = send(lan, random_file(lan.scratch / "file", 5_000_000))
    assert [each.finish() for each in (sender, full, roomy)] == [3, 1, 0]
    assert sender.statuses == {"r1": "failed", "r2": "ok"}
    assert "needs 5,000,000 bytes" in full.stderr.splitlines()[-1]
    assert "free some space" in sender.stderr
