import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from udpnc import ContentError, Message, Missed
from udpnc.content.format.live_packets import END_OF_STREAM, ENDS_RECORD, Packet, unpack
from udpnc.content.source.records import RecordCutter, message_packet
from udpnc.content.store import live
from udpnc.content.store.live import BytePlayout, MessagePlayout

ROOM = 8


def cut(writes, record):
    cutter, packets = RecordCutter(record), []
    for data in [*writes, b""]:
        cutter.feed(data)
        packets += iter(lambda: cutter.cut(ROOM), None)
    return list(enumerate([*packets, cutter.last_packet()]))


def play(packets, start_position=0):
    playout = BytePlayout(start_position, 1)
    playout.take(packets, math.inf, 0)
    return b"".join(iter(playout.next_item, None)), playout


@given(
    st.lists(st.text("ab\n\0", min_size=1, max_size=30).map(str.encode)),
    st.sampled_from([None, "lines", 1, 3, 20]),
    st.sets(st.integers(0, 30), max_size=4),
)
def test_every_byte_is_passed_on_or_counted(writes, record, lost):
    *packets, end = cut(writes, record)
    assert play([*packets, end])[0] == b"".join(writes)
    _, playout = play([*(each for each in packets if each[0] not in lost), end])
    assert playout.start_position == 0
    assert playout.passed_bytes + playout.missed == len(b"".join(writes))
    assert bool(playout.missed) == any(number in lost for number, _ in packets)


@given(st.lists(st.integers(1, 20), min_size=1), st.integers(0, 9), st.sets(st.integers(0, 20)))
def test_only_whole_records_follow_a_join_or_a_skip(lengths, first, lost):
    lines = [bytes([65 + n % 26]) * length + b"\n" for n, length in enumerate(lengths)]
    for records, record in ((lines, "lines"), ([each[:1] * 11 for each in lines], 11)):
        packets = cut([b"".join(records)], record)
        packets = packets[min(first, len(packets) - 1) :]
        heard = [each for each in packets if each[0] not in lost]
        data, _ = play(heard, packets[0][1].position)
        by_size = [data[at : at + 11] for at in range(0, len(data), 11)]
        assert set(by_size if record == 11 else data.splitlines(keepends=True)) <= set(records)


def test_half_a_line_flows_at_once_and_is_not_glued_to_the_next():
    packets = cut([b"one\n", b"tw", b"o\n", b"three\n"], None)
    assert play(packets[:2])[0] == b"one\ntw"
    assert play(packets[:2] + packets[3:])[0] == b"one\ntw\nthree\n"
    assert play(packets[:2] + packets[4:])[0] == b"one\ntw\n"


@given(st.lists(st.text("a\n", min_size=1, max_size=12).map(str.encode)), st.data())
def test_a_latecomer_gets_every_line_that_begins_after_it_came(writes, data):
    packets, text = cut(writes, "lines"), b"".join(writes)
    packets = packets[data.draw(st.integers(0, len(packets) - 1)) :]
    position = packets[0][1].position
    assert play(packets, position)[0] == (b"\n" + text)[position:].partition(b"\n")[2]


def test_the_rest_of_a_record_of_fixed_size_goes_alone_when_packets_grow():
    cutter = RecordCutter(5)
    cutter.feed(bytes(20))
    assert [len(cutter.cut(room).data) for room in (3, 12, 12)] == [3, 2, 10]


@pytest.mark.parametrize("write", [b"...", b"\0\n\0"])
def test_without_lines_a_latecomer_starts_at_a_write(write):
    assert play(cut([write] * 3, None)[1:], len(write))[0] == write * 2


def test_a_packet_cannot_be_changed_moved_or_repeated():
    payload = Packet(ENDS_RECORD, 5, b"data").pack(7, None)
    assert unpack(7, payload + bytes(9), None).data == b"data"
    for number, forged in [(8, payload), (7, payload.replace(b"data", b"date")), (7, b"")]:
        with pytest.raises(ContentError, match="damaged"):
            unpack(number, forged, None)
    for senseless in (Packet(0, 5), Packet(ENDS_RECORD, 2**64 - 1, b"data")):
        with pytest.raises(ContentError, match="no place"):
            unpack(7, senseless.pack(7, None), None)
    with pytest.raises(ContentError, match="did not sign"):
        unpack(7, payload, lambda digest, signature: False)
    one, two, end = cut([b"a\n", b"b\n"], None)
    assert play([two, one, one, end, two])[0] == b"a\nb\n"


def test_the_backlog_is_bounded_in_bytes(monkeypatch):
    monkeypatch.setattr(live, "MAX_BACKLOG_BYTES", 1000)
    playout = BytePlayout(0, 3600)
    playout.take(cut([b"line\n"] * 100, None), math.inf, 0)
    playout.drop_the_late(0)
    assert (playout.next_item(), playout.missed) == (b"line\n" * 3, 485)


@given(st.lists(st.binary(max_size=20), max_size=9), st.booleans(), st.booleans(), st.data())
def test_each_message_is_given_once_or_missed(messages, in_order, is_late, data):
    packets = [
        message_packet(number, message, start, start // ROOM, ROOM)
        for number, message in enumerate(messages)
        for start in range(0, max(1, len(message)), ROOM)
    ]
    lost = data.draw(st.sets(st.integers(0, 20), max_size=3))
    heard = data.draw(st.permutations([x for x in enumerate(packets) if x[0] not in lost]))
    playout = MessagePlayout(0, 1, in_order)
    playout.take(heard, 0, 0)
    assert playout.is_empty or not in_order
    playout.take([(len(packets), Packet(END_OF_STREAM, len(messages)))], math.inf, 0)
    playout.drop_the_late(2 * is_late)
    items = list(iter(playout.next_item, None))
    numbers = [n for x in items for n in (x.numbers if isinstance(x, Missed) else [x.number])]
    assert (numbers if in_order else sorted(numbers)) == list(range(len(messages)))
    damaged = {each.position for number, each in enumerate(packets) if number in lost}
    whole = [Message(*x) for x in enumerate(messages) if x[0] not in damaged and not is_late]
    assert sorted(each for each in items if isinstance(each, Message)) == whole
    assert playout.missed == len(messages) - len(whole)
