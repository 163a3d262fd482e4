"""Tests in this folder run on the rig, a LAN of network namespaces."""

import contextlib
import os
from collections.abc import Callable, Iterator

import pytest

from lab import Lan, why_unavailable


@pytest.fixture(autouse=True)
def _require_rig() -> None:
    if reason := why_unavailable():
        if os.environ.get("UDPNC_REQUIRE_RIG") == "1":
            pytest.fail(f"UDPNC_REQUIRE_RIG is set, but {reason}", pytrace=False)
        pytest.skip(reason)


@pytest.fixture
def make_lan() -> Iterator[Callable[..., Lan]]:
    """Builds rigs from Lan's arguments, and closes them after the test."""
    with contextlib.ExitStack() as rigs:
        yield lambda *arguments, **options: rigs.enter_context(Lan(*arguments, **options))
