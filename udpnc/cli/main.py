"""Picks the subcommand, and turns its errors into one line and an exit status."""

import gc
import os
import signal
import sys
from argparse import Namespace
from contextlib import nullcontext, suppress

from udpnc.cli.parser import COMMANDS, parse
from udpnc.cli.process.descriptors import fill_standard_descriptors
from udpnc.cli.process.failures import explain, quieten_shortages
from udpnc.cli.process.loading import check_loadable
from udpnc.cli.process.streams import drain_errors, write_errors_in_background
from udpnc.cli.process.unused_modules import leaving_out_unused_modules
from udpnc.cli.shared.output import ExitStatus, print_error, print_json
from udpnc.errors import UsageError

# They keep a protocol going, which their output must never hold up.
_NETWORK_COMMANDS = ("send", "receive", "probe", "demo", "daemon", "push")
_BLAS_THREADS = "OPENBLAS_NUM_THREADS"


def main(arguments: list[str] | None = None) -> int:
    """With `arguments`, it leaves the streams and the exit of the process to its caller."""
    if arguments is not None:
        return _run(arguments, owns_process=False)
    status = _run(sys.argv[1:], owns_process=True)
    drain_errors()
    if sys.argv[1:2] in (["send"], ["receive"], ["daemon"]):
        # Tearing the interpreter down would only take time, and could wait for a thread that is
        # blocked on a pipe.
        os._exit(status)
    return status


def _run(arguments: list[str], owns_process: bool) -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    command = arguments[0] if arguments else ""
    # A guess, for what goes wrong before they are parsed.
    wants_json = "--json" in arguments
    try:
        if owns_process:
            fill_standard_descriptors()
            quieten_shortages()
        options = _load(command, arguments, owns_process)
        wants_json = options.json
        if owns_process and command in _NETWORK_COMMANDS:
            write_errors_in_background()
        return int(options.run(options))
    except (Exception, KeyboardInterrupt) as error:
        if not (failure := explain(error)):
            if not owns_process:
                raise
            # Left to the interpreter, it would come after the last wait for the output.
            sys.excepthook(type(error), error, error.__traceback__)
            return ExitStatus.FAILURE
        message, is_usage = str(failure), isinstance(failure, UsageError)
    # Only here is the memory free that the frames of the error held.
    with suppress(KeyboardInterrupt):
        print_error(message)
        if wants_json and not is_usage:
            print_json({"error": message})
    return ExitStatus.USAGE if is_usage else ExitStatus.FAILURE


def _load(command: str, arguments: list[str], owns_process: bool) -> Namespace:
    """Parsing imports the command's modules."""
    # Nothing here multiplies large matrices. A thread per core takes time and memory, and OpenBLAS
    # kills the process if it cannot have them.
    callers_threads, os.environ[_BLAS_THREADS] = os.getenv(_BLAS_THREADS, "1"), "1"
    # What the imports make lives for ever; collecting among it slows the start and the exit.
    gc.disable()
    try:
        if owns_process and command in COMMANDS:
            check_loadable(f"udpnc.cli.{command}")
        is_lean = owns_process and command in ("send", "receive")
        with leaving_out_unused_modules() if is_lean else nullcontext():
            options = parse(arguments)
        gc.freeze()
        return options
    finally:
        gc.enable()
        # The daemon's commands inherit it.
        os.environ[_BLAS_THREADS] = callers_threads
