"""Picks the subcommand, and turns its errors into one line and an exit status."""

import argparse
import gc
import importlib
import os
import signal
import sys
from typing import NoReturn

from udpnc import __version__
from udpnc.cli.output import ExitStatus, print_error, print_json
from udpnc.errors import UdpncError, UsageError

_COMMANDS = {
    "demo": "send to lossy receivers on this machine, coded beside uncoded",
    "send": "send files, folders or a pipe to the receivers on the LAN",
    "receive": "receive one transfer into a folder or a pipe",
    "keygen": "make the keys that keep strangers out of transfers",
    "simulate": "predict decoding delay and completion time, without a network",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see `{self.prog} --help`)")


def _parser(arguments: list[str]) -> argparse.ArgumentParser:
    parser = _Parser(
        prog="udpnc",
        description="Send the same data to many hosts on a LAN, over network-coded UDP multicast.",
        epilog="example: udpnc demo",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"udpnc {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, allow_abbrev=False)
        # Only the command that runs pays for its imports.
        if name in arguments[:1]:
            module = importlib.import_module(f"udpnc.cli.{name}")
            command.description, command.epilog = module.__doc__, f"example: {module.EXAMPLE}"
            module.add_arguments(command)
            command.add_argument(
                "--json", action="store_true", help="print the result as one JSON object"
            )
            command.set_defaults(run=module.run)
    return parser


def main(arguments: list[str] | None = None) -> int:
    status = _run(sys.argv[1:] if arguments is None else arguments)
    if arguments is None and sys.argv[1:2] in (["send"], ["receive"]):
        # All output is flushed as it is written. Tearing the interpreter down would only take
        # time, and could wait for a thread that is blocked on a pipe.
        os._exit(status)
    return status


def _run(arguments: list[str]) -> int:
    # Nothing here multiplies large matrices, and starting a thread per core takes time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    wants_json = False
    try:
        # What the imports make lives for ever; collecting among it slows the start and the exit.
        gc.disable()
        options = _parser(arguments).parse_args(arguments)
        gc.freeze()
        gc.enable()
        wants_json = options.json
        return int(options.run(options))
    except (UdpncError, KeyboardInterrupt) as error:
        message = str(error) or "interrupted"
        print_error(message)
        if wants_json and not isinstance(error, UsageError):
            print_json({"error": message})
        return ExitStatus.USAGE if isinstance(error, UsageError) else ExitStatus.FAILURE
