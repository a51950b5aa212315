"""The lag of a link that carries a message a step, where messages can overtake each other or get lost.

The receiver keeps the newest message that has arrived. Its age is a Markov chain: the next age is the lesser of the
age plus one and a fresh draw of the lag. So the chances of the lags are also those of the chain's steps.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from . import validation
from .errors import InvalidInputError
from .validation import Array

# An observation remembers the actions since its window at all but this share of the steps.
RARE = 1e-6
MAX_AGE = 1_000
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Lag:
    """The `chances` of the lags 0, 1, 2, … steps. What they leave of 1 is the chance that a message is lost."""

    chances: tuple[float, ...] = (1.0,)

    @classmethod
    def parse(cls, name: str, value: Any) -> "Lag":
        """From a whole number of steps, or from the chances."""
        chances = validation.finite_array(name, value)
        if not chances.ndim:
            if not (chances.item().is_integer() and 0 <= chances <= MAX_AGE):
                raise InvalidInputError.about(
                    name, f"must be a whole number of steps up to {MAX_AGE:,}, or a list of chances; got {value!r}."
                )
            return cls((*[0.0] * int(chances), 1.0))
        if chances.ndim > 1 or (chances < 0).any() or not 0 < chances.sum() <= 1 + _ROUNDING:
            raise InvalidInputError.about(
                name,
                "must list the chances of the lags 0, 1, 2, …, none negative and with a sum above 0 and at most 1; "
                f"got {value!r:.80}.",
            )
        lag = cls(tuple(chances.tolist()))
        if lag.oldest() > MAX_AGE:
            raise InvalidInputError.about(
                name, f"is so long, or loses so many messages, that the newest can be over {MAX_AGE:,} steps old."
            )
        return lag

    @property
    def longest(self) -> int:
        return len(self.chances) - 1

    @property
    def loss(self) -> float:
        return float(self._later[-1])

    @property
    def is_fixed(self) -> bool:
        return max(self.chances) > 1 - _ROUNDING

    @cached_property
    def _later(self) -> Array:
        """The chance that a message takes longer than each lag."""
        later = 1 - np.cumsum(self.chances)
        return np.where(later > _ROUNDING, later, 0.0)

    def trimmed(self) -> "Lag":
        """Without the longest lags that have no chance."""
        return Lag(tuple(np.trim_zeros(self.chances, "b")))

    def older_than(self, age: int) -> float:
        """The share of the steps at which the newest message is older, in the long run."""
        return float(self._later[: age + 1].prod() * self.loss ** max(age - self.longest, 0))

    def oldest(self, rare: float = RARE) -> int:
        """The longest lag, or under losses the age that only the share `rare` of the steps exceed."""
        if (share := self.older_than(self.longest)) <= rare:
            return self.longest
        return self.longest + validation.steps_covering(np.log(share / rare), -np.log(self.loss))

    @property
    def mean_age(self) -> float:
        return sum(map(self.older_than, range(self.oldest())))

    def age_transitions(self) -> tuple[Array, Array]:
        """Row i has the chances of the next age after the age i: with a newer message, and without one.

        The last age stands for all older ones too.
        """
        ages = np.arange(len(self.chances))
        waiting = np.zeros((len(ages), len(ages)))
        waiting[ages, np.minimum(ages + 1, self.longest)] = self._later
        return np.tril(np.tile(self.chances, (len(ages), 1))), waiting

    def draws(self, uniform: Array, lost: int) -> np.ndarray:
        """Lags from uniform numbers in [0, 1), with `lost` for a message that is."""
        lags = np.add.reduce(np.greater.outer(self._later, uniform), dtype=np.int16)
        return np.where(lags > self.longest, np.int16(lost), lags)


@dataclass(frozen=True)
class Lags:
    """Those of the link from the agent to the plant, and of the link back."""

    action: Lag = Lag()
    sensor: Lag = Lag()

    @property
    def least_memory(self) -> int:
        """The sent actions that an observation must hold when no reading is lost."""
        return max(self.action.longest + self.sensor.longest, 1)

    @property
    def memory(self) -> int:
        """Those that it holds by default."""
        return 0 if self == Lags() else max(self.action.longest + self.sensor.oldest(), 1)
