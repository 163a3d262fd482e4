"""The wire format: what is written is read back, and any other bytes do no harm."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.virtual import SESSION, SMALL, arrivals, lossy, make_lan, run_to_success
from udpnc.coding.arrays import combination_matrix
from udpnc.errors import ProtocolError
from udpnc.protocol.receiver.events import OtherVersionHeard
from udpnc.protocol.wire import limits, messages
from udpnc.protocol.wire.bit_lists import pack_bits, read_bits
from udpnc.protocol.wire.data import DataBatch, DataCodec, Layout
from udpnc.protocol.wire.fields import Reader
from udpnc.protocol.wire.from_sender import Start, Subscription
from udpnc.protocol.wire.header import Kind, pack_header
from udpnc.protocol.wire.messages import decode_message, encode_message

BITS = np.array([1, 1, 0, 1, 0, 1, 1, 1, 1], bool)
SAMPLES = [
    messages.Announce("sénder"),
    messages.Join(1000, 77, 0, True, 1472, 300, "r0"),
    messages.Welcome(
        SMALL, True, Start(5, 6, 7), {1000: Subscription(0, 1), 1001: Subscription(1, 2)}
    ),
    messages.Poll(9, 4, BITS),
    messages.Report(1000, 1, 0, 0, 3, 123, 70, 5, BITS),
    messages.Request(1000, 0, True, b"a note"),
    messages.RequestAck({1000: 1}),
    messages.Mismatch(messages.KeyProblem.DIFFERENT),
    messages.Result(1000, messages.Outcome.FAILED, 9, 2, 1, "why"),
    messages.Reply(messages.ReplyCode.DROPPED, (1000, 7)),
    messages.Close("bye"),
]


def data_datagrams(*combinations, layout=SMALL, first_slot=0):
    slots = first_slot + np.arange(len(combinations), dtype=np.int64)
    payloads = np.full((len(slots), layout.payload_bytes), 7, np.uint8)
    batch = DataBatch(slots, combination_matrix(combinations), payloads, first_slot, 16, 3)
    return DataCodec(SESSION, layout).encode(batch)


@st.composite
def mangled(draw):
    """Valid datagrams with a few bytes changed reach further into a parser than noise does."""
    valid = [encode_message(SESSION, each) for each in SAMPLES]
    valid += [data_datagrams(each).tobytes() for each in ([3], [1, 2, 3], [1, 200])]
    datagram = bytearray(draw(st.sampled_from(valid)))
    for _ in range(draw(st.integers(0, 4))):
        datagram[draw(st.integers(3, len(datagram) - 1))] = draw(st.integers(0, 255))
    return bytes(datagram[: draw(st.none() | st.integers(0, len(datagram)))])


ANY_DATAGRAM = (
    st.binary(max_size=2000)
    | st.builds(
        lambda kind, rest: pack_header(kind, SESSION) + rest, st.sampled_from(Kind), st.binary()
    )
    | mangled()
)


@pytest.mark.parametrize("message", SAMPLES, ids=lambda each: type(each).__name__)
def test_a_message_is_read_back_with_or_without_later_fields(message):
    datagram = encode_message(SESSION, message)
    for extra in (b"", b"a later release's field"):
        session, parsed = decode_message(datagram + extra)
        assert session == SESSION
        assert type(parsed) is type(message)
        np.testing.assert_equal(parsed._asdict(), message._asdict())
    for length in range(len(datagram)):
        with pytest.raises(ProtocolError):
            decode_message(datagram[:length])


def test_an_optional_field_is_found_among_those_of_a_later_release():
    join = messages.Join(1000, 77, 0, False, 1472, 300, "r0", True, False, hardware_id=9)
    datagram, unknown = encode_message(SESSION, join), b"\x63\x03new"
    assert decode_message(datagram[:-10] + unknown + datagram[-10:] + unknown)[1] == join
    assert decode_message(datagram[:-1])[1].hardware_id == 0


@settings(max_examples=2000)
@given(ANY_DATAGRAM)
def test_any_bytes_parse_or_raise_the_protocol_error(datagram):
    with suppress(ProtocolError):
        assert isinstance(decode_message(datagram)[1], messages.Message)


@settings(max_examples=300)
@given(st.lists(ANY_DATAGRAM, min_size=1, max_size=8), st.sampled_from([0.001, 0.002, 0.006]))
def test_any_bytes_at_any_moment_neither_crash_nor_hang_a_transfer(datagrams, moment_s):
    lan = make_lan(3000, 2, downlink=lossy(0.1), timeout_s=1, wait_s=1, tick_s=0.001)
    lan.run(moment_s)
    lan.sender.sender.receive(arrivals(*datagrams, time_s=lan.now_s), lan.now_s)
    lan.receivers[0].receiver.receive(arrivals(*datagrams, time_s=lan.now_s), lan.now_s)
    lan.run(30)
    assert lan.sender.ended_s is not None


def test_stray_datagrams_are_counted_and_change_nothing():
    other_session = bytearray(data_datagrams([0]).tobytes())
    other_session[7] ^= 1
    strays = [
        b"",
        b"hello",
        bytes(5000),
        bytes(other_session),
        encode_message(SESSION + 1, messages.Close("not ours")),
        data_datagrams([1]).tobytes()[:-1],
        data_datagrams([1], first_slot=10**6).tobytes(),
        encode_message(SESSION, messages.Poll(10**6, 0, BITS)),
        encode_message(SESSION, messages.Report(1000, 1, 0, 10**6, 0, 0, 0, 0, BITS[:0])),
        b"NC\x02" + bytes(20),
    ]
    lan = make_lan(100_000, max_bits_per_s=1e7)
    lan.run(0.05)
    endpoints = [lan.sender.sender, lan.receivers[0].receiver]
    for endpoint in endpoints:
        endpoint.receive(arrivals(*strays), lan.now_s)
    run_to_success(lan)
    assert [endpoint.ignored_datagrams for endpoint in endpoints] == [len(strays)] * 2
    assert OtherVersionHeard(2) in endpoints[1].events


@given(st.lists(st.integers(0, 3000), max_size=400), st.integers(0, 3000))
def test_bits_are_read_back(zeros, count):
    bits = ~np.isin(np.arange(count), zeros)
    for may_use_rice in (False, True):
        assert np.array_equal(read_bits(Reader(pack_bits(bits, may_use_rice)), count), bits)


def test_feedback_costs_one_bit_per_slot_at_most():
    random = np.random.default_rng(1)
    assert len(pack_bits(random.random(8000) > 0.5)) == 5 + 1000
    assert len(pack_bits(random.random(8000) > 0.01)) < 5 + 110
    # The entropy is 286 bytes.
    assert len(pack_bits(random.random(8000) > 0.05, may_use_rice=True)) < 5 + 310


def test_the_longest_control_messages_fit_the_smallest_datagram():
    tokens = range(limits.MAX_TOKENS_PER_MESSAGE)
    for message in (
        messages.Report(1, 1, 0, 0, 0, 0, 0, 0, np.zeros(limits.MAX_REPORT_SLOTS, bool)),
        messages.Poll(0, 0, np.zeros(limits.MAX_RECEIVERS, bool)),
        messages.Welcome(SMALL, False, Start(0, 0, 0), dict.fromkeys(tokens, Subscription(0, 1))),
        messages.RequestAck(dict.fromkeys(tokens, 0)),
        messages.Request(1, 0, True, bytes(limits.MAX_REQUEST_PART_BYTES)),
        messages.Close("é" * 5000),
    ):
        assert type(decode_message(encode_message(SESSION, message))[1]) is type(message)


@pytest.mark.parametrize(
    "sizes",
    [
        (0, 0, 1),
        (1, 0, 0),
        (9000, 0, 1),
        (1, 128, 1),
        (1, 3, 1),
        (1, 0, 1 << 17),
        (8000, 0, 1 << 14),
    ],
)
def test_a_layout_past_the_limits_is_refused(sizes):
    with pytest.raises(ProtocolError):
        Layout(*sizes)


@pytest.mark.parametrize("receivers", [1, 2, 64, 4096])
@pytest.mark.parametrize("datagram_bytes", [1232, 1472, 8972])
def test_a_coded_datagram_fills_the_mtu_exactly(datagram_bytes, receivers):
    layout = Layout.fitting(datagram_bytes, receivers)
    assert layout.datagram_bytes(Kind.CODED) == datagram_bytes
    assert layout.max_packets_per_slot == min(max(receivers, 16), 64)


@given(
    st.lists(
        st.sets(st.integers(0, 20) | st.integers(0, 65535), min_size=2, max_size=8),
        min_size=1,
        max_size=5,
    ),
    st.sampled_from([0, 2**32 - 10, 2**40]),
)
def test_combinations_are_read_back(offsets, start):
    combinations = [sorted(start + offset for offset in each) for each in offsets]
    rows = data_datagrams(*combinations, first_slot=start)
    batch, sound = DataCodec(SESSION, SMALL).decode(Kind.CODED, rows, start, start)
    assert sound.all()
    assert [row[row >= 0].tolist() for row in batch.combinations] == combinations
    assert batch.slots.tolist() == list(range(start, start + len(rows)))
    assert (batch.settled_slot, batch.spacing_slots, batch.leader) == (start, 16, 3)


def test_the_vector_takes_the_shorter_form_and_is_laid_out_as_documented():
    dense, sparse = data_datagrams([5, 6, 8], [5, 261], first_slot=9)
    assert dense[:23].tobytes().hex(" ") == (
        "4e 43 01 02 01 02 03 04 00 00 00 09 00 00 00 05 00 00 40 03 81 a0 00"
    )
    assert sparse[8:23].tobytes().hex(" ") == "00 00 00 0a 00 00 00 05 00 01 40 03 02 01 00"
