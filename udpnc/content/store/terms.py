"""What the sender and the receiver's own options ask of one transfer."""

from dataclasses import replace
from typing import NamedTuple

from udpnc.content.format.sync_frames import Offer
from udpnc.content.store.rules import Rules


class Terms(NamedTuple):
    offer: Offer | None = None
    """None from a sender of release 1.0.0, which knows only digests and whole chunks."""
    exclusions: bytes = b""
    wants_checksum: bool = False
    wants_changes: bool = False

    def has(self, flag: Offer) -> bool:
        return self.offer is not None and flag in self.offer

    @property
    def checksum(self) -> bool:
        return self.wants_checksum or self.has(Offer.CHECKSUM)

    @property
    def lists_changes(self) -> bool:
        return self.wants_changes or self.has(Offer.TELL_CHANGES)

    def applied_to(self, rules: Rules) -> Rules:
        if not rules.is_like_rsync:
            return rules
        rules = replace(rules, deletes_at_top=self.has(Offer.CONTENTS))
        if self.exclusions:
            from udpnc.content.format.exclusions import Excluded

            return replace(rules, is_excluded=Excluded(self.exclusions))
        return rules
