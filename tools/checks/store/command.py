"""Fail each file-system call of the store in turn, over random trees.

As root it also tries mount points, other users' files, and a receiver that is not root.
"""

import os
import tempfile
import time
from argparse import ArgumentParser, Namespace
from pathlib import Path

from checks.store.cases import draw_case
from checks.store.oracle import expected
from checks.store.sandbox import become_private
from checks.store.trial import try_case
from udpnc.content import file_systems
from udpnc.content.cache import trust
from udpnc.content.store.staging import lock


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument(
        "--quick", action="store_true", help="try one error at each call, and not all three"
    )
    parser.add_argument(
        "--folder",
        default="/dev/shm" if os.access("/dev/shm", os.W_OK) else None,
        help="on the file system to try (default: /dev/shm)",
    )


def run(options: Namespace) -> int:
    is_privileged, started_s = become_private(), time.monotonic()
    # A crash can leave a lock that does not say whose it is, and nobody else is here to wait for.
    lock.STALE_S = 0
    # Digests are remembered wherever and whenever this runs, so the calls are always the same.
    file_systems.LOCAL_WITH_CTIME += file_systems.IN_MEMORY
    trust._GRAIN_NS = -1
    faults = refused = 0
    with tempfile.TemporaryDirectory(dir=options.folder) as scratch:
        os.chmod(scratch, 0o755)
        for seed in range(options.first_seed, options.first_seed + options.seeds):
            case = draw_case(seed, is_privileged)
            try:
                faults += try_case(case, Path(scratch, "case"), every_error=not options.quick)
            except AssertionError as error:
                print(f"seed {seed} fails {error}")
                return 1
            refused += expected(case) is None
            print(f"seed {seed} holds", flush=True)
    print(
        f"{options.seeds} cases, of which {refused} had to be refused, "
        f"held under {faults:,} faults in {time.monotonic() - started_s:.0f} s"
        f"{'' if is_privileged else '; not as root'}"
    )
    return 0
