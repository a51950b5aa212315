"""The learned gains, and what an error in them costs."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from tddp_gym.validation import Array

from .coordinates import Coordinates
from .iteration import Iteration
from .settings import REWEIGHTING
from .superposition import Steps


@dataclass(frozen=True, eq=False)
class Optimum:
    """The paper's `continuous` gain and the best gain for a `held` input, both on `coordinates`.

    `error` is how far the held gain moves from one half of the data to the whole, which is about how far the whole
    leaves it from the truth. `curvature` is that of the cost in the input, and each of the `occupancies` is the sum
    of w w' along the optimal runs from one kind of history, per unit of their cost.
    """

    coordinates: Coordinates
    continuous: Array
    held: Array
    error: Array
    curvature: Array
    occupancies: list[Array]

    @property
    def scatter(self) -> float:
        """The excess cost that chance causes."""
        return self.excess(self.error)

    def excess(self, change: Array) -> float:
        """The share by which a `change` of the held gain raises the cost, on whichever histories that is more."""
        return max(abs(float(np.vdot(self.curvature @ change, change @ occupancy))) for occupancy in self.occupancies)

    def gap_to(self, coarser: "Optimum") -> float:
        """The excess cost of the held gain of a lower degree."""
        return self.excess(self.held - self.coordinates.feedback(coarser.coordinates.gain(coarser.held)))

    def worth_a_gain(self, negligible: float) -> np.ndarray:
        """A mask of the coordinates, without as many weakly excited ones as can go at a `negligible` excess cost.

        Their gain is uncertain, and other histories may excite them more.
        """
        index, n = np.arange(self.coordinates.size), self.coordinates.space.n_states
        masks = ((index < n) | (index >= first) for first in range(n + self.coordinates.n_weak, n - 1, -1))
        return next(mask for mask in masks if self.excess(np.where(mask, 0, self.held)) <= negligible)


def assess(
    coordinates: Coordinates,
    steps: Steps,
    reweighted: list[Steps],
    starts: Array | None,
    continuous: Array,
    last: Iteration,
) -> Optimum:
    """`last` ends the iteration on the held input. `starts` is the covariance of z where runs start, if known."""
    held, size = steps.at_start(last.improved), coordinates.size
    first, second = (_improved(other, held) for other in reweighted)
    # Most recorded histories are smooth and lie along unstable modes, which hides what a fresh one costs.
    histories = [np.eye(size), *([] if starts is None else [coordinates.from_z @ starts @ coordinates.from_z.T])]
    free, forced = np.split(steps.dt * steps.rate, [size], axis=1)
    closed_loop = np.eye(size) + free - forced @ held
    return Optimum(
        coordinates,
        continuous,
        held,
        error=(first - second) / (2 * REWEIGHTING),
        curvature=steps.dt * steps.cost[size:, size:] + forced.T @ last.P @ forced,
        occupancies=[
            solve_discrete_lyapunov(closed_loop, spread / (np.vdot(last.P, spread) or np.inf), method="bilinear")
            for spread in histories
        ],
    )


def _improved(steps: Steps, held: Array) -> Array:
    """One iteration of a held gain on other steps."""
    equation, K = steps.held(), steps.at_middle(held)
    return steps.at_start(equation.improve(equation.evaluate(K)))
