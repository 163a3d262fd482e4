"""Warnings about files, gathered so that a million files with one trouble take one line."""

import logging
import os
from collections import Counter

_MAX_NAMED_PATHS = 10


class Warnings:
    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._paths: dict[str, list[str]] = {}

    def add(self, trouble: str, path: bytes | os.PathLike[str]) -> None:
        self._counts[trouble] += 1
        if self._counts[trouble] <= _MAX_NAMED_PATHS:
            self._paths.setdefault(trouble, []).append(os.fsdecode(path))

    def take_lines(self) -> list[str]:
        lines = []
        for trouble, paths in self._paths.items():
            unnamed = self._counts[trouble] - len(paths)
            more = f" and {unnamed:,} more" if unnamed else ""
            lines.append(f"{trouble}: {', '.join(paths)}{more}")
        self._counts, self._paths = Counter(), {}
        return lines

    def log(self) -> None:
        for line in self.take_lines():
            logging.getLogger("udpnc").warning("%s", line)
