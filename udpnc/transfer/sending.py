"""Sends one file."""

import secrets
import socket
import time
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

from udpnc.coding.scheduler import Tally
from udpnc.coding.solvers import SOLVERS, Solver, exact
from udpnc.content.source import FileSource
from udpnc.errors import ContentError
from udpnc.net.interfaces import sending_interface
from udpnc.net.sockets import open_sending_socket
from udpnc.protocol.limits import MIN_DATAGRAM_BYTES
from udpnc.protocol.outbound import Outbound
from udpnc.protocol.roster import Member
from udpnc.protocol.sender import Sender
from udpnc.protocol.settings import SenderSettings
from udpnc.transfer.driver import Driver
from udpnc.transfer.notices import announce, host_of, log
from udpnc.transfer.options import SendOptions
from udpnc.transfer.results import ReceiverSummary, SendResult
from udpnc.transfer.stopwatch import Stopwatch
from udpnc.transfer.worker import Worker

# Set packing is NP-hard, and receivers give up on a sender that thinks for long. This is some
# 50 ms a slot; the result says how often it was reached.
_EXACT_SAFETY_RECURSIONS = 10_000
# A socket that stays full cannot hold up the exit.
_GOODBYE_LIMIT_S = 1.0


def _network_solver(name: str) -> Solver:
    solver = SOLVERS[name]
    return partial(exact, safety_recursions=_EXACT_SAFETY_RECURSIONS) if solver is exact else solver


def _summary(member: Member) -> ReceiverSummary:
    loss = member.erased_slots / member.slots if member.slots else 0.0
    return ReceiverSummary(
        member.join.name,
        host_of(member.address),
        member.status.value,
        member.reason,
        loss,
        member.decoding_delay,
    )


class Sending:
    """Await `run` once. `result` can be read at any time, also after `run` was cancelled."""

    def __init__(self, path: Path, options: SendOptions) -> None:
        self._path = path
        self._options = options
        self._size_bytes = 0
        self._sender: Sender | None = None
        self._driver: Driver | None = None
        self._stopwatch = Stopwatch()

    async def run(self) -> SendResult:
        """Raises `UdpncError` if it cannot begin. What goes wrong later is in the result."""
        options, network = self._options, self._options.network
        async with AsyncExitStack() as stack:
            source, worker = FileSource(self._path), Worker()
            stack.push_async_callback(worker.finish, source.close)
            self._size_bytes = source.manifest.size_bytes
            interface = sending_interface(network.interface, network.group)
            settings = SenderSettings(
                secrets.randbits(32),
                socket.gethostname(),
                network.datagram_bytes(interface),
                options.receivers,
                options.wait_s,
                options.timeout_s,
                options.max_bits_per_s,
                options.lockstep,
                _network_solver(options.solver),
                options.weights,
                {name.casefold(): value for name, value in options.priorities.items()},
            )
            handle = stack.enter_context(
                open_sending_socket(
                    interface,
                    network.group,
                    network.port + 1,
                    network.ttl,
                    network.socket_buffer_bytes,
                )
            )
            self._sender = sender = Sender(settings, time.monotonic())
            group = (network.group, network.port)
            on_turn = partial(announce, sender.events)
            self._driver = driver = Driver(sender, handle, group, MIN_DATAGRAM_BYTES, 0, on_turn)
            stack.callback(driver.close)
            log.info("Waiting for receivers on %s, group %s:%d", interface, *group)
            try:
                await self._serve(sender, driver, source, worker)
            except ContentError as error:
                sender.abort(str(error), time.monotonic())
            finally:
                self._stopwatch.stop()
                sender.abort("it was interrupted", time.monotonic())
                await driver.until(lambda: sender.closed, _GOODBYE_LIMIT_S)
        return self.result()

    def result(self) -> SendResult:
        sender, driver = self._sender, self._driver
        members = sender.members if sender else []
        broadcast = sender.broadcast if sender else None
        tally = broadcast.scheduler.tally if broadcast else Tally()
        return SendResult(
            name=self._path.name,
            size_bytes=self._size_bytes,
            sent_bytes=min(broadcast.outbound.sent_bytes, self._size_bytes) if broadcast else 0,
            receivers=[_summary(member) for member in members],
            missing_receivers=max(0, (self._options.receivers or 0) - len(members)),
            datagrams=tally.slots,
            packets=tally.fresh_slots,
            coded_datagrams=tally.coded_slots,
            saved_datagrams=tally.saved_slots,
            control_datagrams=max(0, driver.writer.datagrams - tally.slots) if driver else 0,
            ignored_datagrams=sender.ignored_datagrams if sender else 0,
            searches_cut_short=tally.searches_cut_short,
            seconds=self._stopwatch.seconds,
            error=self._error(),
        )

    def _error(self) -> str | None:
        if not (self._sender and self._driver and self._sender.failure):
            return None
        failure = self._sender.failure
        if not self._sender.gave_up_waiting:
            return failure
        if error := self._driver.writer.last_error:
            return f"{failure}, as sending fails: {error.strerror}; check the link and the firewall"
        network = self._options.network
        return (
            f"{failure}; start `udpnc receive` on them, and check --interface and that "
            f"firewalls pass UDP ports {network.port} and {network.port + 1}"
        )

    async def _serve(
        self, sender: Sender, driver: Driver, source: FileSource, worker: Worker
    ) -> None:
        await driver.until(lambda: sender.broadcast or sender.closing)
        if not sender.broadcast:
            return
        self._stopwatch.start()
        joined = {member.join.name.casefold() for member in sender.members}
        for name in self._options.priorities:
            if name.casefold() not in joined:
                log.warning("%s has a priority, but no receiver of that name has joined", name)
        outbound = sender.broadcast.outbound
        frames = source.frames()
        while not sender.closing and (frame := await worker.start(next, frames, None)):
            for part in frame:
                await _write_all(memoryview(part), outbound, sender, driver)
            driver.wake()
        outbound.end()
        await driver.until(lambda: sender.closing)


async def _write_all(data: memoryview, outbound: Outbound, sender: Sender, driver: Driver) -> None:
    while data := data[outbound.write(data) :]:
        await driver.until(lambda: outbound.room_bytes or sender.closing)
        if sender.closing:
            return
