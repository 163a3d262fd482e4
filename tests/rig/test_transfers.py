"""Separate processes on separate hosts, with default options."""

import filecmp

import pytest

from support.commands import Command, random_file


def start_receivers(lan, *arguments):
    commands = [
        Command("receive", lan.scratch / host.name, *arguments, launch=host.popen)
        for host in lan.receivers
    ]
    return [command.wait_for("Waiting for a sender") for command in commands]


def send(lan, source, *arguments):
    count = len(lan.receivers)
    return Command(
        "send", source, "--receivers", count, "--json", *arguments, launch=lan.sender.popen
    )


def deliver(lan, source, *arguments):
    receivers = start_receivers(lan)
    sender = send(lan, source, *arguments)
    assert [each.finish() for each in (sender, *receivers)] == [0] * (1 + len(receivers))
    assert sender.statuses == {host.name: "ok" for host in lan.receivers}
    for host in lan.receivers:
        assert filecmp.cmp(source, lan.scratch / host.name / source.name, shallow=False)
    return sender.json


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
