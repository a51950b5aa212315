"""The sampled model of x' = −γ x + feedback(x(t − τ)) + u, on which a reference plans."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..basis import gauss_rule
from ..errors import InvalidInputError
from ..system import Task
from ..validation import Array, steps_covering
from .initial_guesses import FAMILIES, run_guesses, search_guesses
from .planning import Runs, derivative
from .sampled import discrete_lqr

_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class SampledFeedback:
    """A `planning.Model` on the window's samples: x⁺ = decay · x + weights · feedback(oldest four) + push · u."""

    feedback: Callable[[Array], Array]
    decay: float
    weights: Array
    push: float
    Q: Array
    R: Array
    limit: float

    @property
    def final(self) -> Array:
        return np.zeros_like(self.Q)

    @classmethod
    def of(cls, task: Task, feedback: Callable[[Array], Array], gamma: float, tau: float) -> "SampledFeedback":
        """The delayed term is the cubic through its four oldest samples."""
        task.require_window_covers([tau])
        if (lags := steps_covering(tau, task.dt)) < 4:
            raise InvalidInputError("The reference needs a delay of at least four steps; use a smaller dt.")
        times, weights = gauss_rule([0, 1], 4)
        weights = weights * task.dt * np.exp(-gamma * task.dt * (1 - times))
        cubic = np.vander(times + lags - tau / task.dt, 4) @ np.linalg.inv(np.vander(np.arange(4.0)))
        Q = task.dt * task.Q.item() * np.diag(np.eye(lags + 1)[-1])
        step = math.exp(-gamma * task.dt), weights @ cubic, weights.sum()
        return cls(feedback, *step, Q, task.dt * task.R, task.max_input)

    def step(self, states: Array, inputs: Array) -> Array:
        produced = self.feedback(states[:, :4]) @ self.weights
        return np.column_stack([states[:, 1:], self.decay * states[:, -1] + produced + self.push * inputs[:, 0]])

    def jacobian(self, states: Array, inputs: Array) -> Array:
        size = states.shape[1]
        jacobian = np.tile(np.eye(size, size + 1, 1), (len(states), 1, 1))
        jacobian[:, -1, -2:] = self.decay, self.push
        jacobian[:, -1, :4] += self.weights * derivative(self.feedback, states[:, :4])
        return jacobian

    def _costs(self, start: Array, K: Array, steps: int, guesses: Array) -> Array:
        """Return the costs of `run_guesses` for one start, in a fraction of its time."""
        guesses, size = guesses[..., 0], len(start)
        levels, produced = np.empty((2, size + steps, guesses.shape[1]))
        levels[:size], effort = start[:, None], np.zeros(guesses.shape[1])
        produced[:size] = self.feedback(levels[:size])
        for k in range(steps):
            u = np.minimum(np.maximum(-K @ levels[k : k + size], -self.limit), self.limit)
            if k < len(guesses):
                u = np.where(np.isnan(guesses[k]), u, guesses[k])
            levels[k + size] = now = (
                self.decay * levels[k + size - 1] + self.weights @ produced[k : k + 4] + self.push * u
            )
            produced[k + size] = self.feedback(now)
            effort += u * u
        return self.Q[-1, -1] * np.vecdot(levels[size:].T, levels[size:].T) + self.R.item() * effort

    def guess(self, starts: Array, steps: int) -> Runs:
        """Chaos leaves many local optima, so a random search over the first inputs chooses among them."""
        size = starts.shape[1]
        transition = self.jacobian(np.zeros((1, size)), np.zeros((1, 1)))[0]
        K = discrete_lqr(transition, transition.T @ self.Q @ transition + self.R * np.diag(np.eye(size + 1)[-1]))[0]
        length, spans = min(6 * size, steps), np.full(FAMILIES, size)
        found = [
            search_guesses(partial(self._costs, start, K, steps), self, length, spans, _ROUNDS) for start in starts
        ]
        return run_guesses(self, starts.repeat(FAMILIES, 0), np.hstack(found), K[None], steps)
