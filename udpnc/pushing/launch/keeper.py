"""A program that ends a push's children if the push is killed, which ends its input.

Each line is a process group to watch; or, with a minus, one to forget.
"""

import os
import signal
import sys
import time

# srun needs a moment to cancel its step.
_GRACE_LOOKS, _LOOK_GAP_S = 20, 0.05


def _reaches(group: int, number: int) -> bool:
    try:
        os.killpg(group, number)
    except OSError:
        return False
    return True


def main() -> None:
    groups: set[int] = set()
    for number in map(int, sys.stdin):
        (groups.add if number > 0 else groups.discard)(abs(number))
    for signal_number in (signal.SIGTERM, *[0] * _GRACE_LOOKS, signal.SIGKILL):
        if not (groups := {group for group in groups if _reaches(group, signal_number)}):
            return
        time.sleep(_LOOK_GAP_S)


if __name__ == "__main__":
    main()
