"""Receives the one transfer that the channel describes, and says how it went."""

import asyncio
import os
from dataclasses import asdict, replace
from pathlib import Path

from blake3 import blake3

from udpnc import __version__
from udpnc.content.format.manifest import Manifest
from udpnc.content.store.folder import FolderStore, prepare_folder
from udpnc.content.store.staging.lock import LockHeldError
from udpnc.errors import ContentError, UdpncError
from udpnc.net.options import NetworkOptions
from udpnc.net.sockets.guest import GuestSockets, own_addresses
from udpnc.protocol.sealing.keys import Key
from udpnc.protocol.wire.from_receiver import Outcome
from udpnc.pushing.channel import BUSY_REASON, TRIAL_S, ChannelError, Message, Setup
from udpnc.pushing.remote.streams import Streams
from udpnc.transfer.options import ReceiveOptions
from udpnc.transfer.receive.files import FileReceiveJob
from udpnc.transfer.receive.job import KeepWaitingError
from udpnc.transfer.receive.listener import Listener
from udpnc.transfer.results import ReceiveResult
from udpnc.transfer.runtime.notices import log
from udpnc.transfer.runtime.tasks import stop

# The sender says what to do long before this.
_LEAST_TIMEOUT_S = 15.0


class _Receiving(FileReceiveJob):
    def __init__(self, setup: Setup, options: ReceiveOptions) -> None:
        self.is_busy = False
        """Another receiver has the destination: it is shared, or this host has two names."""
        self._folder = Path(os.path.abspath(os.path.expanduser(setup.dest)))
        self._only_previews = setup.dry_run
        super().__init__(self._folder, options, self._open_when_free)

    async def run_at(self, listener: Listener, alone: bool = False) -> ReceiveResult:
        """No transfer follows a dry run here."""
        try:
            return await self._visit(listener, alone, self._timeout_s)
        except KeepWaitingError as leaving:
            if leaving.outcome is Outcome.VERIFIED:
                return replace(self.result(), status="ok")
            return replace(self.result(), status="failed", error=str(leaving))

    def _prepare(self) -> tuple[int | None, bool]:
        """A folder that is missing is made only when something arrives."""
        is_untouched = self._only_previews or not os.path.lexists(self._folder)
        holds_nothing = is_untouched or super()._prepare()[1]
        return int.from_bytes(blake3(os.fsencode(self._options.name)).digest(8)), holds_nothing

    def _open_when_free(self, folder: Path, manifest: Manifest) -> FolderStore:
        if self._only_previews:
            raise ContentError("this was to be a dry run")
        if not os.path.lexists(folder):
            prepare_folder(folder)
        try:
            return FolderStore(folder, manifest, self._rules)
        except ContentError as error:
            if not isinstance(error.__context__, LockHeldError):
                raise
        self.is_busy = True
        raise ContentError(BUSY_REASON)


async def serve() -> None:
    streams = Streams()
    log.addHandler(streams)
    streams.say("hello", release=__version__)
    try:
        await _receive(streams, _as_setup(await streams.next("setup")))
    except (UdpncError, ChannelError) as error:
        streams.say("ended", result={"status": "failed", "error": str(error)})


def _as_setup(message: Message) -> Setup:
    if unknown := sorted(message.keys() - Setup.__dataclass_fields__.keys()):
        raise ChannelError(f"udpnc {__version__} there is too old for {unknown[0]}; upgrade it")
    setup = Setup(**message)
    if os.path.expanduser(setup.dest).startswith("~"):
        raise ChannelError(f"there is no home {setup.dest.partition('/')[0]}; give a full path")
    return setup


async def _receive(streams: Streams, setup: Setup) -> None:
    streams.silence_s = timeout_s = max(setup.timeout_s, _LEAST_TIMEOUT_S)
    options = ReceiveOptions(
        network=NetworkOptions(**setup.network),
        name=setup.name or os.getenv("SLURMD_NODENAME") or ReceiveOptions().name,
        timeout_s=timeout_s,
        keys=[Key.parse(setup.key)],
        checksum=setup.checksum,
        delete=setup.delete,
    )
    sockets = GuestSockets(options.network)
    with Listener(options, sockets) as listener:
        addresses = own_addresses(options.network)
        # Under another launcher, the variable may be left from a login to another host.
        login = next(iter(os.getenv("SSH_CONNECTION", "").split()[2:]), "").removeprefix("::ffff:")
        login_address = login if login in addresses else None
        streams.say("ready", port=sockets.port, addresses=addresses, login_address=login_address)
        while True:
            job = _Receiving(setup, options)
            result = await _run(job, listener, streams)
            streams.say("ended", result=asdict(result), is_busy=job.is_busy)
            if not job.is_busy:
                return
            while (await streams.next("again")).get("name") != options.name:
                pass
            listener.forget_senders()


async def _run(job: _Receiving, listener: Listener, streams: Streams) -> ReceiveResult:
    task = asyncio.create_task(job.run_at(listener, alone=True))
    try:
        while not (await asyncio.wait([task], timeout=TRIAL_S))[0]:
            if job.receiver and not job.receiver.is_answered:
                streams.say("unanswered", has_heard=job.receiver.sender_name is not None)
        return task.result()
    finally:
        await stop(task)
