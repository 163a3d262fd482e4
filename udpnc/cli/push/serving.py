"""The command as a push runs it on each host. All that it needs comes on standard input."""

import os
from argparse import ArgumentParser, Namespace
from typing import NoReturn

from udpnc.cli.process.loading import check_loadable
from udpnc.cli.process.unused_modules import leaving_out_unused_modules
from udpnc.cli.shared.output import ExitStatus
from udpnc.pushing.defaults import SERVE_WORDS

check_loadable("udpnc.pushing.remote.serving")
with leaving_out_unused_modules():
    from udpnc.cli.shared.running import run_job
    from udpnc.pushing.remote.serving import serve


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(SERVE_WORDS[1], action="store_true")


def run(arguments: Namespace) -> NoReturn:
    # How the transfer went is said on the channel. A thread may still be reading that.
    os._exit(ExitStatus.OK if run_job(serve()) else ExitStatus.FAILURE)
