"""Finds a way to a host that the sender's multicast has not brought in.

The host's own count of trials is the clock, so a host that is only slow is never taken for deaf.
"""

from contextlib import suppress
from functools import partial

from udpnc.errors import NetworkError
from udpnc.net.hosts import look_up
from udpnc.net.options import NetworkOptions
from udpnc.net.sockets.guest import own_addresses
from udpnc.pushing.defaults import OWN_PORTS
from udpnc.pushing.host import PushedHost
from udpnc.pushing.sending import Sending
from udpnc.transfer.runtime.disk_thread import DiskThread
from udpnc.transfer.runtime.notices import log

# Once it has started, a sender calls on a network without members only once a second. And a host
# that has heard it may just have lost some answers.
_PATIENT_TRIALS = 3
# Counted from the first call by unicast.
_TRIALS_BY_LOGIN_ADDRESS, _TRIALS_BY_UNICAST = 3, 8
_USUAL_PORT = NetworkOptions().port


class Reaching:
    def __init__(self, sending: Sending, network: NetworkOptions) -> None:
        self._sending = sending
        self._network = network
        self._own_addresses = set(own_addresses(NetworkOptions()))
        self._known: set[PushedHost] = set()
        self._called_at: dict[PushedHost, int] = {}
        self._called_widely: set[PushedHost] = set()
        self._name_server: DiskThread | None = None

    def attend(self, host: PushedHost) -> None:
        """Call it after each message of a host that runs."""
        if host.port and host not in self._known:
            self._known.add(host)
            self._sending.direct.allow(host.addresses, host.port)
        if not host.trials or host.member:
            return
        if host not in self._called_at:
            is_doubtful = self._sending.has_started or host.has_heard_sender
            if host.trials < _PATIENT_TRIALS * is_doubtful:
                return
            self._begin(host)
        trials = host.trials - self._called_at[host]
        if host not in self._called_widely and (
            trials >= _TRIALS_BY_LOGIN_ADDRESS or not host.login_address
        ):
            self._call_widely(host)
        if trials >= _TRIALS_BY_UNICAST:
            host.fail(self._explain(host))

    async def close(self) -> None:
        if self._name_server:
            await self._name_server.finish()

    def _begin(self, host: PushedHost) -> None:
        self._called_at[host] = host.trials
        shared = "broadcast" if self._network.broadcast else "multicast"
        host.transport_reason = (
            f"its answers to {shared} did not arrive"
            if host.has_heard_sender
            else f"{shared} does not reach it"
        )
        log.info("Trying unicast to %s, as %s", host.name, host.transport_reason)
        self._sending.direct.serve(host.addresses, host.port)
        self._sending.direct.call([host.login_address] if host.login_address else [], host.port)

    def _call_widely(self, host: PushedHost) -> None:
        """An address that this host has too, such as a container bridge's, would lead back here."""
        self._called_widely.add(host)
        apart = [each for each in host.addresses if each not in self._own_addresses]
        self._sending.direct.call(apart or host.addresses, host.port)
        # Behind NAT, it does not know the address that leads to it.
        self._name_server = self._name_server or DiskThread()
        found = self._name_server.start(partial(_addresses_of, host))
        found.add_done_callback(lambda _: self._sending.direct.call(found.result(), host.port))

    def _explain(self, host: PushedHost) -> str:
        port, own_port = self._network.port, self._sending.port
        ports = f"{OWN_PORTS[0]}-{OWN_PORTS[-1] + 1}"
        remedy = (
            f"; push picks its ports from {ports}, and --port {_USUAL_PORT} uses the usual two"
            if port in OWN_PORTS
            else ""
        )
        if host.has_heard_sender:
            return (
                f"it hears the sender, but gets no answer; let UDP port {own_port} in here{remedy}"
            )
        where = f"{port}" if host.port == port else f"{port} (or {host.port}, as that is in use)"
        return f"neither multicast nor unicast reaches it; let UDP port {where} in there{remedy}"


def _addresses_of(host: PushedHost) -> list[str]:
    with suppress(NetworkError):
        found = look_up([host.listed.address or host.name], host.port)
        return [address[0] for family in found.values() for address in family]
    return []
