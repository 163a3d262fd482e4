"""The real protocol in virtual time, with no rate given: it has to find the bottleneck."""

import math

import numpy as np
import pytest

from support.virtual import lossy, make_lan, run_to_success
from udpnc.coding.erasure import ErasureModel
from udpnc.protocol.sender.rate.path import Path
from udpnc.protocol.tuning import SlowPolicy
from udpnc.sim.virtual.link import LinkModel

GIGABIT = LinkModel(bits_per_s=1e9, queue_bytes=4_000_000)


def link(bits_per_s=1e8, queue_bytes=600_000, **more):
    return LinkModel(bits_per_s=bits_per_s, queue_bytes=queue_bytes, **more)


def wire_and_time(size=15_000_000, loss=0.0, bits_per_s=1e8, **network):
    """Each over the least that one receiver with that loss would need."""
    lan = run_to_success(make_lan(size, 3, layout=None, buffer_datagrams=2700, **network))
    least_bytes = size * 1514 / 1472 / (1 - loss)
    least_s = least_bytes * 8 / bits_per_s
    return lan.sender.sent_frame_bytes / least_bytes, lan.sender.ended_s / least_s


@pytest.mark.parametrize(("bits_per_s", "size"), [(1e7, 2_000_000), (1e9, 100_000_000)])
def test_the_senders_link(bits_per_s, size):
    uplink = link(bits_per_s, int(bits_per_s / 160))
    wire, time = wire_and_time(size, bits_per_s=bits_per_s, uplink=uplink)
    assert wire < 1.05
    assert time < 1.12


@pytest.mark.parametrize(
    "erasure", [ErasureModel.bernoulli(0.05), ErasureModel.bernoulli(0.3), ErasureModel(0.02, 0.15)]
)
def test_random_and_bursty_loss_are_not_taken_for_congestion(erasure):
    wire, time = wire_and_time(loss=erasure.loss, uplink=link(), downlink=LinkModel(erasure))
    assert wire < 1.06
    assert time < 1.15


@pytest.mark.parametrize("queue_bytes", [32_000, 128_000, 600_000])
@pytest.mark.parametrize("loss", [0, 0.05])
def test_switch_ports_with_any_buffer(queue_bytes, loss):
    port = link(queue_bytes=queue_bytes, erasure=ErasureModel.bernoulli(loss))
    wire, time = wire_and_time(loss=loss, uplink=GIGABIT, downlink=port)
    assert wire < 1.10
    assert time < 1.25


def test_a_sender_that_oversleeps_keeps_enough_queued_for_the_link():
    lan = make_lan(15_000_000, 3, layout=None, buffer_datagrams=2700, uplink=link())
    while not lan.run(lan.now_s + 0.2) and lan.now_s < 5:
        lan.sender.frozen_s = (lan.now_s + 0.001, lan.now_s + 0.015)
    assert lan.sender.ended_s < 1.055 * 15_000_000 * 1514 / 1472 * 8 / 1e8


def test_one_slow_port_among_fast_ones():
    def adjust(sender, receivers):
        receivers[2].downlink = link(queue_bytes=128_000)

    wire, time = wire_and_time(uplink=GIGABIT, adjust=adjust, slow=SlowPolicy.WAIT)
    assert wire < 1.10
    assert time < 1.25


def test_a_long_lossy_path_keeps_85_percent_of_the_goodput():
    downlink, feedback = lossy(0.02, delay_s=0.025), lossy(0.02, delay_s=0.025)
    _, time = wire_and_time(50_000_000, 0.02, uplink=link(), downlink=downlink, feedback=feedback)
    assert 1 / time >= 0.85


@pytest.mark.parametrize("offset_us", [0, 2**31 - 500_000, 2**32 - 500_000])
@pytest.mark.parametrize("drift", [-100e-6, 100e-6])
def test_the_queue_is_measured_whatever_the_members_clock_says(offset_us, drift):
    path = Path()
    for slot in range(1000):
        sent_s, queue_s = slot / 10, 0.02 if slot >= 998 else 0.0
        clock_us = round(offset_us + 1e6 * (sent_s + queue_s) * (1 + drift)) % 2**32
        path.add(slot, 1, (sent_s, sent_s), clock_us, sent_s + queue_s)
    assert path.queue_s == pytest.approx(0.02, abs=0.0005)


def test_a_queue_that_another_flow_had_filled_is_not_kept_full():
    lan = make_lan(
        30_000_000,
        2,
        layout=None,
        buffer_datagrams=2700,
        uplink=GIGABIT,
        downlink=link(queue_bytes=256_000),
    )

    def wait_s():
        """What a datagram of the other flow meets at the second receiver's port."""
        arrived_s = lan.downlinks[1].carry(np.zeros(1, int), np.array([lan.now_s]), 1472)[1]
        return arrived_s[0] - lan.now_s if len(arrived_s) else math.inf

    def keep_full_at_first(host, transmit):
        while lan.now_s < 0.06 and wait_s() < 0.008:
            pass
        return True

    lan.tap = keep_full_at_first
    lan.run(2)
    assert wait_s() < 0.008
