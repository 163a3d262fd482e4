"""Decides which exceptions are one line for the user, and not a traceback for us."""

import errno
import sys

from udpnc.cli.process.loading import OLD_CPU, is_numpy_refusing_cpu
from udpnc.errors import NetworkError, UdpncError
from udpnc.shortages import shortage_behind


def explain(error: BaseException) -> UdpncError | None:
    """None for a bug."""
    if isinstance(error, KeyboardInterrupt):
        return UdpncError("interrupted")
    if is_numpy_refusing_cpu(error):
        return UdpncError(OLD_CPU)
    if isinstance(error, ModuleNotFoundError) and (error.name or "").startswith("udpnc."):
        return UdpncError("udpnc was replaced or removed while it ran; start it again")
    # Whoever opened the socket knows better which of its buffers ran out.
    if isinstance(error, NetworkError) and getattr(error.__cause__, "errno", 0) == errno.ENOBUFS:
        return error
    return shortage_behind(error) or (error if isinstance(error, UdpncError) else None)


def quieten_shortages() -> None:
    """Finalisers fail too when memory runs out, and each would print a traceback."""

    def report(unraisable: "sys.UnraisableHookArgs") -> None:
        if not (unraisable.exc_value and shortage_behind(unraisable.exc_value)):
            sys.__unraisablehook__(unraisable)

    sys.unraisablehook = report
