"""A fleet's keys, and the text that they are stored as."""

import base64
import binascii
import re
from dataclasses import dataclass, field

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from udpnc.errors import UsageError

FORMAT_VERSION = 1
_PART_BYTES = 32
# Enough to tell a damaged file from another fleet's key.
_CHECK_BYTES = 4


def _check_bytes(data: bytes) -> bytes:
    digest = hashes.Hash(hashes.SHA256())
    digest.update(data)
    return digest.finalize()[:_CHECK_BYTES]


@dataclass(frozen=True)
class Key:
    """All hosts share the secret, which keeps strangers out. Only the sender can sign."""

    secret: bytes = field(repr=False)
    verifying: Ed25519PublicKey
    signing: Ed25519PrivateKey | None = None

    @classmethod
    def generate(cls) -> "Key":
        signing = Ed25519PrivateKey.generate()
        return cls(AESGCM.generate_key(8 * _PART_BYTES), signing.public_key(), signing)

    @classmethod
    def parse(cls, text: str) -> "Key":
        match = re.fullmatch(
            r"udpnc (sender|receiver) key (\d+) (.*)", " ".join(text.split()), re.I
        )
        if not match:
            raise UsageError("it is not a udpnc key; make a pair with `udpnc keygen`")
        role, version, encoded = match[1].lower(), match[2], "".join(match[3].split())
        if version != str(FORMAT_VERSION):
            raise UsageError(f"it has key format {version}, which needs a later udpnc; upgrade")
        try:
            data = base64.b64decode(encoded, validate=True)
        except (binascii.Error, ValueError):
            data = b""
        material, check = data[:-_CHECK_BYTES], data[-_CHECK_BYTES:]
        if len(material) != 2 * _PART_BYTES or check != _check_bytes(role.encode() + material):
            raise UsageError("it is damaged; copy it again")
        secret, half = material[:_PART_BYTES], material[_PART_BYTES:]
        if role == "receiver":
            return cls(secret, Ed25519PublicKey.from_public_bytes(half))
        signing = Ed25519PrivateKey.from_private_bytes(half)
        return cls(secret, signing.public_key(), signing)

    def for_receivers(self) -> "Key":
        return Key(self.secret, self.verifying)

    def text(self) -> str:
        role, half = "receiver", self.verifying.public_bytes_raw()
        if self.signing:
            role, half = "sender", self.signing.private_bytes_raw()
        material = self.secret + half
        encoded = base64.b64encode(material + _check_bytes(role.encode() + material)).decode()
        return f"udpnc {role} key {FORMAT_VERSION}\n{encoded}\n"


@dataclass(frozen=True)
class TransferKeys:
    """A key, bound to one transfer by the sender's random salt."""

    key: Key
    salt: bytes

    def cipher(self, receiver_salt: bytes = b"") -> AESGCM:
        """For what that receiver sends; with no salt, for what the sender does."""
        purpose = b"udpnc 1 receiver" + receiver_salt if receiver_salt else b"udpnc 1 sender"
        return AESGCM(
            HKDF(hashes.SHA256(), _PART_BYTES, self.salt, purpose).derive(self.key.secret)
        )

    def sign(self, purpose: bytes, data: bytes) -> bytes:
        if not self.key.signing:
            raise UsageError("a receiver's key cannot send; use sender.key")
        return self.key.signing.sign(self._signed(purpose, data))

    def is_signed(self, purpose: bytes, data: bytes, signature: bytes) -> bool:
        try:
            self.key.verifying.verify(signature, self._signed(purpose, data))
        except InvalidSignature:
            return False
        return True

    def _signed(self, purpose: bytes, data: bytes) -> bytes:
        return b"udpnc 1 " + purpose + b"\0" + self.salt + data
