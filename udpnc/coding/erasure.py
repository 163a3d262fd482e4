"""Erasure channels: which slots a link loses."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from udpnc.coding.arrays import Bits
from udpnc.errors import UsageError

_FORMS = "write bernoulli:P or gilbert-elliott:B,G or trace:FILE, such as bernoulli:0.05"


@dataclass(frozen=True)
class ErasureModel:
    """A Gilbert-Elliott link, which erases the slots that it spends in its bad state."""

    good_to_bad: float
    bad_to_good: float

    @classmethod
    def bernoulli(cls, loss: float) -> "ErasureModel":
        return cls(loss, 1 - loss)

    @classmethod
    def fitted(cls, erased: Bits) -> "ErasureModel":
        """The likeliest model for these slots."""
        before, after = erased[:-1], erased[1:]
        bad, good = np.count_nonzero(before), np.count_nonzero(~before)
        return cls(
            float(np.count_nonzero(after & ~before) / good if good else erased.all()),
            float(np.count_nonzero(before & ~after) / bad if bad else 1),
        )

    @property
    def loss(self) -> float:
        return self.good_to_bad / (self.good_to_bad + self.bad_to_good)

    @property
    def memory(self) -> float:
        return 1 - self.good_to_bad - self.bad_to_good


def parse_chance(text: str) -> float:
    number = text.strip().removesuffix("%")
    return float(number) / (100 if "%" in text else 1)


def parse_erasure(spec: str) -> ErasureModel:
    name, _, arguments = spec.strip().lower().partition(":")
    try:
        chances = [parse_chance(argument) for argument in arguments.split(",")]
    except ValueError:
        chances = []
    if name == "trace":
        raise UsageError(f"{spec!r} cannot be used here: a trace must be the only erasure model")
    if name == "bernoulli" and len(chances) == 2:
        raise UsageError(f"{spec!r} is ambiguous: a comma separates two numbers; write 0.05 or 5%")
    if len(chances) != {"bernoulli": 1, "gilbert-elliott": 2}.get(name):
        raise UsageError(f"{spec!r} is not an erasure model; {_FORMS}")
    if not all(0 <= chance <= 1 for chance in chances):
        raise UsageError(
            f"{spec!r} has a probability outside 0 to 1; write 5% as 0.05, or with its % sign"
        )
    model = ErasureModel.bernoulli(*chances) if name == "bernoulli" else ErasureModel(*chances)
    if model.bad_to_good == 0:
        remedy = "P below 1" if name == "bernoulli" else "G above 0"
        raise UsageError(f"{spec!r} never stops erasing; choose {remedy}")
    return model


class Emulator(Protocol):
    def draw(self, slot_count: int) -> Bits:
        """For each of the next slots, whether it is erased."""


class Replay:
    """Recorded losses, over and over. With a row for each receiver, it draws for them all."""

    def __init__(self, erased: Bits, first_slot: int = 0) -> None:
        self._erased = erased
        self._next_slot = first_slot

    def draw(self, slot_count: int) -> Bits:
        slots = np.arange(self._next_slot, self._next_slot + slot_count)
        self._next_slot = (self._next_slot + slot_count) % self._erased.shape[-1]
        return self._erased[..., slots % self._erased.shape[-1]]


class ErasureChannel:
    """One run of a model from its steady state. It does not matter how the draws are batched."""

    def __init__(self, model: ErasureModel, seed: int | None) -> None:
        self._model = model
        self._random = np.random.default_rng(seed)
        self._bad = self._random.random() < model.loss

    def draw(self, slot_count: int) -> Bits:
        draws = self._random.random(slot_count)
        turn_bad, stay_bad = self._model.good_to_bad, 1 - self._model.bad_to_good
        if abs(self._model.memory) < 1e-12:
            return draws < turn_bad
        erased = []
        bad = self._bad
        for draw in draws.tolist():
            bad = draw < (stay_bad if bad else turn_bad)
            erased.append(bad)
        self._bad = bad
        return np.array(erased, np.bool_)
