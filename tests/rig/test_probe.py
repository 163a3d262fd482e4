import math

from lab.networks import drop_at_switch
from support.commands import Command
from support.rig import start_receivers


def probe(lan, *arguments):
    count = ("--receivers", len(lan.receivers))
    return Command("probe", *count, "--json", *arguments, launch=lan.sender.popen)


def test_each_hosts_loss_is_found(make_lan):
    lan, truths = make_lan(3, feedback_loss=0.1), [0, 0.05, 0.3]
    for host, loss in zip(lan.receivers, truths, strict=True):
        lan.set_loss([host], loss)
    receivers = start_receivers(lan)
    probed = probe(lan, "--duration", 2, "--rate", "50M")
    assert probed.finish() == 0
    for host, loss in zip(probed.json["receivers"], truths, strict=True):
        # The switch's dice have no seed. They miss six deviations once in 500 million runs.
        assert abs(host["loss"] - loss) <= 6 * math.sqrt(loss * (1 - loss) / host["datagrams"])
    assert all(each.process.poll() is None for each in receivers)


def test_hosts_that_multicast_misses_and_a_narrow_path_are_named(make_lan):
    lan = make_lan(3)
    drop_at_switch(lan, 'oifname { "r1", "r2" } ip6 daddr ff15::/16')
    drop_at_switch(lan, 'oifname "r1" ip daddr 224.0.0.0/4')
    drop_at_switch(lan, 'oifname "r2" ip daddr 224.0.0.0/3')
    drop_at_switch(lan, 'oifname "r3" ip length > 1400')
    start_receivers(lan)
    probed = probe(lan, "--duration", 0.5, "--to", lan.receivers[1].address)
    assert probed.finish() == 3
    assert [
        (host["reach"], host["loss"], host["largest_datagram_bytes"])
        for host in probed.json["receivers"]
    ] == [("broadcast", 0, 1472), ("unicast", 0, 1472), ("multicast", 0, 1372)]
    assert "reaches 1 of the 3" in probed.json["advice"][0]
