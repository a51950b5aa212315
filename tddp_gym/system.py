"""The plant, and what a model-free learner may know about it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import validation
from .errors import InvalidInputError
from .realisation import state_matrices
from .validation import Array

MAX_OBSERVATION_SIZE = 100_000
_STORED_IF_SET = ("units", "outputs_only", "n_phases", "input_window", "action_memory")


class _Record:
    """Equality and storage for a frozen dataclass that holds arrays."""

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def to_dict(self) -> dict[str, Any]:
        """The constructor's arguments as JSON values."""
        names = [field.name for field in fields(self)]  # type: ignore[arg-type]
        return {name: np.asarray(getattr(self, name)).tolist() for name in names}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(repr(self.to_dict()))


def _delays(name: str, value: Any) -> float | tuple[float, ...]:
    array = validation.finite_array(name, value)
    if array.ndim > 1 or array.size == 0:
        raise InvalidInputError.about(name, f"must be one delay or a list of delays, got shape {array.shape}.")
    if (array < 0).any():
        raise InvalidInputError.about(name, f"must not be negative: a delay looks back in time. Got {array}.")
    return tuple(array.tolist()) if array.ndim else float(array)


def _listed(delays: float | tuple[float, ...]) -> tuple[float, ...]:
    return delays if isinstance(delays, tuple) else (delays,)


def _input_matrices(B: ArrayLike | None, n: int, delays: float | tuple[float, ...]) -> Array:
    if B is None:
        raise InvalidInputError("B is missing. Without a state delay, write DelaySystem(A, B=B).")
    B = validation.finite_array("B", B)
    if isinstance(delays, float):
        return validation.matrix("B", B, (n, max(B.shape[1], 1) if B.ndim == 2 else 1))
    if not B.size or B.shape[:1] != (len(delays),) or B.ndim > 3 or (B.shape[1:2] or (1,)) != (n,):
        raise InvalidInputError(
            f"B must hold one matrix per input delay, shape ({len(delays)}, {n}, inputs), got {B.shape}."
        )
    return B.reshape(len(delays), n, -1)


@dataclass(frozen=True, eq=False, init=False)
class DelaySystem(_Record):
    """Describes the linear plant x'(t) = A x(t) + Σᵢ Adᵢ x(t − τᵢ) + Σⱼ Bⱼ u(t − input_delayⱼ).

    `delays`, `delay_matrices`, `input_delays` and `input_matrices` give its parts as lists, however many there are.

    Args:
        A: shape (n, n).
        Ad: shape (n, n), or a list of them for several delays. Without a state delay, leave it out.
        B: shape (n, m), or a list of them for several input delays.
        tau: the delay of each Ad.
        input_delay: the delay of each B.

    Example:
        >>> plant = DelaySystem([[0, 1], [-4, 0]], [[0, 0], [1, 0]], [[0], [1]], tau=0.7, input_delay=0.2)
        >>> plant.n_states, plant.delays, plant.input_delays
        (2, (0.7,), (0.2,))
    """

    A: Array
    Ad: Array
    B: Array
    tau: float | tuple[float, ...]
    input_delay: float | tuple[float, ...]

    def __init__(
        self,
        A: ArrayLike,
        Ad: ArrayLike | None = None,
        B: ArrayLike | None = None,
        tau: ArrayLike | None = None,
        input_delay: ArrayLike = 0.0,
    ) -> None:
        A = np.atleast_2d(validation.finite_array("A", A))
        n = len(A)
        if A.shape != (n, n):
            raise InvalidInputError(f"A must be a square matrix, got shape {A.shape}.")
        input_delays = _delays("input_delay", input_delay)
        B = _input_matrices(B, n, input_delays)
        if (Ad is None) != (tau is None):
            raise InvalidInputError("Ad and tau go together: give both for a state delay, or neither.")
        delays = _delays("The delay tau", 0.0 if tau is None else tau)
        Ad = validation.finite_array("Ad", np.zeros((n, n)) if Ad is None else Ad)
        if isinstance(delays, float):
            Ad = validation.matrix("Ad", Ad, (n, n))
        elif Ad.size == len(delays) * n * n and (n == 1 or Ad.shape[-2:] == (n, n)):
            Ad = Ad.reshape(-1, n, n)
        else:
            raise InvalidInputError(f"Ad must hold one matrix per delay, shape {(len(delays), n, n)}, got {Ad.shape}.")
        self._set(A=A, Ad=Ad, B=B, tau=delays, input_delay=input_delays)

    @classmethod
    def from_control(cls, sys: Any, input_delay: ArrayLike = 0.0) -> "DelaySystem":
        """The plant of a continuous-time model from python-control or SciPy, with one dead time or one an input.

        A state space keeps its states. The first states of a transfer function are its outputs.
        """
        A, B = state_matrices(sys)
        delays = _delays("input_delay", input_delay)
        if isinstance(delays, float):
            return cls(A, B=B, input_delay=delays)
        if len(delays) != B.shape[1]:
            raise InvalidInputError(f"input_delay must be one number, or one for each of the {B.shape[1]} inputs.")
        return cls(A, B=B * np.eye(len(delays))[:, None], input_delay=delays)

    @property
    def n_states(self) -> int:
        return len(self.A)

    @property
    def n_inputs(self) -> int:
        return self.B.shape[-1]

    @property
    def delays(self) -> tuple[float, ...]:
        return _listed(self.tau)

    @property
    def delay_matrices(self) -> Array:
        return self.Ad.reshape(-1, self.n_states, self.n_states)

    @property
    def input_delays(self) -> tuple[float, ...]:
        return _listed(self.input_delay)

    @property
    def input_matrices(self) -> Array:
        return self.B.reshape(-1, self.n_states, self.n_inputs)


@dataclass(frozen=True, eq=False, init=False)
class Units(_Record):
    """The physical size of one unit of each state, of the inputs and of the cost."""

    states: Array
    input: float
    cost: float

    def __init__(self, states: ArrayLike, input: float, cost: float) -> None:
        states = validation.finite_array("The states' units", states)
        if states.ndim != 1 or not (states > 0).all():
            raise InvalidInputError(f"The states' units must be one positive number each, got {states}.")
        self._set(
            states=states,
            input=validation.number("The input's unit", input, positive=True),
            cost=validation.number("The cost's unit", cost, positive=True),
        )


@dataclass(frozen=True, eq=False)
class Messages:
    """What an observation tells of the links. An age of `action_memory` + 1 steps stands for any greater one.

    - `age`: the steps since its window was read.
    - `sent`: the latest actions that the agent sent, as inputs (..., action_memory, m), oldest first.
    - `held`: the input (..., m) that the plant held during the step before the window was read.
    - `held_age`: how many steps before that step it had been sent.
    """

    age: np.ndarray
    sent: Array
    held_age: np.ndarray
    held: Array


@dataclass(frozen=True, eq=False, init=False)
class Task(_Record):
    """Describes an env to a learner: its sizes, its delays and its cost, but not its dynamics.

    An observation is x at t − window, …, t − dt, t, flattened, followed by the `inputs_in_flight` latest inputs,
    oldest first, and by any phase. Under lags, all that is the newest reading to have arrived, and the fields of
    `messages` follow.

    Args:
        n_states: the measured signals.
        n_inputs: the inputs.
        dt: the length of a step.
        window: rounded up to whole steps. The default is the longest delay.
        delay: a number, several, or None if unknown.
        Q, R: the weights in the cost x'Qx + u'Ru. Each is a matrix, its diagonal or a number.
        max_input: the input that the action 1 stands for.
        initial_gain: a stabilising K0, or None.
        input_delay: a number, or several.
        units: what its numbers stand for on a `tddp-rl` env; None where they are physical.
        outputs_only: whether x stands for measured outputs. The inputs of the whole window then follow them.
        n_phases: the entries that give a periodic plant's phase, as its cosine and sine.
        input_window: the time that the inputs in flight span, if that is longer than the input delay.
        action_memory: under lags, how many of the latest actions the observation holds.
        stamps: under lags, whether it also holds the ages of the messages and the held action.

    Example:
        >>> task = Task(n_states=2, n_inputs=1, dt=0.1, delay=0.3, Q=1, R=1, max_input=5)
        >>> task.split(np.zeros(task.observation_size))[0].shape
        (4, 2)
    """

    n_states: int
    n_inputs: int
    dt: float
    window: float
    delay: float | tuple[float, ...] | None
    Q: Array
    R: Array
    max_input: float
    initial_gain: Array | None
    input_delay: float | tuple[float, ...]
    units: Units | None
    outputs_only: bool
    n_phases: int
    input_window: float
    action_memory: int
    stamps: bool

    def __init__(
        self,
        *,
        n_states: int,
        n_inputs: int,
        dt: float,
        window: float | None = None,
        delay: ArrayLike | None,
        Q: ArrayLike,
        R: ArrayLike,
        max_input: float,
        initial_gain: ArrayLike | None = None,
        input_delay: ArrayLike = 0.0,
        units: Units | Mapping[str, Any] | None = None,
        outputs_only: bool = False,
        n_phases: int = 0,
        input_window: float = 0.0,
        action_memory: int = 0,
        stamps: bool = True,
    ) -> None:
        n, m = validation.count("n_states", n_states), validation.count("n_inputs", n_inputs)
        Q, R = validation.cost_weights(Q, R, n, m)
        self._set(
            n_states=n,
            n_inputs=m,
            dt=validation.number("dt", dt, positive=True),
            delay=None if delay is None else _delays("delay", delay),
            Q=Q,
            R=R,
            max_input=validation.number("max_input", max_input, positive=True),
            initial_gain=None if initial_gain is None else validation.matrix("initial_gain", initial_gain, (m, n)),
            input_delay=_delays("input_delay", input_delay),
            outputs_only=bool(outputs_only),
            n_phases=validation.count("n_phases", n_phases, 0),
            input_window=validation.number("input_window", input_window),
            action_memory=validation.count("action_memory", action_memory, 0),
            stamps=validation.flag("stamps", stamps) or not action_memory,
            units=Units(**units) if isinstance(units, Mapping) else units,
        )
        if self.units is not None and len(self.units.states) != n:
            raise InvalidInputError(f"units must have one entry for each of the {n} states, got {self.units.states}.")
        if window is None and delay is None:
            raise InvalidInputError("An unknown delay needs a `window`: give one longer than the delay can be.")
        window = max(self.delays) if window is None else validation.number("window", window)
        self._set(window=float(f"{validation.steps_covering(window, self.dt) * self.dt:.15g}"))
        if self.observation_size > MAX_OBSERVATION_SIZE:
            raise InvalidInputError(
                f"A window of {window:g} s at dt = {self.dt:g} makes an observation of "
                f"{self.observation_size:,} numbers; the limit is {MAX_OBSERVATION_SIZE:,}. "
                "Use a larger dt or a shorter window."
            )

    def to_dict(self) -> dict[str, Any]:
        stored = super().to_dict() | {"units": self.units and self.units.to_dict()}
        if self.stamps:
            del stored["stamps"]
        return {name: value for name, value in stored.items() if value or name not in _STORED_IF_SET}

    @property
    def delays(self) -> tuple[float, ...]:
        return () if self.delay is None else _listed(self.delay)

    @property
    def input_delays(self) -> tuple[float, ...]:
        return _listed(self.input_delay)

    @property
    def behaviour_gain(self) -> Array:
        """The initial gain, or zero if there is none."""
        return np.zeros((self.n_inputs, self.n_states)) if self.initial_gain is None else self.initial_gain

    @property
    def n_samples(self) -> int:
        """States in a window, the current one included."""
        return round(self.window / self.dt) + 1

    @property
    def inputs_in_flight(self) -> int:
        """Past inputs that have not finished reaching the plant; with `outputs_only`, those of the window."""
        span = self.window if self.outputs_only else max(*self.input_delays, self.input_window)
        return validation.steps_covering(span, self.dt)

    @property
    def window_size(self) -> int:
        """The entries of an observation that hold states and inputs."""
        return self.n_samples * self.n_states + self.inputs_in_flight * self.n_inputs

    @property
    def undelayed_size(self) -> int:
        """The entries of an observation without lags."""
        return self.window_size + self.n_phases

    @property
    def observation_size(self) -> int:
        if not self.action_memory:
            return self.undelayed_size
        return self.undelayed_size + self.action_memory * self.n_inputs + self.stamps * (2 + self.n_inputs)

    @property
    def has_modes(self) -> bool:
        """Whether the best linear gain changes with a phase or with the ages of messages."""
        return bool(self.n_phases or self.action_memory)

    @property
    def age_unit(self) -> int:
        """The steps that an age of 1 stands for in an observation."""
        return 1 if self.units is None else self.action_memory + 1

    def observation_weight(self) -> Array:
        """The matrix of x(t)'Q x(t) as a form in the window."""
        now = np.eye(self.n_states, self.window_size, (self.n_samples - 1) * self.n_states)
        return now.T @ self.Q @ now

    def window_covers(self, delays: Sequence[float]) -> bool:
        return max(delays, default=0.0) <= self.window * (1 + 1e-9)

    def require_window_covers(self, delays: Sequence[float]) -> None:
        if not self.window_covers(delays):
            raise InvalidInputError(
                f"The controller must look back {max(delays):g} s, but the window holds only "
                f"{self.window:g} s. Use a window at least as long as the delay."
            )

    def by_lag(self, taps: Array) -> Array:
        """Taps (m, window size) as the weights (lags, m, n + m) of [x; u] at k − lag."""
        n, (states, inputs) = self.n_states, (part.transpose(1, 0, 2)[::-1] for part in self.split(taps))
        weights = np.zeros((max(len(states), len(inputs) + 1), self.n_inputs, n + self.n_inputs))
        weights[: len(states), :, :n], weights[1 : len(inputs) + 1, :, n:] = states, inputs
        return weights

    def split(self, observation: Array) -> tuple[Array, Array]:
        """The states (..., n_samples, n) and inputs in flight (..., inputs_in_flight, m) of observations."""
        batch, cut = observation.shape[:-1], self.n_samples * self.n_states
        return (
            observation[..., :cut].reshape(*batch, self.n_samples, self.n_states),
            observation[..., cut : self.window_size].reshape(*batch, self.inputs_in_flight, self.n_inputs),
        )

    def turns(self, observation: Array) -> Array:
        """The phase of observations, as a share of the period from −½ to ½. It is zero where there is none."""
        if not self.n_phases:
            return np.zeros(observation.shape[:-1])
        return np.arctan2(observation[..., self.window_size + 1], observation[..., self.window_size]) / (2 * np.pi)

    def sent(self, observation: Array) -> Array:
        """The latest inputs (..., action_memory, m) that the agent sent, oldest first."""
        first = self.undelayed_size + self.stamps
        entries = observation[..., first : first + self.action_memory * self.n_inputs]
        return entries.reshape(*observation.shape[:-1], self.action_memory, self.n_inputs)

    def messages(self, observation: Array) -> Messages:
        """The part of observations that lags add. Without lags, it is zero."""
        if not self.stamps:
            raise InvalidInputError("With stamps=False the ages of the messages are hidden, and this needs them.")
        batch, m = observation.shape[:-1], self.n_inputs
        entries = observation[..., self.undelayed_size :] if self.action_memory else np.zeros((*batch, m + 2))
        age, held_age = (np.rint(self.age_unit * entries[..., index]).astype(int) for index in (0, -m - 1))
        return Messages(age, self.sent(observation), held_age, entries[..., -m:])
