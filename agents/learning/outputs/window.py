"""The window as a state, and a controller's taps by lag."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy.linalg import block_diag

from tddp_gym import Task
from tddp_gym.theory.riccati import discrete_riccati, improved_feedback
from tddp_gym.validation import Array

Solver: TypeAlias = Callable[[Array, Array], tuple[Array, int]]
"""From the arguments of `discrete_riccati` to the K of u = −Kz, and the iterations taken. It raises LinAlgError if
there is no such gain.
"""


def riccati_solver(transition: Array, weight: Array) -> tuple[Array, int]:
    return improved_feedback(transition, weight, discrete_riccati(transition, weight)), 0


@dataclass(frozen=True, eq=False)
class WindowState:
    """Block i of z is what the window adds to the outputs i + 1 steps ahead. Nothing else in it bears on the future.

    `weights` are an `Arx`'s, in units of the signals' sizes.
    """

    weights: Array

    @property
    def p(self) -> int:
        return self.weights.shape[1]

    @property
    def from_signals(self) -> Array:
        """What the latest [y; u] add to z."""
        return self.weights.reshape(-1, self.weights.shape[2])

    @property
    def peak_lag(self) -> int:
        """The lag at which the inputs tell most, which is a little beyond the dead time."""
        return int(np.abs(self.weights[:, :, self.p :]).sum(axis=(1, 2)).argmax())

    def problem(self, Q: Array, R: Array) -> tuple[Array, Array]:
        """The transition and the cost on [z; u]. A step pays for its input and for the output that it leads to."""
        p, size = self.p, len(self.from_signals)
        shifted = np.pad(np.hstack([np.eye(size), self.from_signals[:, p:]]), ((0, p), (0, 0)))
        predicted = shifted[:p]
        weight = predicted.T @ Q @ predicted + block_diag(np.zeros((size, size)), R)
        return shifted[p:] + self.from_signals[:, :p] @ predicted, weight

    def law(self, K: Array) -> Array:
        """The weights (lags, m, p + m) of [y; u] at k − lag in −u[k], for u = −Kz."""
        lags, p = self.weights.shape[:2]
        law = np.array([K[:, : p * (lags - lag)] @ self.from_signals[p * lag :] for lag in range(lags)])
        law[0, :, p:] = 0
        return law


def refined(law: Array, p: int, stride: int) -> Array:
    """A law for the means of `stride` rows, as one that acts at every row. A moving average stands for its hold."""
    if stride == 1:
        return law
    fine = np.zeros((stride * (len(law) + 1) - 1, *law.shape[1:]))
    for lag in range(stride):
        fine[lag : lag + stride * len(law), :, :p] += law[:, :, :p].repeat(stride, 0)
        fine[lag + 1 : lag + 1 + stride * (len(law) - 1), :, p:] += law[1:, :, p:].repeat(stride, 0)
    return fine / stride**2


def with_law(task: Task, law: Array) -> tuple[Task, Array]:
    """The task, with a window that holds the law, and the law as its taps."""
    p, samples = task.n_states, max(len(law), task.n_samples)
    oldest_first = np.pad(law, ((0, samples - len(law)), (0, 0), (0, 0)))[::-1].swapaxes(0, 1)
    parts = oldest_first[:, :, :p], oldest_first[:, :-1, p:]
    taps = np.hstack([part.reshape(task.n_inputs, -1) for part in parts])
    return replace(task, window=(samples - 1) * task.dt), taps
