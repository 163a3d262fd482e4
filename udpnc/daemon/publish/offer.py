"""One offer of a published folder, which becomes a transfer when somebody joins."""

import time

from udpnc.daemon.publish.fleet import Sighting
from udpnc.transfer.send.paths import PathSendJob


class Offer(PathSendJob):
    @property
    def damaged_paths(self) -> list[bytes]:
        path = self._source and self._source.digests.damaged_path
        return [path] if path else []

    def free_listing(self) -> None:
        """At the end. It can be 100 MB, which must not wait for a rare full collection."""
        self._given, self._source, self._passes, self._manifest_frames = (), None, None, []

    def sightings(self) -> list[Sighting]:
        to_calendar_s = time.time() - time.monotonic()
        return [
            Sighting(
                *(each.name, each.address, each.join.receiver_id, each.join.hardware_id),
                *(each.status.value, each.reason, round(each.last_heard_s + to_calendar_s, 3)),
            )
            for each in (self._sender.members if self._sender else ())
        ]
