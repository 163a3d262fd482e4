"""Start a receiver on each host, through ssh or Slurm, and send files or folders to them all.

Nothing needs to be set up there but udpnc itself. The data goes once, by multicast, encrypted with
a key for this push alone. Hosts that multicast does not reach get unicast.
"""

import importlib
import sys
from argparse import ArgumentParser, Namespace
from types import ModuleType

from udpnc.cli.shared.output import ExitStatus
from udpnc.pushing.defaults import SERVE_WORDS

EXAMPLE = "udpnc push release/ --hosts 'node[01-40]' --dest /srv/app"


def add_arguments(parser: ArgumentParser) -> None:
    _side().add_arguments(parser)


def run(arguments: Namespace) -> ExitStatus:
    return ExitStatus(_side().run(arguments))


def _side() -> ModuleType:
    """Every host would pay for loading what only the sender needs."""
    is_host = tuple(sys.argv[1:]) == SERVE_WORDS
    return importlib.import_module(f"{__name__}.{'serving' if is_host else 'pushing'}")
