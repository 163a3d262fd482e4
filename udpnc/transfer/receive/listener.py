"""A receiving host's sockets, on which transfers come and go, and which answer probes."""

import secrets
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Self

from udpnc.coding.erasure import Emulator, ErasureChannel, Replay, parse_erasure
from udpnc.content.format.frames import Verifier
from udpnc.errors import UsageError
from udpnc.net.sockets.receiving import ReceivingSockets
from udpnc.probe.machines.responder import Responder, ResponderSettings
from udpnc.protocol.endpoint import Event, ReceivingEndpoint
from udpnc.protocol.mismatches import Mismatches
from udpnc.protocol.receiver.demultiplexer import Demultiplexer
from udpnc.protocol.receiver.discovery import Discovery
from udpnc.protocol.receiver.machine import Receiver
from udpnc.protocol.receiver.settings import ReceiverSettings
from udpnc.sim.trace import read_trace, trace_path
from udpnc.transfer.keys import read_keys, seal_receiver
from udpnc.transfer.options import ReceiveOptions
from udpnc.transfer.receive.notices import announce
from udpnc.transfer.runtime.driver import Driver
from udpnc.transfer.runtime.notices import log


class Listener:
    def __init__(self, options: ReceiveOptions, sockets: ReceivingSockets | None = None) -> None:
        self.options = options
        self.keys = read_keys(options.keys)
        self._make_emulator = emulator_maker(options)
        self._discovery = Discovery()
        self._events: deque[Event] = deque()
        self._mismatches = Mismatches(self._events)
        self.sockets = sockets or ReceivingSockets(options.network)
        self._receivers: dict[ReceivingEndpoint, Receiver] = {}
        self._demultiplexer = Demultiplexer(self._make_responder)
        self.driver = Driver(self._demultiplexer, self.sockets, self._after_turn)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.driver.close()
        self.sockets.close()

    def add(
        self, settings: ReceiverSettings
    ) -> tuple[Receiver, ReceivingEndpoint, Verifier | None]:
        """A new receiver, what to `remove` at its end, and the check of its sender's signatures."""
        emulator = self._make_emulator()
        receiver = Receiver(settings, time.monotonic(), emulator, self._discovery, self._events)
        endpoint, verify = seal_receiver(receiver, self.keys)
        self._demultiplexer.add(endpoint)
        self._receivers[endpoint] = receiver
        return receiver, endpoint, verify

    def remove(self, endpoint: ReceivingEndpoint) -> None:
        self._demultiplexer.remove(endpoint)
        del self._receivers[endpoint]

    def forget_revisions(self) -> None:
        self._discovery.forget_revisions()

    def forget_senders(self) -> None:
        """So that the next receiver may join one that the last has left."""
        self._discovery = Discovery()

    def say_ready(self) -> None:
        if not self.keys:
            log.info("There is no key, so anyone on the network can send to this receiver")
        if any(key.signing for key in self.keys):
            log.warning("This host holds a sender's key, and so could send; receiver.key is enough")
        log.info("Waiting for a sender on %s, port %d", self.sockets, self.options.network.port)

    def change_options(self, options: ReceiveOptions) -> None:
        """For what starts from now on. The network stays as it is."""
        self.options, self.keys = options, read_keys(options.keys)
        self._demultiplexer.renew_responders()

    def _after_turn(self) -> None:
        announce(self._events)
        busy = [each for each in self._receivers.values() if each.session is not None]
        self.sockets.stay_in_group(not busy or not all(each.stands_by for each in busy))

    def _make_responder(self) -> ReceivingEndpoint:
        settings = ResponderSettings(
            secrets.randbits(64),
            self.options.name,
            self.sockets.dropped_datagrams,
            self._make_emulator,
        )
        return seal_receiver(Responder(settings, self._events, self._mismatches), self.keys)[0]


def emulator_maker(options: ReceiveOptions) -> Callable[[], Emulator | None]:
    """For a receiver that is to lose datagrams on purpose."""
    if options.erasure is None:
        return lambda: None
    if (path := trace_path(options.erasure)) is None:
        return partial(ErasureChannel, parse_erasure(options.erasure), options.seed)
    names, erased = read_trace(path)
    own = [row for row, name in enumerate(names) if name.casefold() == options.name.casefold()]
    own = own or list(range(len(names)))
    row = own[(options.seed or 0) % len(own)]
    if erased[row].all():
        raise UsageError(f"in {path}, {names[row]} heard nothing; choose another --name or --seed")
    log.info("Replaying the losses of %s, %.1f%%", names[row], 100 * erased[row].mean())
    return partial(Replay, erased[row].copy())
