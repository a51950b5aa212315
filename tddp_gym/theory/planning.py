"""The best sequence of one limited input on a nonlinear sampled plant, by iterative LQR (Li and Todorov 2004)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..validation import Array

_MOST_ITERATIONS = 40
_STEP_SIZES = np.array([1.0, 0.4, 0.1, 0.02])
_SETTLED = 1e-5
_CHUNK = 256


class Model(Protocol):
    """A step costs z⁺'Q z⁺ + R u², and |u| ≤ limit. States have shape (batch, size) and inputs (batch,)."""

    @property
    def Q(self) -> Array: ...

    @property
    def R(self) -> float: ...

    @property
    def limit(self) -> float: ...

    def step(self, states: Array, inputs: Array) -> Array: ...

    def jacobian(self, states: Array, inputs: Array) -> Array:
        """Of the next state in [z; u], shape (batch, size, size + 1)."""


def run(model: Model, starts: Array, policy: Callable[[int, Array], Array], steps: int) -> tuple[Array, Array, Array]:
    """The states (steps, batch, size), the inputs and the costs under `policy(step, states)`."""
    states, inputs = np.empty((steps + 1, *starts.shape)), np.empty((steps, len(starts)))
    states[0] = starts
    for k in range(steps):
        inputs[k] = np.minimum(np.maximum(policy(k, states[k]), -model.limit), model.limit)
        states[k + 1] = model.step(states[k], inputs[k])
    costs = np.vecdot(states[1:] @ model.Q, states[1:]).sum(0) + model.R * (inputs**2).sum(0)
    return states[:-1], inputs, costs


def _backward(model: Model, states: Array, inputs: Array) -> tuple[Array, Array]:
    """The changes of the inputs that the linearised plant calls for, and the gains about them."""
    changes, gains = np.empty_like(inputs), np.empty_like(states)
    P, p = np.zeros((*states.shape[1:], states.shape[2])), np.zeros(states.shape[1:])
    following = model.step(states[-1], inputs[-1])
    for k in reversed(range(len(inputs))):
        F = model.jacobian(states[k], inputs[k])
        H, h = F.mT @ (P + model.Q) @ F, ((p + following @ model.Q)[:, None] @ F)[:, 0]
        curvature, cross = H[:, -1, -1] + model.R, H[:, -1, :-1]
        wanted = inputs[k] - (h[:, -1] + model.R * inputs[k]) / curvature
        changes[k] = np.clip(wanted, -model.limit, model.limit) - inputs[k]
        gains[k] = cross * ((np.abs(wanted) < model.limit) / curvature)[:, None]
        P, p = H[:, :-1, :-1] - cross[:, :, None] * gains[k][:, None], h[:, :-1] + cross * changes[k][:, None]
        following = states[k]
    return changes, gains


def _line_search(model: Model, states: Array, inputs: Array) -> tuple[Array, Array, Array]:
    count, (changes, gains) = inputs.shape[1], _backward(model, states, inputs)
    tried = inputs[:, None] + _STEP_SIZES[:, None] * changes[:, None]

    def policy(k: int, now: Array) -> Array:
        return (tried[k] - np.vecdot(gains[k], now.reshape(-1, *states.shape[1:]) - states[k])).ravel()

    states, inputs, costs = run(model, np.tile(states[0], (len(_STEP_SIZES), 1)), policy, len(inputs))
    best = costs.reshape(-1, count).argmin(0) * count + np.arange(count)
    return states[:, best], inputs[:, best], costs[best]


def improve(model: Model, states: Array, inputs: Array, costs: Array) -> tuple[Array, Array, Array]:
    """Each of the results of `run`, taken to the nearest local optimum."""
    states, inputs, costs, active = states.copy(), inputs.copy(), costs.copy(), np.arange(len(costs))
    for _ in range(_MOST_ITERATIONS):
        new_states, new_inputs, new_costs = _line_search(model, states[:, active], inputs[:, active])
        saving = costs[active] - new_costs
        better, kept = saving > 0, active[saving > 0]
        states[:, kept], inputs[:, kept], costs[kept] = new_states[:, better], new_inputs[:, better], new_costs[better]
        if not len(active := active[saving > _SETTLED * new_costs]):
            break
    return states, inputs, costs


@dataclass(eq=False)
class Planner:
    """A policy that follows a plan for each row, and plans anew for a row that is not where its plan says.

    `guess` gives what `run` does, with one or more runs for each start in a row. `tolerance` is the largest
    deviation of a state that feedback about the plan is left to correct.
    """

    model: Model
    guess: Callable[[Array], tuple[Array, Array, Array]]
    tolerance: float

    def __post_init__(self) -> None:
        self._states = self._inputs = self._gains = np.zeros((0, 0))
        self._step = np.zeros(0, dtype=int)

    def plan(self, starts: Array) -> tuple[Array, Array, Array]:
        """The best states and inputs from each start, and the gains about them."""
        states, inputs, costs = improve(self.model, *self.guess(starts))
        by_start = costs.reshape(len(starts), -1)
        best = by_start.argmin(1) + by_start.shape[1] * np.arange(len(starts))
        return states[:, best], inputs[:, best], _backward(self.model, states[:, best], inputs[:, best])[1]

    def __call__(self, now: Array) -> Array:
        rows = np.arange(len(now))
        if len(now) != len(self._step):
            parts = [self.plan(part) for part in np.array_split(now, len(now) // _CHUNK + 1)]
            self._states, self._inputs, self._gains = (np.concatenate(part, 1) for part in zip(*parts, strict=True))
            self._step = np.zeros_like(rows)
        expected = self._states[self._step % len(self._states), rows]
        lost = (self._step == len(self._states)) | (np.abs(now - expected).max(1) > self.tolerance)
        if lost.any():
            self._states[:, lost], self._inputs[:, lost], self._gains[:, lost] = self.plan(now[lost])
            self._step[lost] = 0
        at, self._step = (self._step, rows), self._step + 1
        return self._inputs[at] - np.vecdot(self._gains[at], now - self._states[at])
