"""Dynamic programming on a grid, for a nonlinear sampled plant with two states and one limited input."""

import numpy as np
from scipy.sparse import csr_array

from ..validation import Array
from .planning import Model


class GridPolicy:
    """Value iteration over `steps`, with bilinear interpolation on `points` within ± `extent`."""

    def __init__(self, model: Model, extent: Array, points: tuple[int, int], steps: int, levels: int = 5) -> None:
        self.model, self.extent, self.points = model, extent, np.array(points)
        axes = [np.linspace(-end, end, count) for end, count in zip(extent, points, strict=True)]
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
        costs, weights = self._outcomes(grid, np.linspace(-model.limit, model.limit, levels))
        self.values = np.zeros(len(grid))
        for _ in range(steps):
            self.values = (costs + weights @ self.values).reshape(levels, -1).min(0)

    def _outcomes(self, states: Array, levels: Array) -> tuple[Array, csr_array]:
        """The step's cost for each level and state, and the weights of the grid's values in the next one."""
        inputs = np.repeat(levels, len(states))
        following = self.model.step(np.tile(states, (len(levels), 1)), inputs[:, None])
        places = np.clip((following / self.extent + 1) / 2, 0, 1 - 1e-12) * (self.points - 1)
        corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) + places.astype(int)[:, None]
        shares = (1 - np.abs(places[:, None] - corners)).prod(2)
        columns, starts = corners @ [self.points[1], 1], 4 * np.arange(len(places) + 1)
        weights = csr_array((shares.ravel(), columns.ravel(), starts), (len(places), self.points.prod()))
        return np.vecdot(following @ self.model.Q, following) + self.model.R.item() * inputs**2, weights

    def __call__(self, states: Array) -> Array:
        levels = np.linspace(-self.model.limit, self.model.limit, 21)
        costs, weights = self._outcomes(states, levels)
        return levels[(costs + weights @ self.values).reshape(len(levels), -1).argmin(0), None]
