"""A learned step of the plant, as a model to plan on."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from tddp_gym import Task
from tddp_gym.theory.riccati import discrete_riccati, improved_feedback
from tddp_gym.validation import Array


def radial_basis(places: Array, centres: Array) -> Array:
    """Gaussians of unit width, shape (places, centres)."""
    exponents = places @ centres.T
    exponents -= np.vecdot(centres, centres) / 2
    exponents -= np.vecdot(places, places)[:, None] / 2
    return np.exp(exponents, out=exponents)


@dataclass(frozen=True, eq=False)
class Regression:
    """The next sample from r = [window; u]: offset + r @ linear + rbf(r[entries] @ metric, centres) @ heights.

    `lowest` and `highest` are the range of r in the data. Beyond it, the basis functions keep their values at its edge.
    `errors` is the root mean square of what it misses of each signal on held-out steps.
    """

    offset: Array
    linear: Array
    entries: np.ndarray
    metric: Array
    centres: Array
    heights: Array
    lowest: Array
    highest: Array
    errors: Array

    @property
    def is_linear(self) -> bool:
        return not len(self.entries)

    def _places(self, rows: Array) -> Array:
        entries = self.entries
        return np.minimum(np.maximum(rows[:, entries], self.lowest[entries]), self.highest[entries]) @ self.metric

    def __call__(self, rows: Array) -> Array:
        samples = self.offset + rows @ self.linear
        return samples if self.is_linear else samples + radial_basis(self._places(rows), self.centres) @ self.heights

    def slopes(self, rows: Array) -> Array:
        """Shape (batch, signals, entries of r)."""
        slopes = np.tile(self.linear.T, (len(rows), 1, 1))
        if not self.is_linear:
            places, chosen = self._places(rows), rows[:, self.entries]
            weighted = radial_basis(places, self.centres)[:, None] * self.heights.T
            in_places = weighted @ self.centres - weighted.sum(2, keepdims=True) * places[:, None]
            inside = (chosen >= self.lowest[self.entries]) & (chosen <= self.highest[self.entries])
            slopes[:, :, self.entries] += np.where(inside[:, None], in_places @ self.metric.T, 0.0)
        return slopes

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


class StepModel:
    """A `planning.Model` whose state is the window: the samples move up, and the regression gives the newest."""

    def __init__(self, task: Task, regression: Regression) -> None:
        self.task, self.regression, self.limit = task, regression, task.max_input
        self.Q, self.R = task.dt * task.observation_weight(), task.dt * task.R
        n, m, size = task.n_states, task.n_inputs, task.window_size
        self.newest = slice((task.n_samples - 1) * n, task.n_samples * n)
        # Where each entry of the next window was in [window; u]. The newest sample's are overwritten.
        self._sources = np.minimum(np.arange(size) + np.where(np.arange(size) < self.newest.stop, n, m), size + m - 1)

    def step(self, states: Array, inputs: Array) -> Array:
        rows = np.concatenate([states, inputs], axis=1)
        following = rows.take(self._sources, 1)
        following[:, self.newest] = self.regression(rows)
        return following

    def jacobian(self, states: Array, inputs: Array) -> Array:
        rows = np.concatenate([states, inputs], axis=1)
        jacobian = np.tile(np.eye(rows.shape[1])[self._sources], (len(rows), 1, 1))
        jacobian[:, self.newest] = self.regression.slopes(rows)
        return jacobian

    @cached_property
    def regulator(self) -> tuple[Array, Array]:
        """K and P of the optimum of the linearisation at rest. It raises LinAlgError if none stabilises that."""
        size, m = self.task.window_size, self.task.n_inputs
        transition = self.jacobian(np.zeros((1, size)), np.zeros((1, m)))[0]
        weight = transition.T @ self.Q @ transition
        weight[size:, size:] += self.R
        units = self.regression.highest - self.regression.lowest
        scaled = transition * units / units[:size, None], weight * np.outer(units, units)
        P = discrete_riccati(*scaled) / np.outer(units[:size], units[:size])
        return improved_feedback(transition, weight, P), P

    @property
    def final(self) -> Array:
        return self.regulator[1]
