"""Says whom a sender is waiting for, and for how much longer."""

from itertools import accumulate

from udpnc.text.wording import counted, format_time_left, listed, natural_order
from udpnc.transfer.results import SendResult
from udpnc.transfer.send.job import Wait

# About three lines of a terminal.
_MAX_NAMES_COLUMNS = 200


def describe_wait(wait: Wait, result: SendResult, hint: str = "") -> list[str]:
    """A line of figures, and one of names if any are known."""
    present = [each for each in result.receivers if each.status != "missing"]
    expected = len(present) + result.missing_receivers
    if wait.is_lingering:
        count = sum(each.status == "ok" for each in present)
        awaited = [each.name for each in result.receivers if each.status != "ok"]
        start, state = "Lingering: ", "got a copy"
    else:
        count = len(present)
        awaited = [each.name for each in result.receivers if each.status == "missing"]
        start, state = "", "joined"
    figures = f"{count:,} of " * (count < expected) + counted(expected, "receiver")
    lines = [f"{start}{figures} {state}, {format_time_left(wait.left_s)}{hint and f'; {hint}'}"]
    if awaited:
        awaited.sort(key=natural_order)
        ends = accumulate(len(name) + 2 for name in awaited)
        most = max(1, sum(end <= _MAX_NAMES_COLUMNS for end in ends))
        lines.append(f"Waiting for {listed(awaited, most)}")
    return lines
