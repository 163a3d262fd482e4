import itertools
import os

import pytest
from hypothesis import HealthCheck, settings

from support.commands import Command
from support.daemon import Daemon
from udpnc import NetworkOptions
from udpnc.transfer.keys import generate_key_texts

_worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
_ports = itertools.count(20000 + 1000 * _worker, 2)
_cache_numbers = itertools.count()

# The same examples on every run, however slow the machine.
settings.register_profile(
    "repeatable", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("repeatable")


def pytest_xdist_auto_num_workers():
    """Many tests only wait for a timeout, which leaves room for one more than there are cores."""
    return len(os.sched_getaffinity(0)) + 1


def pytest_collection_modifyitems(items):
    """The longest go first, so that none is left to run alone at the end."""
    items.sort(key=lambda item: item.path.name != "test_store_model.py")


@pytest.fixture(autouse=True)
def cache_home(tmp_path_factory, monkeypatch):
    """No test reads or writes what its user, or another test, has had udpnc remember."""
    home = tmp_path_factory.getbasetemp() / f"cache-{next(_cache_numbers)}"
    monkeypatch.setenv("XDG_CACHE_HOME", str(home))
    monkeypatch.setenv("XDG_STATE_HOME", str(home / "state"))
    monkeypatch.delenv("CACHE_DIRECTORY", raising=False)
    return home / "udpnc"


@pytest.fixture
def network():
    """Loopback only, with TTL 0, on a group that no other test run has."""
    process = os.getpid()
    group = f"239.{128 + (process >> 16)}.{process >> 8 & 255}.{process & 255}"
    return NetworkOptions(interface="127.0.0.1", group=group, port=next(_ports), ttl=0)


@pytest.fixture
def started():
    """The test's commands. Those that are left at its end are killed."""
    commands = []
    yield commands
    for command in commands:
        with command.process:
            command.process.kill()


@pytest.fixture
def udpnc(network, started):
    """Starts commands, on loopback if they use the network."""

    def start(name, *arguments, **options):
        if name in ("send", "receive", "probe"):
            where = ("--interface", "lo", "--ttl", 0, "--group", network.group)
            arguments = (*where, "--port", network.port, *arguments)
        started.append(Command(name, *arguments, **options))
        return started[-1]

    return start


@pytest.fixture
def daemon(network, tmp_path, started):
    """Starts daemons on loopback."""

    def start(role="receive", top=None, sections=None, options=None, path=None, **settings):
        path = path or tmp_path / f"daemon-{len(started)}.toml"
        settings = {"folder": tmp_path / "in"} | settings
        started.append(Daemon(path, network, role, settings, top, sections, **(options or {})))
        return started[-1]

    return start


@pytest.fixture
def make_keys(tmp_path):
    """Writes a pair of keys, and returns the sender's and the receivers' paths."""

    def make(name="keys"):
        paths = [tmp_path / f"{name}-{role}.key" for role in ("sender", "receiver")]
        for path, text in zip(paths, generate_key_texts(), strict=True):
            path.touch(0o600)
            path.write_text(text)
        return paths

    return make
