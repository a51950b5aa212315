"""A nonlinear plant that the planning agent was not developed on, with a reference that knows its equation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tddp_gym import DelaySystem
from tddp_gym.envs.base import DelayEnv
from tddp_gym.histories import MotionHistory, RandomHistory
from tddp_gym.theory.initial_guesses import FAMILIES, run_guesses, search_guesses
from tddp_gym.theory.planning import Planner, Runs
from tddp_gym.theory.sampled import discrete_lqr
from tddp_gym.validation import Array

_ECHO, _DELAY = 0.75, 4.0
# The cubic through four samples, halfway between the first two.
_MIDDLE = np.array([5, 15, -5, 1]) / 16
_NUDGE, _ROUNDS = 1e-30, 4


@dataclass(frozen=True, eq=False)
class _Sampled:
    """A `planning.Model` on the window's samples, by one Runge–Kutta step."""

    dt: float
    Q: Array
    R: Array
    limit: float

    @property
    def final(self) -> Array:
        return np.zeros_like(self.Q)

    def step(self, states: Array, inputs: Array) -> Array:
        def change(now: Array, before: Array) -> Array:
            return self.dt * (now - now**3 - _ECHO * before + inputs[:, 0])

        now, middle = states[:, -1], states[:, :4] @ _MIDDLE
        first = change(now, states[:, 0])
        second = change(now + first / 2, middle)
        third = change(now + second / 2, middle)
        fourth = change(now + third, states[:, 1])
        return np.column_stack([states[:, 1:], now + (first + 2 * second + 2 * third + fourth) / 6])

    def jacobian(self, states: Array, inputs: Array) -> Array:
        """By the complex step."""
        count, size = states.shape
        jacobian, felt = np.tile(np.eye(size, size + 1, 1), (count, 1, 1)), [0, 1, 2, 3, size - 1, size]
        nudged = (np.hstack([states, inputs])[:, None] + 1j * _NUDGE * np.eye(size + 1)[felt]).reshape(-1, size + 1)
        jacobian[:, -1, felt] = self.step(nudged[:, :-1], nudged[:, -1:])[:, -1].imag.reshape(count, -1) / _NUDGE
        return jacobian

    def guess(self, starts: Array, steps: int) -> Runs:
        size = starts.shape[1]
        transition = self.jacobian(np.zeros((1, size)), np.zeros((1, 1)))[0]
        K = discrete_lqr(transition, transition.T @ self.Q @ transition + self.R * np.diag(np.eye(size + 1)[-1]))

        def openings(start: Array) -> Array:
            def costs(tried: Array) -> Array:
                return run_guesses(self, np.tile(start, (tried.shape[1], 1)), tried, K, steps).costs

            return search_guesses(costs, self, 4 * size, np.full(FAMILIES, size / 2), _ROUNDS)

        return run_guesses(self, starts.repeat(FAMILIES, 0), np.hstack([*map(openings, starts)]), K, steps)


@dataclass(kw_only=True, eq=False, repr=False)
class ElNinoEnv(DelayEnv):
    """The delayed oscillator of Suarez and Schopf (1988), with an input: x' = x − x³ − 0.75 x(t − 4) + u."""

    is_linear = False
    reference_label = "Best known"

    dt: float = 0.2
    episode_duration: float = 30.0
    max_input: float = 0.6
    R: float = 0.1

    def build_system(self) -> DelaySystem:
        return DelaySystem(1.0, -_ECHO, 1.0, _DELAY)

    def random_history(self) -> RandomHistory:
        return MotionHistory.of_sizes([1.0], sway=0.6, band=(0.3, 1.0))

    def nonlinear_term(self, states: Array, external: Array) -> Array:
        return -(states[0] ** 3)

    def reference(self) -> Callable[[Array], Array]:
        task = self.task
        model = _Sampled(task.dt, task.dt * task.observation_weight(), task.dt * task.R, task.max_input)
        return Planner(model, lambda starts: model.guess(starts, self.episode_steps), tolerance=0.02)
