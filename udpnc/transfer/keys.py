"""Puts keys to work in a transfer. `cryptography` is loaded only by those who have one."""

import secrets
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from udpnc.content.frames import Signer, Verifier
from udpnc.errors import UsageError
from udpnc.protocol.endpoint import Endpoint
from udpnc.protocol.receiver import Receiver
from udpnc.protocol.sender import Sender

if TYPE_CHECKING:
    from udpnc.protocol.sealing.keys import Key

_FRAME_PURPOSE = b"frame"


def generate_key_texts() -> tuple[str, str]:
    """The sender's and the receivers'."""
    from udpnc.protocol.sealing.keys import Key

    key = Key.generate()
    return key.text(), key.for_receivers().text()


def parse_key(text: str, to_send: bool) -> "Key":
    from udpnc.protocol.sealing.keys import Key

    key = Key.parse(text)
    if to_send and not key.signing:
        raise UsageError("it is a receiver's key, which cannot send; use sender.key")
    return key


def seal_sender(sender: Sender, key: "Key | None") -> tuple[Endpoint, Signer | None]:
    if key is None:
        return sender, None
    from udpnc.protocol.sealing.endpoints import SealedSender
    from udpnc.protocol.sealing.envelope import SALT_BYTES
    from udpnc.protocol.sealing.keys import TransferKeys

    keys = TransferKeys(key, secrets.token_bytes(SALT_BYTES))
    return SealedSender(sender, keys), partial(keys.sign, _FRAME_PURPOSE)


def seal_receiver(receiver: Receiver, keys: Sequence["Key"]) -> tuple[Endpoint, Verifier | None]:
    if not keys:
        return receiver, None
    from udpnc.protocol.sealing.endpoints import SealedReceiver
    from udpnc.protocol.sealing.envelope import SALT_BYTES

    sealed = SealedReceiver(receiver, keys, secrets.token_bytes(SALT_BYTES))

    def verify(digest: bytes, signature: bytes) -> bool:
        # A receiver that has had a seat keeps its sender, so these are the stream's keys.
        joined = sealed.transfer_keys
        return bool(joined and joined.is_signed(_FRAME_PURPOSE, digest, signature))

    return sealed, verify
