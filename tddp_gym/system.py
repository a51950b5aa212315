"""The plant, and what a model-free learner may know about it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import validation
from .errors import InvalidInputError
from .validation import Array

MAX_OBSERVATION_SIZE = 100_000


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
        raise InvalidInputError(f"{name} must be one delay or a list of delays, got shape {array.shape}.")
    if (array < 0).any():
        raise InvalidInputError(f"{name} must not be negative: a delay looks back in time. Got {array}.")
    return tuple(array.tolist()) if array.ndim else float(array)


@dataclass(frozen=True, eq=False, init=False)
class DelaySystem(_Record):
    """The plant x'(t) = A x(t) + Σᵢ Adᵢ x(t − τᵢ) + B u(t − input_delay).

    For one state delay `Ad` is a matrix and `tau` a number; for several, both are lists.
    `delays` and `delay_matrices` are always lists.
    """

    A: Array
    Ad: Array
    B: Array
    tau: float | tuple[float, ...]
    input_delay: float

    def __init__(self, A: ArrayLike, Ad: ArrayLike, B: ArrayLike, tau: ArrayLike, input_delay: float = 0.0) -> None:
        A = np.atleast_2d(validation.finite_array("A", A))
        n = len(A)
        if A.shape != (n, n):
            raise InvalidInputError(f"A must be a square matrix, got shape {A.shape}.")
        B = validation.finite_array("B", B)
        B = validation.matrix("B", B, (n, max(B.shape[1], 1) if B.ndim == 2 else 1))
        delays = _delays("The delay tau", tau)
        Ad = validation.finite_array("Ad", Ad)
        if isinstance(delays, float):
            Ad = validation.matrix("Ad", Ad, (n, n))
        elif Ad.size == len(delays) * n * n and (n == 1 or Ad.shape[-2:] == (n, n)):
            Ad = Ad.reshape(-1, n, n)
        else:
            raise InvalidInputError(f"Ad must hold one matrix per delay, shape {(len(delays), n, n)}, got {Ad.shape}.")
        self._set(A=A, Ad=Ad, B=B, tau=delays, input_delay=validation.number("input_delay", input_delay))

    @property
    def n_states(self) -> int:
        return len(self.A)

    @property
    def n_inputs(self) -> int:
        return self.B.shape[1]

    @property
    def delays(self) -> tuple[float, ...]:
        return self.tau if isinstance(self.tau, tuple) else (self.tau,)

    @property
    def delay_matrices(self) -> Array:
        return self.Ad.reshape(-1, self.n_states, self.n_states)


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


@dataclass(frozen=True, eq=False, init=False)
class Task(_Record):
    """All that a model-free learner may read.

    An observation is x at t − window, …, t − dt, t, flattened, followed by the `inputs_in_flight`
    latest inputs, oldest first. `window` is rounded up to whole steps and defaults to the longest delay.
    `delay` is a number, a tuple for several delays, or None if unknown.
    `units` says what its numbers stand for on a `tddp-rl` env, and is None where they are physical.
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
    input_delay: float
    units: Units | None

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
        input_delay: float = 0.0,
        units: Units | Mapping[str, Any] | None = None,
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
            input_delay=validation.number("input_delay", input_delay),
            units=Units(**units) if isinstance(units, Mapping) else units,
        )
        if self.units is not None and len(self.units.states) != n:
            raise InvalidInputError(f"units must have one entry for each of the {n} states, got {self.units.states}.")
        if window is None and delay is None:
            raise InvalidInputError("An unknown delay needs a window: give one longer than the delay can be.")
        window = max(self.delays) if window is None else validation.number("window", window)
        self._set(window=float(f"{validation.steps_covering(window, self.dt) * self.dt:.15g}"))
        if self.observation_size > MAX_OBSERVATION_SIZE:
            raise InvalidInputError(
                f"A window of {window:g} s at dt = {self.dt:g} makes an observation of "
                f"{self.observation_size:,} numbers; the limit is {MAX_OBSERVATION_SIZE:,}. "
                "Use a larger dt or a shorter window."
            )

    def to_dict(self) -> dict[str, Any]:
        stored = super().to_dict()
        del stored["units"]
        return stored if self.units is None else {**stored, "units": self.units.to_dict()}

    @property
    def delays(self) -> tuple[float, ...]:
        if self.delay is None:
            return ()
        return self.delay if isinstance(self.delay, tuple) else (self.delay,)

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
        """Past inputs that have not finished reaching the plant."""
        return validation.steps_covering(self.input_delay, self.dt)

    @property
    def observation_size(self) -> int:
        return self.n_samples * self.n_states + self.inputs_in_flight * self.n_inputs

    def observation_weight(self) -> Array:
        """The matrix of x(t)'Q x(t) as a form in the observation."""
        now = np.eye(self.n_states, self.observation_size, (self.n_samples - 1) * self.n_states)
        return now.T @ self.Q @ now

    def window_covers(self, delays: Sequence[float]) -> bool:
        return max(delays, default=0.0) <= self.window * (1 + 1e-9)

    def require_window_covers(self, delays: Sequence[float]) -> None:
        if not self.window_covers(delays):
            raise InvalidInputError(
                f"The controller must look back {max(delays):g} s, but the window holds only "
                f"{self.window:g} s. Use a window at least as long as the delay."
            )

    def split(self, observation: Array) -> tuple[Array, Array]:
        """The states (..., n_samples, n) and inputs in flight (..., inputs_in_flight, m) of observations."""
        batch, cut = observation.shape[:-1], self.n_samples * self.n_states
        return (
            observation[..., :cut].reshape(*batch, self.n_samples, self.n_states),
            observation[..., cut:].reshape(*batch, self.inputs_in_flight, self.n_inputs),
        )
