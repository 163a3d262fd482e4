"""Checks the values that a program passes in. Each error names the argument."""

import math
import reprlib
import sys
from collections.abc import Collection, Hashable
from numbers import Integral, Real

from udpnc.errors import UsageError
from udpnc.protocol.wire.limits import MAX_NAME_BYTES


def check_number(name: str, value: object, least: float, most: float, whole: bool = False) -> None:
    is_number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    # A huge integer is below infinity, and yet no float.
    is_number &= not (isinstance(value, int) and abs(value) > sys.float_info.max)
    if not is_number or not least <= value <= most:  # type: ignore[operator]
        kind = "a whole number" if whole else "a number"
        raise UsageError(f"{name} must be {kind} from {least:.15g} to {most:.15g}, not {value!r}")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise UsageError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def check_texts(name: str, value: object, most: float = math.inf) -> None:
    """A lone string would otherwise pass for a list of its letters."""
    if (
        not isinstance(value, Collection)
        or isinstance(value, str | bytes)
        or not all(isinstance(each, str) and each for each in value)
    ):
        raise UsageError(f"{name} must be a list of strings, not {reprlib.repr(value)}")
    if len(value) > most and len(set(value)) > most:
        raise UsageError(f"{name} has {len(set(value)):,} entries; the limit is {most:,}")


def check_flag(name: str, value: object) -> None:
    """The string "false" would otherwise be true. 0 and 1 are understood."""
    if not isinstance(value, Hashable) or value not in (False, True, None):
        raise UsageError(f"{name} must be True or False, not {value!r}")


def check_file_name(name: str, value: object) -> None:
    is_name = isinstance(value, str) and value not in ("", ".", "..") and not {"/", "\0"} & {*value}
    if not is_name:
        raise UsageError(f"{name} must be the name of a file or folder, with no /, not {value!r}")
    if len(str(value).encode(errors="replace")) > MAX_NAME_BYTES:
        raise UsageError(f"{name} must have at most {MAX_NAME_BYTES} bytes, as a file's name does")
