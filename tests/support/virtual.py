"""Builds transfers on the virtual LAN."""

import random

import numpy as np
from blake3 import blake3

from udpnc.coding.erasure import ErasureModel
from udpnc.protocol.endpoint import Arrivals, Peer
from udpnc.protocol.receiver.settings import ReceiverSettings
from udpnc.protocol.sender.settings import SenderSettings
from udpnc.protocol.wire.data import Layout
from udpnc.protocol.wire.header import Kind
from udpnc.sim.virtual.hosts import ReceivingHost, SendingHost
from udpnc.sim.virtual.lan import VirtualLan
from udpnc.sim.virtual.link import LinkModel

SESSION = 0x01020304
SMALL = Layout(payload_bytes=32, vector_bytes=14, window_packets=256)
CLEAN = LinkModel()


def lossy(loss, **more):
    return LinkModel(ErasureModel.bernoulli(loss), **more)


def make_lan(
    size_bytes,
    receivers=3,
    *,
    seed=1,
    layout=SMALL,
    uplink=CLEAN,
    downlink=CLEAN,
    feedback=CLEAN,
    buffer_datagrams=2048,
    tick_s=0.001,
    adjust=lambda sender, receivers: None,
    **settings,
):
    """`adjust` may change the hosts before the LAN is wired up."""
    settings.setdefault("expected_receivers", receivers)
    sender = SendingHost(
        SenderSettings(
            SESSION, "sender", adjust_layout=lambda fitting: layout or fitting, **settings
        ),
        random.Random(seed).randbytes(size_bytes),
        uplink,
    )
    hosts = [
        ReceivingHost(
            ReceiverSettings(1000 + number, f"r{number}", receiver_id=number),
            size_bytes,
            downlink,
            feedback,
            buffer_datagrams=buffer_datagrams,
        )
        for number in range(receivers)
    ]
    adjust(sender, hosts)
    return VirtualLan(sender, hosts, seed, tick_s)


def statuses(lan):
    return {member.join.name: member.status for member in lan.sender.sender.members}


def tally(lan):
    return lan.sender.sender.tally


def has_copy(lan, host):
    return host.digest == blake3(lan.sender.data).digest()


def run_to_success(lan, within_s=60):
    assert lan.run(within_s)
    assert all(has_copy(lan, host) for host in lan.receivers)
    assert list(statuses(lan).values()) == ["ok"] * len(lan.receivers)
    return lan


def kind_of(transmit):
    return Kind(transmit.rows[0, 3])


def arrivals(*datagrams, time_s=0.0, row_bytes=1472):
    rows = np.zeros((len(datagrams), row_bytes), np.uint8)
    for row, datagram in zip(rows, datagrams, strict=True):
        row[: len(datagram)] = np.frombuffer(datagram, np.uint8)[:row_bytes]
    lengths = np.array([len(datagram) for datagram in datagrams], np.int64)
    return Arrivals(
        rows,
        lengths,
        np.full(len(datagrams), time_s),
        lambda row: Peer("the LAN", "somewhere", 1472, 2048),
    )
