"""`relaxed` on the real protocol, in virtual time."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.virtual import SMALL, lossy, make_lan, run_to_success, tally
from udpnc.coding.kept import KeptXors
from udpnc.coding.solvers.catalogue import SOLVERS
from udpnc.protocol.sender.stream.coding_choice import choose_solver
from udpnc.protocol.tuning import SlowPolicy
from udpnc.protocol.wire.data import Layout

WINDOW_BYTES = SMALL.window_packets * SMALL.payload_bytes


def audit(lan, receiver_capacity):
    """Whenever anyone sends, check the sender's picture. Returns how many XORs were held."""
    kept_counts, limited = [], set()

    def tap(host, transmit):
        if host is not lan.sender or not lan.sender.sender.stream:
            return True
        needs = lan.sender.sender.stream.scheduler.needs
        subscriptions = {
            member.join.name: member.subscription for member in lan.sender.sender.members
        }
        lost, matrix = needs.known_losses()
        for each in lan.receivers:
            subscription = subscriptions[each.settings.name]
            if each.receiver.stream and subscription:
                number, decoder = subscription.number, each.receiver.stream.decoder
                if number not in limited:
                    limited.add(number)
                    decoder.kept = KeptXors(receiver_capacity)
                assert decoder.holds(lost[~matrix[number]]).all()
                kept_counts.append(len(decoder.kept))
        return True

    lan.tap = tap
    return kept_counts


@settings(max_examples=25)
@given(
    seed=st.integers(0, 2**32),
    receivers=st.integers(3, 12),
    size=st.integers(0, 3 * WINDOW_BYTES),
    loss=st.floats(0.1, 0.5),
    feedback_loss=st.floats(0, 0.5),
    jitter_s=st.sampled_from([0, 0.002, 0.05]),
    buffer_datagrams=st.sampled_from([16, 2048]),
    capacity=st.sampled_from([0, 2, 512]),
)
def test_the_sender_never_thinks_too_much_of_a_receiver(
    seed, receivers, size, loss, feedback_loss, jitter_s, buffer_datagrams, capacity
):
    lan = make_lan(
        size,
        receivers,
        seed=seed,
        downlink=lossy(loss, jitter_s=jitter_s, duplicate_chance=0.05),
        feedback=lossy(feedback_loss, jitter_s=jitter_s, duplicate_chance=0.05),
        solver=SOLVERS["relaxed"],
        buffer_datagrams=buffer_datagrams,
        slow=SlowPolicy.WAIT,
    )
    audit(lan, capacity)
    run_to_success(lan, within_s=600)


@pytest.mark.parametrize("capacity", [1, 3])
def test_receivers_fill_their_store_and_no_more(capacity):
    lan = make_lan(2 * WINDOW_BYTES, 16, downlink=lossy(0.4), solver=SOLVERS["relaxed"])
    kept_counts = audit(lan, capacity)
    run_to_success(lan)
    assert max(kept_counts) == capacity


def test_it_needs_fewer_datagrams_than_strict_packing():
    layout = Layout(payload_bytes=8, vector_bytes=126, window_packets=1024)
    slots = {}
    for name in ("greedy", "relaxed"):
        lan = make_lan(8 * 2000, 100, layout=layout, downlink=lossy(0.2), solver=SOLVERS[name])
        slots[name] = tally(run_to_success(lan)).slots
        assert not any(len(host.receiver.stream.decoder.kept) for host in lan.receivers)
    least_slots = 2000 / (1 - 0.2)
    assert slots["relaxed"] - least_slots < 2 / 3 * (slots["greedy"] - least_slots)


@pytest.mark.parametrize(
    ("receivers", "loss", "slots_per_s", "name"),
    [
        (8, 0.5, 100, "greedy"),
        (1000, 0.01, 100, "greedy"),
        (1000, 0.05, 800, "relaxed"),
        (1000, 0.05, 8000, "greedy"),
    ],
)
def test_relaxed_is_the_default_where_it_wins_and_the_cpu_keeps_up(
    receivers, loss, slots_per_s, name
):
    assert choose_solver(receivers, loss, slots_per_s) is SOLVERS[name]


def test_a_crowded_slow_transfer_turns_to_relaxed_by_itself():
    def datagrams(solver):
        lan = make_lan(32 * 200, 70, downlink=lossy(0.3), max_bits_per_s=2e5, solver=solver)
        return tally(run_to_success(lan)).slots

    assert datagrams(None) < 0.95 * datagrams(SOLVERS["greedy"])
