"""A plant's step, the observation under lags and an episode's end, as functions that change nothing.

Each takes one episode or a batch. A plant's arrays have the batch on their last axis, and observations on their first.
The step of a link is `lags.newest_ages`. JAX runs these same functions; see `jax.traced`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..units import Scaling
from ..validation import Array

STATE_LIMIT = 1e12
MOST_SWEEPS = 30
FORCING_TOLERANCE = 1e-9

Forcing: TypeAlias = Callable[[Array], Array]
"""The f of `Channels`: from the signals (signals × times, batch) to its values (components × times, batch)."""
Check: TypeAlias = Callable[[Array, Array, Array], Array]
"""From the signals without f, and the last two values that the iteration found, to those that the step takes."""


class StepMatrices(NamedTuple):
    """A step of a plant, as `StepMap` explains it. Where the copies of a batch differ, they lie on a first axis."""

    result: Array
    """From the operands and the forcing: the step's record, and then a vector whose squared length is its cost."""
    reading: Array
    """The signals, from the operands."""
    feedback: Array
    """What the forcing adds to the signals."""
    record_size: int
    sweeps: int
    """How often the forcing must be applied again to the signals that it has changed, at the worst."""


def _product(matrix: Array, columns: Array) -> Array:
    return matrix.dot(columns) if matrix.ndim == 2 else (matrix @ columns.T[..., None])[..., 0].T


def has_settled(previous: Array, values: Array) -> np.ndarray:
    """Tell for each episode whether two successive values of a forcing agree."""
    return np.abs(values - previous).max(0) <= FORCING_TOLERANCE * np.abs(values).max(0)


def swept(feedback: Array, unforced: Array, forcing: Forcing, values: Array) -> Array:
    """Return the forcing of the signals that these `values` of it cause."""
    signals = _product(feedback, values)
    signals += unforced
    return forcing(signals)


def solve_forcing(matrices: StepMatrices, operands: Array, forcing: Forcing, check: Check | None) -> Array:
    """Find the forcing that agrees with the signals that it causes, by fixed-point iteration."""
    unforced, feedback, sweeps = _product(matrices.reading, operands), matrices.feedback, matrices.sweeps
    previous = values = forcing(unforced)
    for _ in range(sweeps):
        previous, values = values, swept(feedback, unforced, forcing, values)
        if sweeps == MOST_SWEEPS and has_settled(previous, values).all():
            break
    return values if check is None else check(unforced, previous, values)


def plant_step(
    matrices: StepMatrices, operands: Array, forcing: Forcing | None = None, check: Check | None = None
) -> tuple[Array, Any]:
    """Return a step's record, which begins with the new state, and its cost."""
    if forcing is not None:
        values = solve_forcing(matrices, operands if operands.ndim == 2 else operands[:, None], forcing, check)
        operands = np.concatenate([operands, values if operands.ndim == 2 else values[:, 0]])
    result = _product(matrices.result, operands)
    root = result[matrices.record_size :]
    return result[: matrices.record_size], root.dot(root) if root.ndim == 1 else np.vecdot(root.T, root.T)


def has_diverged(states: Array) -> Any:
    return ~(np.abs(states).max(0) < STATE_LIMIT)


def lagged_observation(
    reading: Array, age: Array, sent: Array, held_age: Array, held: Array, stamps: bool, dtype: Any = None
) -> Array:
    """Join the newest reading to what the agent knows of the links; see `Messages`."""
    return np.concatenate((reading, age, sent, held_age, held) if stamps else (reading, sent), -1, dtype=dtype)


class Layout(NamedTuple):
    """Where `lagged_observation` puts its parts. An age of 1 there stands for `age_unit` steps."""

    reading_size: int
    action_size: int
    memory: int
    stamps: bool
    age_unit: int = 1

    @property
    def size(self) -> int:
        return self.sent_columns.stop + self.stamps * (1 + self.action_size)

    @property
    def sent_columns(self) -> slice:
        first = self.reading_size + self.stamps
        return slice(first, first + self.memory * self.action_size)

    @property
    def age_columns(self) -> list[int]:
        return [self.reading_size, self.sent_columns.stop] if self.stamps else []


@dataclass(frozen=True, eq=False)
class Objective:
    """How an id shows a plant, what it pays for a step, and when its episodes end.

    Attributes:
        steps: an episode is truncated after so many.
        input_limit: the physical input of the action 1.
        scaling: that of the observations, or None. An episode terminates when an observation reaches its bound.
        cost_unit: the physical cost of the reward −1.
        quadratic_up_to: where episodes can terminate, the physical cost beyond which it grows as a logarithm.
        failure_cost: the least that a terminated episode pays for each step that it leaves, before the logarithm.
    """

    steps: int
    input_limit: float
    scaling: Scaling | None = None
    cost_unit: float = 1.0
    quadratic_up_to: float | None = None
    failure_cost: float = 0.0


def outcome(objective: Objective, costs: Any, observations: Array, steps: Any, diverged: Any) -> tuple[Any, Any, Any]:
    """Return the reward, termination and truncation of the step number `steps`, from its physical results."""
    truncated, scaling, knee = diverged | (steps >= objective.steps), objective.scaling, objective.quadratic_up_to
    if scaling is None or knee is None:
        return costs / -objective.cost_unit, diverged & False, truncated
    terminated = np.abs(observations / scaling.divisors).max(-1) >= scaling.bound
    steps_left = np.maximum(objective.steps - steps, 0)
    tail = 1 + np.log(np.maximum(costs / knee, 1.0))
    charge = np.maximum(tail, 1 + np.log(np.maximum(objective.failure_cost / knee, 1.0))) * (1 + steps_left)
    softened = knee * np.where(terminated, charge, np.minimum(costs / knee, tail))
    return softened / -objective.cost_unit, terminated, truncated
