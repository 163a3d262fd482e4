"""Keyed transfers over real sockets, with a tap on everything that is sent."""

import asyncio
import os
import socket
from dataclasses import replace

import numpy as np
import pytest

from support.commands import random_file
from support.virtual import arrivals
from udpnc.errors import UsageError
from udpnc.net.sockets.writing import BatchWriter
from udpnc.protocol.endpoint import Transmit
from udpnc.protocol.receiver.machine import Receiver
from udpnc.protocol.receiver.settings import ReceiverSettings
from udpnc.protocol.sealing.envelope import Sealer
from udpnc.protocol.sealing.keys import Key, TransferKeys
from udpnc.protocol.sealing.receiving import SealedReceiver
from udpnc.protocol.wire.from_sender import Announce
from udpnc.protocol.wire.header import SEALED_BIT, Kind
from udpnc.protocol.wire.messages import encode_message
from udpnc.transfer.options import ReceiveOptions, SendOptions
from udpnc.transfer.receive.files import FileReceiveJob
from udpnc.transfer.send.paths import PathSendJob

KEY, OTHER = Key.generate(), Key.generate()
# All that a holder of receiver.key can put together.
IMPOSTOR = replace(KEY, signing=OTHER.signing)
SECRET = b"a secret phrase "


@pytest.fixture
def source(tmp_path):
    (tmp_path / "secret name").write_bytes(SECRET * 20_000)
    return tmp_path / "secret name"


@pytest.fixture
def wire(monkeypatch):
    """Every datagram sent. Its `tamper` may change rows on their way."""
    write = BatchWriter.write

    class Wire(list):
        def tamper(self, rows):
            pass

    def tapped(writer, rows, destination):
        rows = rows.copy()
        sent.extend(row.tobytes() for row in rows)
        sent.tamper(rows)
        return write(writer, rows, destination)

    sent = Wire()
    monkeypatch.setattr(BatchWriter, "write", tapped)
    return sent


def receive(folder, network, *keys, timeout_s=60):
    keys = tuple(key.for_receivers() for key in keys)
    options = ReceiveOptions(
        network=network, name=folder.name, timeout_s=timeout_s, erasure="bernoulli:0.1", keys=keys
    )
    return FileReceiveJob(folder, options).run()


def send(source, network, key, receivers=1, **options):
    return PathSendJob(
        source, SendOptions(network=network, receivers=receivers, key=key, **options)
    ).run()


@pytest.mark.parametrize("mtu_bytes", [1280, 1500])
async def test_nothing_shows_on_the_wire_and_no_nonce_comes_twice(
    source, network, wire, tmp_path, mtu_bytes
):
    network = replace(network, mtu_bytes=mtu_bytes)
    _, *received = await asyncio.gather(
        send(source, network, KEY, 2),
        receive(tmp_path / "a", network, KEY),
        receive(tmp_path / "b", network, OTHER, KEY),
    )
    assert [each.status for each in received] == ["ok", "ok"]
    assert (tmp_path / "b" / source.name).read_bytes() == source.read_bytes()
    assert all(datagram[3] & SEALED_BIT for datagram in wire)
    assert not any(b"secret" in datagram for datagram in wire)
    assert max(map(len, wire)) <= mtu_bytes - 28
    by_receivers = {Kind.JOIN, Kind.REPORT, Kind.RESULT, Kind.REQUEST}
    nonces = [
        (each[16:32] if each[3] ^ SEALED_BIT in by_receivers else "sender", each[4:16])
        for each in wire
    ]
    assert len(set(nonces)) == len(nonces)
    assert len({party for party, _ in nonces}) == 3


@pytest.mark.parametrize(
    ("senders", "receivers", "words"),
    [
        (KEY, [OTHER], "have different keys"),
        (KEY, [], "uses a key and"),
        (None, [KEY], "needs a key and"),
    ],
)
async def test_both_sides_name_a_wrong_or_missing_key(
    source, network, wire, tmp_path, senders, receivers, words
):
    sent, received = await asyncio.gather(
        send(source, network, senders, wait_s=1),
        receive(tmp_path / "out", network, *receivers, timeout_s=1),
    )
    assert words in sent.error
    assert words in received.error
    assert os.listdir(tmp_path / "out") == []
    assert {len(each) for each in wire if each[3] == Kind.MISMATCH} == {9}


async def test_flipped_bits_are_losses_and_never_data(source, network, wire, tmp_path):
    random = np.random.default_rng(1)

    def flip(rows):
        for row in np.flatnonzero(random.random(len(rows)) < 0.3):
            rows[row, random.integers(rows.shape[1])] ^= 1 << random.integers(8)

    wire.tamper = flip
    sent, received = await asyncio.gather(
        send(source, network, KEY), receive(tmp_path / "out", network, KEY)
    )
    assert (tmp_path / "out" / source.name).read_bytes() == source.read_bytes()
    assert sent.ignored_datagrams > 0
    assert received.ignored_datagrams > 50


async def test_a_sender_with_only_the_receivers_key_is_refused(source, network, tmp_path):
    _, received = await asyncio.gather(
        send(source, network, IMPOSTOR, timeout_s=1),
        (job := asyncio.ensure_future(receive(tmp_path / "out", network, KEY, timeout_s=2))),
        return_exceptions=True,
    )
    assert job.done()
    assert "does not hold the sender.key" in received.error
    assert os.listdir(tmp_path / "out") == []


async def test_content_slipped_into_a_genuine_transfer_is_refused(
    source, network, tmp_path, monkeypatch
):
    sign = TransferKeys.sign

    def forge_frames(keys, purpose, data):
        return sign(replace(keys, key=IMPOSTOR) if purpose == b"frame" else keys, purpose, data)

    monkeypatch.setattr(TransferKeys, "sign", forge_frames)
    _, received = await asyncio.gather(
        send(source, network, KEY), receive(tmp_path / "out", network, KEY)
    )
    assert "the holder of sender.key did not sign it" in received.error
    assert os.listdir(tmp_path / "out") == []


async def test_a_recording_is_not_accepted(network, wire, tmp_path):
    source = random_file(tmp_path / "file", 20_000)
    await asyncio.gather(send(source, network, KEY), receive(tmp_path / "first", network, KEY))
    recording = [each for each in wire if each[3] ^ SEALED_BIT not in (Kind.CLOSE, Kind.JOIN)]
    second = asyncio.create_task(receive(tmp_path / "second", network, KEY, timeout_s=1))
    with socket.socket(type=socket.SOCK_DGRAM) as player:
        player.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1"))
        player.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)
        for datagram in recording * 3:
            await asyncio.sleep(0.002)
            player.sendto(datagram, (network.group, network.port))
    result = await second
    assert (result.status, result.sender) == ("failed", socket.gethostname())
    assert os.listdir(tmp_path / "second") == []


@pytest.mark.parametrize("key", [KEY, KEY.for_receivers()])
def test_a_key_is_read_back_however_its_text_was_wrapped(key):
    heading, encoded = key.text().splitlines()
    for text in (
        key.text(),
        f" {heading.upper()}\r\n{encoded[:40]}\r\n{encoded[40:]}",
        key.text().replace(" ", "\u00a0"),
    ):
        assert Key.parse(text).text() == key.text()
    assert KEY.secret.hex() not in repr(key)
    assert repr(KEY.secret) not in repr(key)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ssh-ed25519 AAAA", "not a udpnc key"),
        (KEY.text().replace("key 1", "key 2"), "key format 2"),
        (KEY.text()[:-9], "damaged"),
        (KEY.text() + "é", "damaged"),
        (KEY.for_receivers().text().replace("receiver", "sender"), "damaged"),
    ],
    ids=range(5),
)
def test_a_bad_key_is_refused(text, words):
    with pytest.raises(UsageError, match=words):
        Key.parse(text)


def test_a_flood_of_recorded_announcements_cannot_change_the_keys_of_the_sender_joined():
    def announcement(session, salt):
        plain = Transmit.single(encode_message(session, Announce("sender"))).rows
        return Sealer(salt).seal(TransferKeys(KEY, salt).cipher(), plain).tobytes()

    receiver = Receiver(ReceiverSettings(1, "r", 1), 0.0)
    sealed = SealedReceiver(receiver, [KEY.for_receivers()], bytes(16))
    flood = [announcement(session, b"f" * 16) for session in range(10, 50)]
    for _ in range(2):
        batch = [announcement(1, b"1" * 16), *flood, announcement(1, b"2" * 16)]
        sealed.receive(arrivals(*batch), 0.0)
        assert sealed.transfer_keys.salt == b"1" * 16
