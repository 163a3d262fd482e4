"""Says in one line who has no copy."""

from collections import Counter

from udpnc.text.wording import counted, natural_order
from udpnc.transfer.results import SendResult


def describe_shortfall(result: SendResult) -> str | None:
    """None if every receiver that joined or was expected holds a copy."""
    receivers = sorted(result.receivers, key=lambda each: natural_order(each.name))
    absent = [each.name for each in receivers if each.status == "missing"]
    failed = [each for each in receivers if each.status not in ("ok", "missing")]
    verified = len(receivers) - len(absent) - len(failed) + result.unlisted_ok_receivers
    expected = len(receivers) - len(absent) + result.missing_receivers + result.unlisted_receivers
    if verified and verified == expected:
        return None
    did, did_not = (
        ("answered the dry run", "no list of changes from")
        if result.dry_run
        else ("got a copy", "no copy on")
    )
    if result.live:
        did, did_not = "got everything from joining to the end", "not"
        if not expected and not result.error:
            return "the stream ended, and no receiver had joined"
    message = result.error or f"{verified} of {counted(expected, 'receiver')} {did}"
    if failed:
        uses = Counter(each.name for each in receivers)
        message += f"; {did_not} " + ", ".join(
            each.name + f" at {each.address}" * (uses[each.name] > 1 and bool(each.address))
            for each in failed
        )
    unnamed = result.missing_receivers - len(absent)
    if absent:
        message += f"; {', '.join(absent)}{f' and {unnamed} more' * (unnamed > 0)} never joined"
    elif unnamed and not result.error:
        message += f"; {unnamed} never joined"
    return message
