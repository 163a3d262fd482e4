"""Receives into a descriptor or an iterator: one file, a pipe, or a live stream."""

import os
import stat
from dataclasses import replace
from typing import TYPE_CHECKING

from udpnc.content.format.frames import Verifier
from udpnc.content.store.pipe import Outlet
from udpnc.protocol.receiver.machine import Receiver
from udpnc.protocol.receiver.settings import ReceiverSettings
from udpnc.transfer.options import ReceiveOptions
from udpnc.transfer.receive.channels import Channel
from udpnc.transfer.receive.files import FileReceiveJob
from udpnc.transfer.receive.job import Holdings
from udpnc.transfer.runtime.driver import Driver

if TYPE_CHECKING:
    from udpnc.transfer.receive.live import LiveReception


class StreamReceiveJob(FileReceiveJob):
    def __init__(
        self, outlet: Outlet, place: Channel[bytes] | int, options: ReceiveOptions
    ) -> None:
        """`place` is where the outlet leads."""
        super().__init__(outlet, options)
        self._place = place
        self._live: LiveReception | None = None

    @property
    def complete(self) -> bool:
        return self._live.complete if self._live else super().complete

    def _settings(self, alone: bool, wait_s: float) -> ReceiverSettings:
        # A disk waits for an image, and a stray live stream would destroy what it holds.
        is_disk = isinstance(self._place, int) and stat.S_ISBLK(os.fstat(self._place).st_mode)
        return replace(super()._settings(alone, wait_s), takes_live_bytes=not is_disk)

    def _holdings(self) -> Holdings:
        return self._live.holdings() if self._live else super()._holdings()

    async def _take(self, receiver: Receiver, driver: Driver, verify: Verifier | None) -> None:
        if not (receiver.stream and receiver.stream.is_live):
            await super()._take(receiver, driver, verify)
            return
        from udpnc.transfer.receive.live import ChannelOutput, DescriptorOutput, LiveReception

        place, self._live = self._place, LiveReception(receiver, verify, self._options.max_lag_s)
        output = DescriptorOutput(place) if isinstance(place, int) else ChannelOutput(place)
        await self._live.run(output, driver)
