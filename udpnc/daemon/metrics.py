"""Counts what the daemon does, and serves that to Prometheus if asked."""

import asyncio
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any
from wsgiref.simple_server import WSGIServer

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    ProcessCollector,
    disable_created_metrics,
    start_http_server,
)
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from udpnc.daemon.config.settings import MetricsAddress
from udpnc.errors import NetworkError
from udpnc.shortages import shortage_behind
from udpnc.text.wording import printable

# A client that says nothing gives its thread back after this long.
_CLIENT_TIMEOUT_S = 10
_ACCEPT_RETRY_S = 0.2


def _accept_or_pause(accept: Callable[[], Any]) -> Any:
    """Without a descriptor for it, a client stays in the queue, and the server would spin."""
    try:
        return accept()
    except OSError:
        time.sleep(_ACCEPT_RETRY_S)
        raise


_HOST_GAUGES = (
    ("current", "current", "1 if the host is known to hold the version on offer"),
    ("version", "version", "The latest version that the host has confirmed"),
    ("last_heard_timestamp_seconds", "last_heard", "When the host last took part in a transfer"),
)


class FleetMetrics(Collector):
    """A publisher's hosts. The server's threads read what the loop has replaced whole."""

    def __init__(self) -> None:
        self.show(None, [])

    def show(self, version: int | None, hosts: list[dict[str, Any]]) -> None:
        self._shown = version, hosts

    def collect(self) -> Iterator[GaugeMetricFamily]:
        version, hosts = self._shown
        if version:
            yield GaugeMetricFamily("udpnc_version", "The version on offer", version)
        # Hosts of one name make one series, which tells of the one that is furthest behind.
        ranked = sorted(hosts, key=lambda each: (each["current"], each["version"] or 0))
        by_name = {printable(each["name"]): each for each in reversed(ranked)}
        for name, key, text in _HOST_GAUGES if hosts else ():
            family = GaugeMetricFamily(f"udpnc_host_{name}", text, labels=["host"])
            for label, host in by_name.items():
                family.add_metric([label], float(host[key] or 0))
            yield family


class Metrics:
    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._registry = CollectorRegistry()
        self._server: WSGIServer | None = None
        self._address: MetricsAddress | None = None
        ProcessCollector(registry=self._registry)
        self.fleet = FleetMetrics()
        self._registry.register(self.fleet)
        outcomes = ("ok", "failed")
        self.transfers = self._counter("transfers", "Transfers that ended", outcomes)
        self.copies = self._counter("copies", "Receivers that a publisher served", outcomes)
        self.commands = self._counter("commands", "Commands run after a transfer", outcomes)
        self.reloads = self._counter("reloads", "Reloads of the configuration", outcomes)
        self.moved_bytes = self._counter("transferred_bytes", "Content sent or received")
        self.ignored_datagrams = self._counter("ignored_datagrams", "Stray or forged datagrams")
        self.active = self._gauge("active_transfers", "Transfers under way")
        self.last_success = self._gauge("last_success_timestamp_seconds", "Of a transfer")
        self.damaged_files = self._gauge("damaged_files", "Found by the latest scrub")
        self.last_loss = self._gauge("last_loss_ratio", "The worst in the latest transfer")

    async def serve(self, address: MetricsAddress | None) -> None:
        """In place of any earlier address, which is kept if the new one cannot be had."""
        earlier = self._address
        if address == earlier:
            return
        if server := self._server:
            self._server = self._address = None
            await asyncio.to_thread(server.shutdown)
            server.server_close()
        try:
            self._listen(address)
        except NetworkError:
            self._listen(earlier)
            raise

    def _listen(self, address: MetricsAddress | None) -> None:
        if address is None:
            return
        try:
            server, _ = start_http_server(address.port, address.address, self._registry)
        except (OSError, RuntimeError) as error:
            if shortage := shortage_behind(error):
                raise shortage from error
            if not isinstance(error, OSError):
                raise
            raise NetworkError(
                f"cannot serve metrics on {address.address}, port {address.port}: "
                f"{error.strerror}; choose another under [metrics]"
            ) from error
        server.RequestHandlerClass.timeout = _CLIENT_TIMEOUT_S  # type: ignore[attr-defined]
        # A client's mistake would be a traceback in the journal.
        server.handle_error = lambda *_: None  # type: ignore[method-assign]
        server.get_request = partial(_accept_or_pause, server.get_request)  # type: ignore[method-assign]
        self._server, self._address = server, address

    def _counter(self, name: str, text: str, statuses: Iterable[str] = ()) -> Counter:
        labels = ["status"] if statuses else []
        counter = Counter(f"udpnc_{name}", text, labels, registry=self._registry)
        for status in statuses:
            counter.labels(status)
        return counter

    def _gauge(self, name: str, text: str) -> Gauge:
        return Gauge(f"udpnc_{name}", text, registry=self._registry)
