"""The best sequence of limited inputs on a nonlinear sampled plant, by iterative LQR (Li and Todorov 2004)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..validation import Array

_MOST_ITERATIONS = 40
_STEP_SIZES = np.array([1.0, 0.4, 0.1, 0.02])
_SETTLED = 1e-5
_CHUNK = 256
# The damping's factors after an iteration that saves and after one that does not, and the most that it may grow.
_EASE, _STIFFEN, _STIFFEST = 1 / 1.6, 4.0, 16.0


def derivative(function: Callable[[Array], Array], points: Array) -> Array:
    """Differentiate an analytic function of each entry by a complex step, which is exact."""
    return 1e20 * function(points + 1e-20j).imag


class Model(Protocol):
    """A step costs z⁺'Q z⁺ + u'Ru, and no input exceeds `limit`. States are (batch, size), and inputs (batch, m).

    What remains after the last step costs z'`final` z.
    """

    @property
    def Q(self) -> Array: ...

    @property
    def R(self) -> Array: ...

    @property
    def final(self) -> Array: ...

    @property
    def limit(self) -> float: ...

    def step(self, states: Array, inputs: Array) -> Array: ...

    def jacobian(self, states: Array, inputs: Array) -> Array:
        """Of the next state in [z; u], shape (batch, size, size + m)."""


class Runs(NamedTuple):
    """The `states` (steps, batch, size) at which the `inputs` (steps, batch, m) are given, and the `costs`."""

    states: Array
    inputs: Array
    costs: Array

    def rows(self, chosen: np.ndarray) -> "Runs":
        return Runs(self.states[:, chosen], self.inputs[:, chosen], self.costs[chosen])

    def put(self, chosen: np.ndarray, others: "Runs") -> None:
        self.states[:, chosen], self.inputs[:, chosen], self.costs[chosen] = others

    def best(self, count: int) -> "Runs":
        """Of each of `count` groups of neighbouring rows."""
        by_group = np.nan_to_num(self.costs, nan=np.inf).reshape(count, -1)
        return self.rows(by_group.argmin(1) + by_group.shape[1] * np.arange(count))


def run(model: Model, starts: Array, policy: Callable[[int, Array], Array], steps: int) -> Runs:
    """Under `policy(step, states)`."""
    states, inputs = np.empty((steps + 1, *starts.shape)), np.empty((steps, len(starts), len(model.R)))
    states[0] = starts
    for k in range(steps):
        inputs[k] = np.minimum(np.maximum(policy(k, states[k]), -model.limit), model.limit)
        states[k + 1] = model.step(states[k], inputs[k])
    weighed = np.flatnonzero(model.Q.any(0))
    reached = states[1:, :, weighed]
    costs = np.vecdot(reached @ model.Q[np.ix_(weighed, weighed)], reached) + np.vecdot(inputs @ model.R, inputs)
    return Runs(states[:-1], inputs, costs.sum(0) + np.vecdot(states[-1] @ model.final, states[-1]))


def _limited_step(curvature: Array, slope: Array, inputs: Array, limit: float) -> tuple[Array, Array]:
    """The change of the inputs that minimises a quadratic within the limit, and its inverse curvature in the free ones.

    Each round holds the inputs that have reached the limit, and solves for the others.
    """
    m = inputs.shape[1]
    free, change = np.ones(inputs.shape, dtype=bool), np.zeros(inputs.shape)

    def inverse() -> Array:
        both = free[:, :, None] & free[:, None]
        reduced = np.where(both, curvature, np.eye(m))
        return np.where(both, np.linalg.inv(reduced) if m > 1 else 1 / reduced, 0.0)

    for _ in range(m):
        wanted = inputs + change - np.vecdot(inverse(), (slope + np.vecdot(curvature, change[:, None]))[:, None])
        change = np.minimum(np.maximum(wanted, -limit), limit) - inputs
        free &= np.abs(wanted) < limit
    return change, inverse()


def _backward(model: Model, states: Array, inputs: Array, damping: Array) -> tuple[Array, Array]:
    """The changes of the inputs that the linearised plant calls for, and the gains about them.

    `damping` is each run's price of a change's square, as in the method of Levenberg and Marquardt.
    """
    size, R = states.shape[2], model.R + damping[:, None, None] * np.eye(len(model.R))
    changes, gains = np.empty_like(inputs), np.empty((*inputs.shape, size))
    following = model.step(states[-1], inputs[-1])
    P, p = model.final, following @ model.final
    for k in reversed(range(len(inputs))):
        F = model.jacobian(states[k], inputs[k])
        H, h = F.mT @ (P + model.Q) @ F, ((p + following @ model.Q)[:, None] @ F)[:, 0]
        curvature, cross, slope = H[:, size:, size:] + R, H[:, size:, :size], h[:, size:] + inputs[k] @ model.R
        changes[k], inverse = _limited_step(curvature, slope, inputs[k], model.limit)
        gains[k] = inverse @ cross
        P, p = H[:, :size, :size] - cross.mT @ gains[k], h[:, :size] + (changes[k][:, None] @ cross)[:, 0]
        following = states[k]
    return changes, gains


def _line_search(model: Model, runs: Runs, damping: Array) -> Runs:
    (steps, count, m), (changes, gains) = runs.inputs.shape, _backward(model, runs.states, runs.inputs, damping)
    tried = runs.inputs[:, :, None] + _STEP_SIZES[:, None] * changes[:, :, None]

    def policy(k: int, now: Array) -> Array:
        deviations = now.reshape(count, len(_STEP_SIZES), -1) - runs.states[k][:, None]
        return (tried[k] - deviations @ gains[k].mT).reshape(-1, m)

    return run(model, runs.states[0].repeat(len(_STEP_SIZES), 0), policy, steps).best(count)


def improve(model: Model, runs: Runs, settled: float = _SETTLED) -> Runs:
    """Each run, taken to the nearest local optimum: until an iteration saves less than the share `settled`.

    Without damping, it stalls where the limit binds: the feedback about a large change runs into the limit.
    """
    runs, active = Runs(*(part.copy() for part in runs)), np.arange(len(runs.costs))
    scale, damping = runs.costs / len(runs.inputs) / model.limit**2, np.ones(len(active))
    for _ in range(_MOST_ITERATIONS):
        new = _line_search(model, runs.rows(active), (scale * damping)[active])
        saving = runs.costs[active] - new.costs
        saves = saving > 0
        runs.put(active[saves], new.rows(saves))
        damping[active] *= np.where(saves, _EASE, _STIFFEN)
        goes_on = np.where(saves, saving > settled * new.costs, damping[active] <= _STIFFEST)
        if not len(active := active[goes_on]):
            break
    return runs


def gains_about(model: Model, runs: Runs) -> Array:
    """Shape (steps, batch, m, size): the feedback on a deviation from each run."""
    return _backward(model, runs.states, runs.inputs, np.zeros(len(runs.costs)))[1]


@dataclass(eq=False)
class Planner:
    """A policy that follows a plan for each row, and plans anew for a row that is not where its plan says.

    `guess` gives one or more runs for each start in a row. `tolerance` is the largest deviation of a state that
    feedback about the plan is left to correct.
    """

    model: Model
    guess: Callable[[Array], Runs]
    tolerance: float

    def __post_init__(self) -> None:
        self._states = self._inputs = self._gains = np.zeros((0, 0))
        self._step = np.zeros(0, dtype=int)

    def plan(self, starts: Array) -> tuple[Array, Array, Array]:
        """The best states and inputs from each start, and the gains about them."""
        best = improve(self.model, self.guess(starts)).best(len(starts))
        return best.states, best.inputs, gains_about(self.model, best)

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
        return self._inputs[at] - np.vecdot(self._gains[at], (now - self._states[at])[:, None])
