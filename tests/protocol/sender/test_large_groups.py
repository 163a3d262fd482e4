"""Brief reports and parity, which only large groups get. Here a few hosts count as large."""

import numpy as np
import pytest

from support.virtual import kind_of, lossy, make_lan, run_to_success, tally
from udpnc.protocol.receiver.stream import InboundStream
from udpnc.protocol.sender.stream import coding_choice
from udpnc.protocol.wire.data import Layout
from udpnc.protocol.wire.header import Kind
from udpnc.protocol.wire.messages import decode_message

LAYOUT = Layout(payload_bytes=8, vector_bytes=62, window_packets=4096)
PACKETS = 6000


@pytest.fixture(autouse=True)
def few_are_many(monkeypatch):
    monkeypatch.setattr(coding_choice, "_PACKED_RECEIVERS", 2)


def make(loss=0.1, **more):
    more.setdefault("downlink", lossy(loss))
    return make_lan(8 * PACKETS, 4, layout=LAYOUT, tick_s=0.01, max_bits_per_s=5e6, **more)


def reported_slots(lan):
    counts = []

    def tap(host, transmit):
        if host is lan.receivers[0] and kind_of(transmit) is Kind.REPORT:
            report = decode_message(transmit.rows.tobytes())[1]
            counts.append((report.first_slot, report.first_slot + len(report.heard)))
        return True

    lan.tap = tap
    run_to_success(lan)
    return np.array(counts)


def test_a_report_repeats_only_the_slots_that_may_have_been_overtaken():
    spans = reported_slots(make(feedback=lossy(0, delay_s=0.02)))
    # Only the answers to polls repeat more.
    assert np.quantile(spans[:-1, 1] - spans[1:, 0], 0.75) == 64


@pytest.mark.parametrize("jitter_s", [0, 0.02])
def test_lost_reports_are_made_up_for(jitter_s):
    lan = run_to_success(make(feedback=lossy(0.2, jitter_s=jitter_s)))
    assert tally(lan).slots < 1.05 * PACKETS / 0.9
    assert not lan.sender.sender.ignored_datagrams


def test_receivers_that_do_not_know_brief_reports_are_served(monkeypatch):
    start = InboundStream.__init__
    monkeypatch.setattr(
        InboundStream,
        "__init__",
        lambda self, session, welcome, *rest: start(
            self, session, welcome._replace(brief_reports=False), *rest
        ),
    )
    assert tally(run_to_success(make())).slots < 1.05 * PACKETS / 0.9


def test_parity_with_reordering_and_a_latecomer(monkeypatch):
    monkeypatch.setattr(coding_choice, "_PARITY_OVERLAP", 0.01)

    def adjust(sender, receivers):
        receivers[3].starts_s = 0.3

    downlink = lossy(0.1, jitter_s=0.003, duplicate_chance=0.02)
    lan = make(downlink=downlink, expected_receivers=3, adjust=adjust)
    lan.run(0.5)
    assert lan.sender.sender.stream.scheduler.parity.loss == pytest.approx(0.1, abs=0.03)
    run_to_success(lan)
