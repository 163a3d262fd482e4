"""Cards that merge what they receive, as real ones do."""

import signal
import time

import pytest

from lab.offloads import let_cards_merge
from support.commands import Command, random_file, wait_until
from support.rig import confirm, send, start_receivers


@pytest.mark.parametrize("is_keyed", [False, True])
def test_a_lossy_transfer_at_full_speed(make_lan, make_keys, is_keyed):
    lan = make_lan(2, loss=0.02)
    let_cards_merge(lan, lan.receivers)
    senders, receivers = (["--key", path] * is_keyed for path in make_keys())
    source = random_file(lan.scratch / "file", 40_000_000)
    waiting = start_receivers(lan, *receivers)
    result = confirm(lan, source, send(lan, source, *senders), waiting)
    assert result["datagrams"] < 1.1 * result["packets"]


def test_a_fast_probe_counts_every_datagram_once_also_those_that_the_socket_drops(make_lan):
    lan = make_lan(1)
    let_cards_merge(lan, lan.receivers)
    (receiver,) = start_receivers(lan)
    options = "--receivers", 1, "--duration", 1, "--rate", "600M", "--json"
    probed = Command("probe", *options, launch=lan.sender.popen)
    wait_until(lambda: lan.sender.transmitted().bytes > 5_000_000)
    receiver.process.send_signal(signal.SIGSTOP)
    time.sleep(0.3)
    receiver.process.send_signal(signal.SIGCONT)
    assert probed.finish() == 0
    (host,) = probed.json["receivers"]
    assert (host["network_loss"], host["duplicates"]) == (0, 0)
    assert host["largest_datagram_bytes"] == 1472
