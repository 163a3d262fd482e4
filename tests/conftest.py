import itertools
import os

import pytest
from hypothesis import HealthCheck, settings

from udpnc.transfer.options import NetworkOptions

_worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
_ports = itertools.count(20000 + 1000 * _worker, 2)

# The same examples on every run, however slow the machine.
settings.register_profile(
    "repeatable", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("repeatable")


@pytest.fixture
def network():
    """Loopback only, with TTL 0, on a group that no other test run has."""
    process = os.getpid()
    group = f"239.{128 + (process >> 16)}.{process >> 8 & 255}.{process & 255}"
    return NetworkOptions(interface="127.0.0.1", group=group, port=next(_ports), ttl=0)
