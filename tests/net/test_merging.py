"""Loopback hands a segmented send over whole, as a card that merges would."""

import select
import socket
from contextlib import closing

import numpy as np
import pytest

from udpnc.net.sockets.merging import MergingReader
from udpnc.net.sockets.receiving import ReceivingSockets
from udpnc.net.sockets.sending import GroupSockets
from udpnc.net.sockets.writing import BatchWriter

ROWS = np.random.default_rng(1).integers(0, 256, (40, 1000), np.uint8)
UDP_SEGMENT = 103


class Link:
    def __init__(self, sending, receiving, group):
        self.sending, self._receiving, self.group = sending, receiving, group
        self.reader = MergingReader(receiving, 64, 1000)

    def send(self, rows, segmented=True):
        assert BatchWriter(self.sending, segmented).write(rows, self.group) == len(rows)
        return [row.tobytes() for row in rows]

    def read(self, count):
        datagrams, self.times_s = [], []
        while len(datagrams) < count:
            assert select.select([self._receiving], [], [], 10)[0]
            for rows, lengths, times_s, source in self.reader.read():
                assert source(len(rows) - 1) == self.sending.getsockname()
                datagrams += [row[:size].tobytes() for row, size in zip(rows, lengths, strict=True)]
                self.times_s += times_s.tolist()
        return datagrams


@pytest.fixture
def link(network):
    with closing(ReceivingSockets(network)) as ins, closing(GroupSockets(network)) as outs:
        yield Link(outs.all[0].handle, ins.all[0].handle, (network.group, network.port))


def test_merged_messages_of_any_sizes_come_apart_as_they_were_sent(link):
    link.reader.start_merging()
    sent = []
    for rows in (ROWS, ROWS[:3], ROWS[:1, :9], ROWS[:5, :9], ROWS[:, :700], ROWS[:1], ROWS):
        sent += link.send(rows.copy())
    for _ in range(2):
        size = (socket.SOL_UDP, UDP_SEGMENT, (1000).to_bytes(2, "little"))
        link.sending.sendmsg([ROWS.tobytes()[:2300]], [size], 0, link.group)
        sent += [ROWS[0].tobytes(), ROWS[1].tobytes(), ROWS[2, :300].tobytes()]
    for _ in range(2):
        link.sending.sendto(b"", link.group)
        sent.append(b"")
    sent += link.send(ROWS[:2])
    assert link.read(len(sent)) == sent
    assert len(link.times_s) == len(sent)
    assert len(set(link.times_s[: len(ROWS)])) == 1


def test_it_merges_only_while_that_pays_and_loses_nothing_in_changing(link, monkeypatch):
    monkeypatch.setattr("udpnc.net.sockets.merging._FAST_S", 1e9)
    monkeypatch.setattr("udpnc.net.sockets.merging._FIRST_REST_S", 1e9)
    for segmented, rounds in ((True, 300), (False, 20)):
        for _ in range(rounds):
            sent = link.send(ROWS, segmented)
            assert link.read(len(sent)) == sent
        assert link.reader.is_merging == segmented
    sent = link.send(ROWS)
    assert link.read(len(sent)) == sent


def test_a_kernel_without_merging_is_read_as_before(link, monkeypatch):
    monkeypatch.setattr("udpnc.net.sockets.merging._UDP_GRO", 9999)
    link.reader.start_merging()
    sent = link.send(ROWS)
    assert link.read(len(sent)) == sent
    assert not link.reader.is_merging


def test_many_small_datagrams_of_changing_sizes_come_a_batch_at_a_time(link):
    link.reader.start_merging()
    sent = [link.send(ROWS[number % 40, None, : 20 + number % 2])[0] for number in range(100)]
    ((rows, lengths, _, _),) = link.reader.read()
    assert [row[:size].tobytes() for row, size in zip(rows, lengths, strict=True)] == sent[:64]
    assert link.read(36) == sent[64:]


def test_it_stops_merging_when_told_and_does_not_begin_again(link, monkeypatch):
    monkeypatch.setattr("udpnc.net.sockets.merging._FAST_S", 1e9)
    monkeypatch.setattr("udpnc.net.sockets.merging._FIRST_REST_S", 0)
    link.reader.start_merging()
    link.reader.may_merge = False
    for _ in range(30):
        sent = link.send(ROWS)
        assert link.read(len(sent)) == sent
        assert not link.reader.is_merging
