"""Times a transfer, without the wait before it and the goodbyes after."""

import time


class Stopwatch:
    def __init__(self) -> None:
        self._started_s: float | None = None
        self._stopped_s: float | None = None

    def start(self) -> None:
        self._started_s = time.monotonic()

    def stop(self) -> None:
        self._stopped_s = self._stopped_s or time.monotonic()

    @property
    def stopped(self) -> bool:
        return self._stopped_s is not None

    @property
    def seconds(self) -> float:
        if self._started_s is None:
            return 0.0
        return (self._stopped_s or time.monotonic()) - self._started_s
