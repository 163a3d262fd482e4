"""The hosts that a publisher reaches by unicast."""

from functools import partial

from udpnc.daemon.journal import Trouble
from udpnc.errors import NetworkError
from udpnc.net.hosts import look_up
from udpnc.net.options import NetworkOptions
from udpnc.text.wording import counted
from udpnc.transfer.runtime.disk_thread import DiskThread


class ListedHosts:
    def __init__(self) -> None:
        self._trouble = Trouble()

    async def known(self, network: NetworkOptions) -> list[str]:
        """One name that cannot be looked up must not keep the folder from the others."""
        disk, known, failures = DiskThread(), [], []
        try:
            for host in network.hosts:
                try:
                    await disk.start(partial(look_up, [host], network.port))
                    known.append(host)
                except NetworkError as error:
                    failures.append(error)
        finally:
            await disk.finish()
        if not known:
            raise failures[0]
        if failures:
            self._trouble.note(f"Leaving out {counted(len(failures), 'host')}: {failures[0]}")
        else:
            self._trouble.clear()
        return known
