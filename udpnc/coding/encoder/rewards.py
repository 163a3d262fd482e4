"""What it is worth to serve a receiver. A packet's weight is the sum over those that need it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from udpnc.coding.arrays import Floats, Numbers
from udpnc.coding.encoder.forecast import Forecast
from udpnc.coding.encoder.ledger import Ledger

WEIGHTS = ("count", "channel")
# Priorities further apart than these would drown in the solvers' rounding.
MIN_PRIORITY = 1e-3
MAX_PRIORITY = 1e3
# A forecast is never trusted so far that a receiver is not worth serving at all.
_MIN_CHANCE = 1e-3


@dataclass
class Rewards:
    """The product of whichever factors are given. With none, weights count the receivers."""

    forecast: Forecast | None = None
    """For channel weights. Whoever takes in reports must let it observe their bits."""
    receiver_priorities: Floats | None = None
    packet_priorities: Callable[[Numbers], Floats] | None = None
    """Gives a matrix with a row for each receiver and a column for each of these packets."""

    @property
    def are_equal(self) -> bool:
        return not (self.forecast or self.packet_priorities) and self.receiver_priorities is None

    def of(self, needs: Ledger, packets: Numbers) -> Floats | None:
        """A reward for each receiver, or for each receiver and packet. None if all are equal."""
        rewards = self.receiver_priorities
        if self.forecast:
            chances = self.forecast.reception_chances(needs.next_slot + 1 - needs.reported_slot)
            chances = np.maximum(chances, _MIN_CHANCE)
            rewards = chances if rewards is None else chances * rewards
        if self.packet_priorities:
            priorities = self.packet_priorities(packets)
            return priorities if rewards is None else priorities * rewards[:, None]
        return rewards
