"""The sampled model of x'' = gravity · pull(x) + motor · u, on which a reference plans."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..validation import Array
from .grid import GridPolicy

_GRID = (241, 161)


@dataclass(frozen=True, eq=False)
class SampledOscillator:
    """A `planning.Model` whose state is x and x'."""

    pull: Callable[[Array], Array]
    gravity: float
    motor: float
    dt: float
    Q: Array
    R: Array
    limit: float

    @property
    def final(self) -> Array:
        return np.zeros_like(self.Q)

    def step(self, states: Array, inputs: Array, duration: float | None = None) -> Array:
        """Two steps of Nyström's method of order four."""
        (angle, speed), h, push = states.T, (self.dt if duration is None else duration) / 2, self.motor * inputs[:, 0]
        for _ in range(2):
            first = self.gravity * self.pull(angle) + push
            second = self.gravity * self.pull(angle + h / 2 * speed + h * h / 8 * first) + push
            third = self.gravity * self.pull(angle + h * speed + h * h / 2 * second) + push
            angle = angle + h * speed + h * h / 6 * (first + 2 * second)
            speed = speed + h / 6 * (first + 4 * second + third)
        return np.column_stack([angle, speed])

    def jacobian(self, states: Array, inputs: Array) -> Array:
        """By complex steps, which are exact."""
        nudged = (np.column_stack([states, inputs])[:, None] + 1e-20j * np.eye(3)).reshape(-1, 3)
        return 1e20 * self.step(nudged[:, :2], nudged[:, 2:]).imag.reshape(-1, 3, 2).mT

    def grid_policy(self, steps: int) -> GridPolicy:
        return GridPolicy(self, np.array([2 * np.pi, 2.6 * math.sqrt(self.gravity)]), _GRID, steps)
