"""A holder of receiver.key plays a daemon a recording, and honest senders overtake each other."""

import asyncio
import time
from contextlib import asynccontextmanager
from dataclasses import replace
from typing import NamedTuple

import pytest

from support.commands import PATIENCE_S
from udpnc.net.sockets.sending import GroupSockets
from udpnc.net.sockets.writing import BatchWriter
from udpnc.protocol.endpoint import Transmit
from udpnc.protocol.sealing.envelope import open_control, salt_of
from udpnc.protocol.sealing.keys import TransferKeys
from udpnc.protocol.sealing.sending import SealedSender
from udpnc.protocol.sender.machine import Sender
from udpnc.protocol.sender.settings import SenderSettings
from udpnc.protocol.tuning import SlowPolicy
from udpnc.protocol.wire.header import HEADER_BYTES, KIND_AT, SEALED_BIT, Kind
from udpnc.transfer.keys import read_keys
from udpnc.transfer.options import ReceiveOptions, SendOptions
from udpnc.transfer.receive.files import FileReceiveJob
from udpnc.transfer.runtime.driver import Driver
from udpnc.transfer.send.paths import PathSendJob
from udpnc.transfer.send.pipe import IteratorSendJob

OLD, NEW = {"app": "old"}, {"app": "newer", "added": "only in the newer"}
REJOINING = "Joining again"


async def until(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not condition():
            await asyncio.sleep(0.01)


class Fleet:
    def __init__(self, folder, network, sender_key, receiver_key, daemon):
        self.folder, self.network = folder, network
        self.sender_key, self.receiver_key = sender_key, receiver_key
        self.daemon = daemon(top={"key": receiver_key}, delete=True)

    def site(self, files, name="site"):
        path = self.folder / files["app"] / name
        path.mkdir(parents=True)
        for file, text in files.items():
            (path / file).write_text(text)
        return path

    def installed(self):
        return {path.name: path.read_text() for path in self.folder.glob("in/site/*")}

    def send_options(self, receivers=1, **more):
        options = SendOptions(network=self.network, key=self.sender_key, wait_s=PATIENCE_S)
        return replace(options, receivers=receivers, **more)

    def receive_options(self, **more):
        options = ReceiveOptions(network=self.network, name="other", keys=[self.receiver_key])
        return replace(options, **more)

    async def install(self, files, name="site"):
        sent = await PathSendJob(self.site(files, name), self.send_options()).run()
        assert [each.status for each in sent.receivers] == ["ok"]

    def log(self):
        self.daemon.stop()
        return self.daemon.stderr


@pytest.fixture
def fleet(tmp_path, network, make_keys, daemon):
    return Fleet(tmp_path, network, *make_keys(), daemon)


class Recording(NamedTuple):
    welcome: bytes
    """Its fields and their signature."""
    stream: bytes


class Recorder(FileReceiveJob):
    def __init__(self, folder, options, token):
        super().__init__(folder, options)
        self.stream, self._token, feed = bytearray(), token, self._sink.feed
        self._sink.feed = lambda data: self.stream.extend(data) or feed(data)

    def _settings(self, alone, wait_s):
        return replace(super()._settings(alone, wait_s), token=self._token)


class OldTransfer:
    """A genuine sender of the old files, as a holder of receiver.key sees it."""

    def __init__(self, fleet, wire):
        # On a port of its own, so that the recorder and the daemon cannot join the wrong sender.
        network = replace(fleet.network, port=fleet.network.port - 10_000)
        self._sending = PathSendJob(fleet.site(OLD), fleet.send_options(network=network))
        self._fleet, self._wire = fleet, wire
        self._options = fleet.receive_options(network=network)

    async def start(self):
        self._task = asyncio.create_task(self._sending.run())
        await until(lambda: self._wire)
        self._session = self._wire[0][4:HEADER_BYTES]
        self.keys = TransferKeys(*read_keys([self._fleet.receiver_key]), salt_of(self._wire[0]))
        assert self.keys.key.signing is None

    async def record(self, token):
        recorder = Recorder(self._fleet.folder / "recorded", self._options, token)
        assert (await recorder.run()).status == "ok"
        await self._task
        start = bytes([Kind.WELCOME | SEALED_BIT]) + self._session
        welcome = next(each for each in self._wire if each[KIND_AT:HEADER_BYTES] == start)
        return Recording(open_control(self.keys.cipher(), welcome), bytes(recorder.stream))


@pytest.fixture
async def old_transfer(fleet, monkeypatch):
    write, wire = BatchWriter.write, []

    def tapped(writer, rows, destination):
        wire.extend(row.tobytes() for row in rows)
        return write(writer, rows, destination)

    monkeypatch.setattr(BatchWriter, "write", tapped)
    await (transfer := OldTransfer(fleet, wire)).start()
    return transfer


class Player(SealedSender):
    """A sender without a signing key. It keeps its receiver waiting until it is told to play."""

    def __init__(self, keys, timeout_s):
        settings = SenderSettings(1, "player", 1, slow=SlowPolicy.WAIT, wait_s=PATIENCE_S)
        self.sender = Sender(replace(settings, timeout_s=timeout_s), time.monotonic())
        super().__init__(self.sender, keys)
        self._forge_welcome = None

    def play(self, stream, forge_welcome):
        self._forge_welcome = forge_welcome
        self.sender.stream.window.write(stream)
        self.sender.stream.window.await_members()

    def sealed(self, datagram):
        return self._sealer.seal(self._cipher, Transmit.single(datagram).rows).tobytes()

    def with_sealed_bit_clear(self, datagram):
        header, counter, salt = datagram[:HEADER_BYTES], b"\xff" * 8, self._keys.salt
        body = self._cipher.encrypt(
            header[4:] + counter, datagram[HEADER_BYTES:], header[:4] + salt
        )
        return header + counter + salt + body

    def next_transmit(self, now_s):
        while transmit := self.sender.next_transmit(now_s):
            if transmit.rows[0, KIND_AT] != Kind.WELCOME:
                return transmit._replace(rows=self._sealer.seal(self._cipher, transmit.rows))
            if self._forge_welcome:
                welcome = self._forge_welcome(transmit.rows.tobytes())
                return Transmit.single(welcome, transmit.routes)
        return None


@asynccontextmanager
async def daemon_joined_to_player(fleet, keys, timeout_s=PATIENCE_S):
    player, sockets = Player(keys, timeout_s), GroupSockets(fleet.network)
    driver = Driver(player, sockets, lambda: None)
    try:
        await driver.until(lambda: player.sender.stream, PATIENCE_S)
        yield player, player.sender.members[0]
    finally:
        driver.close()
        sockets.close()


async def test_a_welcome_with_the_sealed_bit_clear_does_not_bring_a_recording_back(
    fleet, old_transfer
):
    recording = await old_transfer.record(token=1)
    await fleet.install(NEW)
    async with daemon_joined_to_player(fleet, old_transfer.keys, timeout_s=2) as (player, member):
        player.play(recording.stream, player.with_sealed_bit_clear)
        await until(lambda: member.status != "active")
    assert fleet.installed() == NEW
    assert member.status == "dropped"


@pytest.mark.parametrize("is_overtaken", [True, False], ids=["overtaken", "only delayed"])
async def test_a_daemon_that_was_kept_waiting_takes_a_recording_only_if_nothing_came_since(
    fleet, old_transfer, is_overtaken
):
    async with daemon_joined_to_player(fleet, old_transfer.keys) as (player, member):
        # The genuine sender signs the daemon's token for whoever brings it.
        recording = await old_transfer.record(member.join.token)
        if is_overtaken:
            await fleet.install(NEW)
        player.play(
            recording.stream, lambda own: player.sealed(own[:HEADER_BYTES] + recording.welcome)
        )
        # The daemon either ends the transfer, or takes its place again under a new token.
        await until(lambda: member.status != "active" or member not in player.sender.members)
        await fleet.install({"app": "later"}, name="unrelated")
    assert fleet.installed() == (NEW if is_overtaken else OLD)
    assert (REJOINING in fleet.log()) == is_overtaken


async def overtake(fleet, slow, meanwhile):
    """`slow` has the daemon's token, but waits for a second receiver until `meanwhile` is done."""
    task = asyncio.create_task(slow.run())
    await until(lambda: slow.has_receivers)
    await meanwhile
    received = await FileReceiveJob(fleet.folder / "other", fleet.receive_options()).run()
    assert received.status == "ok"
    (daemon,) = (each for each in (await task).receivers if each.name != "other")
    return daemon


@pytest.mark.parametrize(("name", "rejoins"), [("site", True), ("SITE", True), ("docs", False)])
async def test_a_live_sender_that_was_overtaken_still_delivers(fleet, name, rejoins):
    slow = PathSendJob(fleet.site(OLD), fleet.send_options(2))
    daemon = await overtake(fleet, slow, fleet.install(NEW, name))
    assert (daemon.status, fleet.installed()) == ("ok", OLD)
    assert fleet.log().count(REJOINING) == rejoins


async def test_a_pipe_that_was_overtaken_is_refused_and_its_sender_told(fleet):
    def pipe(data, receivers):
        async def pieces():
            yield data

        return IteratorSendJob(pieces(), fleet.send_options(receivers))

    daemon = await overtake(fleet, pipe(b"old", 2), pipe(b"newer", 1).run())
    assert daemon.status == "failed"
    assert "another pipe has come since this one began" in daemon.reason
    assert (fleet.folder / "in/stdin").read_bytes() == b"newer"
