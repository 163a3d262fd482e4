"""The commands. Each is a module with a docstring, `EXAMPLE`, `add_arguments` and `run`."""

import argparse
import importlib
from collections.abc import Collection
from typing import NoReturn

from udpnc import __version__
from udpnc.errors import UsageError, advising_command_line

COMMANDS = {
    "demo": "show what coding saves, with lossy receivers on this machine",
    "push": "start receivers on many hosts, through ssh or Slurm, and send to them",
    "send": "send files, folders or a pipe to the receivers on the LAN",
    "receive": "receive one transfer into a folder or a pipe",
    "probe": "measure how well multicast reaches the waiting receivers",
    "keygen": "make the keys that keep strangers out of transfers",
    "daemon": "receive or publish unattended",
    "status": "ask a daemon which hosts are up to date",
    "systemd": "write the units that run the daemon",
    "simulate": "predict what a group with given losses needs, without a network",
    "completion": "print a completion script for bash or zsh",
}


class _Parser(argparse.ArgumentParser):
    example = "udpnc demo"

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see `{self.prog} --help`)")

    def format_help(self) -> str:
        # As an epilog it would be wrapped, and could not be copied.
        return f"{super().format_help()}\nexample: {self.example}\n"


def build_parser(
    loaded: Collection[str],
) -> tuple[argparse.ArgumentParser, list[argparse.ArgumentParser]]:
    """The whole, and its commands. Only those `loaded` get options, which takes their imports."""
    parser = _Parser(
        prog="udpnc",
        description="Send the same data to many hosts on a LAN, over UDP multicast. Losses are "
        "repaired by coding: one datagram combines the packets that different hosts lack.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"udpnc {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, allow_abbrev=False)
        if name in loaded:
            module = importlib.import_module(f"udpnc.cli.{name}")
            command.description, command.example = module.__doc__, module.EXAMPLE
            module.add_arguments(command)
            if name != "completion":
                command.add_argument(
                    "--json", action="store_true", help="print the result as one JSON object"
                )
            command.set_defaults(run=advising_command_line()(module.run), json=False)
    return parser, list(commands.choices.values())


@advising_command_line()
def parse(arguments: list[str]) -> argparse.Namespace:
    parser = build_parser(arguments[:1])[0]
    options, unknown = parser.parse_known_args(arguments)
    if arguments[0] not in COMMANDS:
        parser.error(f"{arguments[0]} must come after the command")
    if unknown:
        raise UsageError(f"unknown argument {unknown[0]} (see `udpnc {arguments[0]} --help`)")
    return options
