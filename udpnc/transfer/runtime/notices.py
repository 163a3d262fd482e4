"""The `udpnc` logger, and the wording that both sides use."""

import logging

from udpnc.content.format.manifest import Manifest
from udpnc.errors import reworded
from udpnc.net.interfaces import Interface
from udpnc.protocol.mismatches import KeysDiffer
from udpnc.protocol.wire.from_receiver import KeyProblem


def _reword(record: logging.LogRecord) -> bool:
    if (meant := reworded(written := record.getMessage())) != written:
        record.msg, record.args = meant, ()
    return True


log = logging.getLogger("udpnc")
log.addFilter(_reword)


def title(manifest: Manifest) -> str:
    names = manifest.top_names
    return f"{names[0]} and {len(names) - 1} more" if len(names) > 1 else names[0]


def warn_of_left_out(interfaces: list[Interface]) -> None:
    first, *others = interfaces
    log.warning(
        "This host has too many networks, so %s left out; name the right one with --interface",
        f"{first} and {len(others)} more are" if others else f"{first} is",
    )


def explain_mismatch(mismatch: KeysDiffer, to_sender: bool, caller: str = "sender") -> str:
    sender, receiver = (
        (f"this {caller}", mismatch.host) if to_sender else (mismatch.host, "this receiver")
    )
    return {
        KeyProblem.RECEIVER_HAS_NONE: f"{sender} uses a key and {receiver} has none; give it --key",
        KeyProblem.SENDER_HAS_NONE: f"{receiver} needs a key and {sender} has none; give it --key",
        KeyProblem.DIFFERENT: f"{sender} and {receiver} have different keys; use one pair for both",
        KeyProblem.NOT_SIGNED: f"{sender} does not hold the sender.key that {receiver} trusts",
    }[mismatch.problem]
