"""The packets of a live stream. Each has a length of its own, and none waits for the next."""

import numpy as np

from udpnc.coding.encoder.live_scheduler import Choice, LiveScheduler
from udpnc.protocol.sender.settings import LiveSettings
from udpnc.protocol.sender.stream.window import SendWindow
from udpnc.protocol.wire.data import Layout
from udpnc.protocol.wire.from_sender import Start


class LiveWindow(SendWindow):
    def __init__(
        self, session: int, layout: Layout, scheduler: LiveScheduler, live: LiveSettings
    ) -> None:
        super().__init__(session, layout, scheduler)
        self._live = live
        self._lengths = [0] * layout.window_packets
        self._positions = [0] * layout.window_packets

    def put(self, payload: bytes, position: int) -> None:
        place = self._scheduler.available % self._ring.window_packets
        self._lengths[place], self._positions[place] = len(payload), position
        self.write(payload.ljust(self._ring.payload_bytes, b"\0"))

    def start(self) -> Start:
        head = self._needs.head
        is_put = head < self._scheduler.available
        position = (
            self._positions[head % len(self._positions)] if is_put else self._live.next_position()
        )
        return Start(self._needs.next_slot, head, 0, position)

    def payload_of(self, choice: Choice) -> bytes | None:
        """A repair is as long as its longest packet."""
        if choice.is_waiver:
            return None
        places = [packet % len(self._lengths) for packet in choice.packets]
        if len(places) == 1:
            return self._ring.rows[places[0], : self._lengths[places[0]]].tobytes()
        length = max(map(self._lengths.__getitem__, places))
        return bytes(np.bitwise_xor.reduce(self._ring.rows[places, :length]).data)
