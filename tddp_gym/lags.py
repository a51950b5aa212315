"""The lag of a link that carries a message a step, where messages can overtake each other or get lost.

The receiver keeps the newest message that has arrived. The next age of that message is the lesser of its age plus one
and a fresh draw of the lag. So where each message draws its own lag, the age is a Markov chain.
"""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from . import validation
from .errors import InvalidInputError
from .validation import Array

# An observation remembers the actions since its window at all but this share of the steps.
RARE = 1e-6
MAX_AGE = 1_000
# The lag that stands for a lost message.
LOST = 4 * MAX_AGE
# What `Lag.draws` remembers at the start of an episode.
FRESH = -1
_ROUNDING, _SINGLE_PRECISION = 1e-9, 1e-6


def newest_ages(age: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return the age of the newest message after each of the drawn `lags` (..., steps), from its `age` (..., 1)."""
    steps = np.arange(1, lags.shape[-1] + 1, dtype=lags.dtype)
    return steps + np.minimum(np.minimum.accumulate(lags - steps, axis=-1), age)


@dataclass(frozen=True)
class Lag:
    """Says how late the messages on a link arrive, in whole steps. Give it as `action_lag` or `sensor_lag`.

    Args:
        chances: of the lags 0, 1, 2, …, from which each message draws its own. What they leave of 1 is the chance that
            a message is lost.

    Example:
        >>> env = gym.make("tddp/StickBalancing-v0", action_lag=Lag.outages(2, begin=0.05, end=0.25))
        >>> round(env.unwrapped.lags.action.mean_age, 2)
        2.67
    """

    chances: tuple[float, ...] = (1.0,)
    # Whether each message's lag is independent of the others'. If not, `chances` holds in the long run.
    is_independent: ClassVar[bool] = True
    is_per_episode: ClassVar[bool] = False

    @staticmethod
    def fixed(lag: int) -> "Lag":
        """Every message takes `lag` steps."""
        return Lag((*[0.0] * _whole_steps(lag), 1.0))

    @staticmethod
    def outages(lag: int, begin: float, end: float) -> "Lag":
        """Messages take `lag` steps, and are lost in bursts (the Gilbert model).

        After a delivered message, the next is lost with the chance `begin`. After a lost one, the next arrives with the
        chance `end`. An episode begins as if the last message had been delivered.
        """
        begin, end = validation.number("begin", begin), validation.number("end", end, positive=True)
        if max(begin, end) > 1:
            raise InvalidInputError(f"begin and end are chances, so at most 1; got {begin:g} and {end:g}.")
        return _Outages((*[0.0] * _whole_steps(lag), end / (begin + end)), begin, end)

    @staticmethod
    def per_episode(chances: ArrayLike) -> "Lag":
        """Each reset draws a lag with the `chances` of 0, 1, 2, … steps, and it stays for the episode."""
        checked = _checked_chances(chances)
        if sum(checked) < 1 - _SINGLE_PRECISION:
            raise InvalidInputError(f"The chances of an episode's lag must add up to 1, got {sum(checked):g}.")
        return _PerEpisode(checked)

    @staticmethod
    def trace(lags: Sequence[int | None]) -> "Lag":
        """Measured `lags` are replayed in a circle, from a random place at each reset. None or NaN is a loss."""
        if not np.iterable(lags):
            raise InvalidInputError(f"A trace must be a list of lags, got {lags!r:.80}.")
        steps = np.array([LOST if lag is None or lag != lag else _whole_steps(lag) for lag in lags], dtype=int)
        if not (steps < LOST).any():
            raise InvalidInputError("A trace needs at least one message that arrives.")
        return _Trace(tuple((np.bincount(steps[steps < LOST]) / len(steps)).tolist()), tuple(steps.tolist()))

    @staticmethod
    def parse(name: str, value: Any) -> "Lag":
        """Read the keyword `name`: a whole number of steps, chances, a range of lags, a `Lag`, or its JSON form."""
        try:
            lag = _parsed(value.to_json() if isinstance(value, Lag) else value)
        except InvalidInputError as error:
            raise InvalidInputError.about(name, f"is no lag. {error}") from None
        if lag.oldest() > MAX_AGE:
            raise InvalidInputError.about(
                name, f"is so long, or loses so many messages, that the newest can be over {MAX_AGE:,} steps old."
            )
        return lag

    def to_json(self) -> Any:
        """Return the form in which a spec stores the lag."""
        return np.asarray(self.chances).tolist()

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
        """Return the same chances without the longest lags that have none."""
        return Lag(tuple(np.trim_zeros(self.chances, "b")))

    def older_than(self, age: int) -> float:
        """Return the share of the steps at which the newest message is older than `age`, in the long run."""
        return float(self._later[: age + 1].prod() * self.loss ** max(age - self.longest, 0))

    def oldest(self, rare: float = RARE) -> int:
        """Return the longest lag, or under losses the age that only the share `rare` of the steps exceed."""
        ages = range(self.longest, LOST)
        return self.longest + bisect_left(ages, True, key=lambda age: self.older_than(age) <= rare * (1 + _ROUNDING))

    @property
    def mean_age(self) -> float:
        """The age of the newest message, on average."""
        return sum(map(self.older_than, range(self.oldest())))

    @property
    def arrival_factors(self) -> Array:
        """What multiplies the `chances` after each age that matters. The last age stands for all older ones too."""
        return np.ones(len(self.chances))

    def age_transitions(self, oldest: int = 0) -> tuple[Array, Array]:
        """Row i has the chances of the next age after the age i: with a newer message, and without one.

        The ages reach at least to `oldest`.
        """
        factors = np.pad(self.arrival_factors, (0, max(oldest + 1 - len(self.arrival_factors), 0)), "edge")
        ages = np.arange(len(factors))
        arriving = np.tril(np.outer(factors, np.pad(self.chances, (0, len(ages)))[ages]))
        waiting, left = np.zeros_like(arriving), 1 - arriving.sum(1)
        waiting[ages, np.minimum(ages + 1, ages[-1])] = np.where(left > _ROUNDING, left, 0.0)
        return arriving, waiting

    def markov_chain(self, oldest: int) -> tuple[Array, Array, np.ndarray]:
        """Return the chances of the link's states before an episode, their transitions, and each one's age.

        Older ages count as `oldest`.
        """
        transitions = np.add(*self.age_transitions(oldest))
        return np.eye(len(transitions))[0], transitions, np.minimum(np.arange(len(transitions)), oldest)

    def draws(self, uniform: Array, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn uniform numbers (episodes, steps) into lags. `memory` (episodes, 1) is passed from call to call."""
        lags = (self._later[:, None, None] > uniform).sum(0, dtype=np.int16)
        return np.where(lags > self.longest, np.int16(LOST), lags), memory


@dataclass(frozen=True)
class _Outages(Lag):
    begin: float = 0.0
    end: float = 1.0
    is_independent = False

    def to_json(self) -> Any:
        return {"outages": self.longest, "begin": self.begin, "end": self.end}

    def trimmed(self) -> Lag:
        return self

    @property
    def arrival_factors(self) -> Array:
        return np.append(np.full(len(self.chances), 1 - self.begin), self.end) / self.chances[-1]

    def older_than(self, age: int) -> float:
        return 1.0 if age < self.longest else self.loss * (1 - self.end) ** (age - self.longest)

    def draws(self, uniform: Array, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The memory is 1 if the last message was lost. Until the first is due, it counts down from `FRESH`."""
        steps, waited = np.arange(uniform.shape[1]), np.where(memory < 0, FRESH - memory, self.longest)
        uniform = np.where(waited + steps < self.longest, 1.0, uniform)
        # Whether each message is lost, if the one `span` steps before it was delivered, and if it was lost.
        lost, span = np.stack([uniform < self.begin, uniform < 1 - self.end]), 1
        while span < uniform.shape[1]:
            lost[..., span:] = np.where(lost[..., :-span], lost[1, :, span:], lost[0, :, span:])
            span *= 2
        lost = np.where(memory == 1, lost[1], lost[0])
        waited = waited + len(steps)
        return np.where(lost, LOST, self.longest), np.where(waited < self.longest, FRESH - waited, lost[:, -1:])


@dataclass(frozen=True)
class _PerEpisode(Lag):
    is_independent, is_per_episode = False, True

    def to_json(self) -> Any:
        return {"per_episode": list(self.chances)}

    def older_than(self, age: int) -> float:
        return float(sum(self.chances[age + 1 :]))

    def markov_chain(self, oldest: int) -> tuple[Array, Array, np.ndarray]:
        lags = np.flatnonzero(self.chances)
        return np.take(self.chances, lags), np.eye(len(lags)), lags

    def draws(self, uniform: Array, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The memory is the episode's lag."""
        drawn = np.minimum(super().draws(uniform[:, :1], memory)[0], self.longest)
        lag = np.where(memory == FRESH, drawn, memory)
        return np.broadcast_to(lag, uniform.shape), lag


@dataclass(frozen=True)
class _Trace(Lag):
    lags: tuple[int, ...] = ()
    is_independent = False

    def to_json(self) -> Any:
        return {"trace": [None if lag == LOST else lag for lag in self.lags]}

    @cached_property
    def _lags(self) -> np.ndarray:
        """The lag of the newest message that arrives at each place. `lags` count from where a message is sent."""
        sent, arriving = np.array(self.lags), np.full(len(self.lags), LOST)
        np.minimum.at(arriving, (np.arange(len(sent)) + sent) % len(sent), sent)
        return arriving

    @cached_property
    def _ages(self) -> np.ndarray:
        """The ages during one round of the trace, once its start is forgotten."""
        rounds = 2 + self.longest // len(self.lags)
        return newest_ages(np.array([LOST]), np.tile(self._lags, rounds))[-len(self.lags) :]

    def older_than(self, age: int) -> float:
        return float(np.mean(self._ages > age))

    def markov_chain(self, oldest: int) -> tuple[Array, Array, np.ndarray]:
        count = len(self.lags)
        return np.full(count, 1 / count), np.roll(np.eye(count), 1, axis=1), np.minimum(self._ages, oldest)

    def draws(self, uniform: Array, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The memory is the next place in the trace."""
        first = np.where(memory == FRESH, (uniform[:, :1] * len(self.lags)).astype(int), memory)
        places = (first + np.arange(uniform.shape[1] + 1)) % len(self.lags)
        return validation.look_up(self._lags, places[:, :-1]), places[:, -1:]


def _whole_steps(lag: Any) -> int:
    if not (isinstance(lag, Real) and 0 <= float(lag) <= MAX_AGE and float(lag).is_integer()):
        raise InvalidInputError(f"A lag must be a whole number of steps from 0 to {MAX_AGE:,}, got {lag!r:.80}.")
    return int(float(lag))


def _checked_chances(value: Any) -> tuple[float, ...]:
    chances = validation.finite_array("Chances", value)
    if chances.ndim != 1 or (chances < 0).any() or not 0 < chances.sum() <= 1 + _SINGLE_PRECISION:
        raise InvalidInputError(
            "The chances of the lags 0, 1, 2, … must be a list, with none negative and a sum above 0 and at most 1; "
            f"got {value!r:.80}."
        )
    return tuple(chances.tolist() if chances.sum() <= 1 + _ROUNDING else (chances / chances.sum()).tolist())


def _parsed(value: Any) -> Lag:
    match value:
        case {"outages": lag, "begin": begin, "end": end} if len(value) == 3:
            return Lag.outages(lag, begin, end)
        case {"per_episode": chances} if len(value) == 1:
            return Lag.per_episode(chances)
        case {"trace": lags} if len(value) == 1:
            return Lag.trace(lags)
        case Mapping():
            raise InvalidInputError(f"A dict needs 'outages', 'begin' and 'end', 'per_episode', or 'trace': {value}.")
        case range() if value:
            return Lag(tuple((np.bincount([_whole_steps(lag) for lag in value]) / len(value)).tolist()))
    if validation.finite_array("It", value).ndim:
        return Lag(_checked_chances(value))
    return Lag.fixed(np.asarray(value, dtype=float).item())


@dataclass(frozen=True)
class Lags:
    """The lags of the link from the agent to the plant, and of the link back."""

    action: Lag = Lag()
    sensor: Lag = Lag()

    @classmethod
    def parse(cls, action_lag: Any, sensor_lag: Any) -> "Lags":
        return cls(Lag.parse("action_lag", action_lag), Lag.parse("sensor_lag", sensor_lag))

    @property
    def are_fixed(self) -> bool:
        return self.action.is_fixed and self.sensor.is_fixed

    @property
    def are_per_episode(self) -> bool:
        """Whether an episode draws some lag for itself."""
        return any(lag.is_per_episode and not lag.is_fixed for lag in (self.action, self.sensor))

    @property
    def replay_a_trace(self) -> bool:
        return any(isinstance(lag, _Trace) and not lag.is_fixed for lag in (self.action, self.sensor))

    @property
    def are_steady(self) -> bool:
        """Whether both lags stay as they are within an episode."""
        return all(lag.is_per_episode or lag.is_fixed for lag in (self.action, self.sensor))

    @property
    def least_memory(self) -> int:
        """The number of sent actions that an observation must hold when no reading is lost."""
        return max(self.action.longest + self.sensor.longest, 1)

    @property
    def memory(self) -> int:
        """The number of sent actions that an observation holds by default."""
        return 0 if self == Lags() else max(self.action.longest + self.sensor.oldest(), 1)

    def checked_memory(self, action_memory: int | None) -> int:
        """Return the number of sent actions that an observation holds, given the keyword `action_memory`."""
        if action_memory is None:
            return self.memory
        return validation.count("action_memory", action_memory, self.least_memory if self.memory else 0)
