import pytest

from support.commands import Command


@pytest.fixture
def udpnc(network):
    """Starts commands, on loopback if they use the network, and kills those that are left."""
    started = []

    def start(name, *arguments, **options):
        if name in ("send", "receive"):
            where = ("--interface", "lo", "--ttl", 0, "--group", network.group)
            arguments = (*where, "--port", network.port, *arguments)
        started.append(Command(name, *arguments, **options))
        return started[-1]

    yield start
    for command in started:
        with command.process:
            command.process.kill()
