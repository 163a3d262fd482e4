"""Checks the values that a program passes in. Each error names the argument."""

from collections.abc import Collection, Hashable
from numbers import Integral, Real

from udpnc.errors import UsageError


def check_number(name: str, value: object, least: float, most: float, whole: bool = False) -> None:
    is_number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    if not is_number or not least <= value <= most:  # type: ignore[operator]
        kind = "a whole number" if whole else "a number"
        raise UsageError(f"{name} must be {kind} from {least:.15g} to {most:.15g}, not {value!r}")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise UsageError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def check_texts(name: str, value: object) -> None:
    """A lone string would otherwise pass for a list of its letters."""
    is_list = isinstance(value, Collection) and not isinstance(value, str)
    if not is_list or not all(isinstance(each, str) and each for each in value):  # type: ignore[attr-defined]
        raise UsageError(f"{name} must be a list of strings, not {value!r}")


def check_flag(name: str, value: object) -> None:
    """The string "false" would otherwise be true. 0 and 1 are understood."""
    if not isinstance(value, Hashable) or value not in (False, True, None):
        raise UsageError(f"{name} must be True or False, not {value!r}")


def check_file_name(name: str, value: object) -> None:
    is_name = isinstance(value, str) and value not in ("", ".", "..") and not {"/", "\0"} & {*value}
    if not is_name:
        raise UsageError(f"{name} must be the name of a file or folder, with no /, not {value!r}")
