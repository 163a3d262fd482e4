"""XORs that a receiver cannot open yet, and the chain of openings that one new packet sets off.

A receiver keeps them with their payloads; the sender follows along without. What can be opened
depends only on which XORs and packets are there, not on their order, and grows with both. So a
sender that knows of fewer, or hears of them later, can only think too little of the receiver.
"""

from typing import Generic, TypeVar

from udpnc.coding.arrays import Bytes

# Per receiver: under 1 MB of ordinary payloads, and several times what 1000 receivers use.
MAX_KEPT_XORS = 512

Payload = TypeVar("Payload", Bytes, int)


class KeptXors(Generic[Payload]):
    """Each XOR is held with every known packet taken out, so it outlives their rows in a ring."""

    def __init__(self, capacity: int = MAX_KEPT_XORS) -> None:
        self.by_packet: dict[int, list[int]] = {}
        """For each missing packet, the keys of the XORs that it was kept in."""
        self._capacity = capacity
        self._xors: dict[int, tuple[list[int], Payload]] = {}

    def __len__(self) -> int:
        return len(self._xors)

    def keep(self, key: int, missing: list[int], payload: Payload) -> bool:
        """Hold an XOR of two or more missing packets, if there is room. None is ever evicted."""
        if key not in self._xors:
            if len(self._xors) >= self._capacity:
                return False
            self._xors[key] = (missing, payload)
            for packet in missing:
                self.by_packet.setdefault(packet, []).append(key)
        return True

    def learn(self, packet: int, payload: Payload) -> dict[int, Payload]:
        """Take a new packet out of every XOR. Returns it, and all that were opened in turn."""
        found: dict[int, Payload] = {packet: payload}
        waiting = [packet]
        while waiting:
            known = waiting.pop()
            for key in self.by_packet.pop(known, ()):
                if key not in self._xors:
                    continue
                missing, rest = self._xors[key]
                missing.remove(known)
                rest ^= found[known]
                if len(missing) > 1:
                    self._xors[key] = (missing, rest)
                    continue
                del self._xors[key]
                if missing[0] not in found:
                    found[missing[0]] = rest
                    waiting.append(missing[0])
        return found
