"""The results of the model-based solvers."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..basis import gauss_rule
from ..functionals import Gain, Value
from ..system import DelaySystem
from ..validation import Array


@dataclass(frozen=True, eq=False)
class SolvedValue(Value):
    """The value of `policy` on a known plant. `error` estimates its relative error."""

    system: DelaySystem
    R: Array
    policy: Gain
    improved: Gain
    error: float = 0.0

    def P2(self, xi: ArrayLike, theta: ArrayLike) -> Array:
        """Shape (..., n, n) for ξ and θ that broadcast to shape (...).

        P2 has a crease along ξ = θ that polynomials meet slowly, so it is integrated from P1 along the
        characteristics of its transport equation.
        """
        xi, theta = np.broadcast_arrays(np.asarray(xi, dtype=float), np.asarray(theta, dtype=float))
        points, n = np.column_stack([xi.ravel(), theta.ravel()]), self.space.n_states
        parts = [self._along_characteristics(*part.T) for part in np.array_split(points, len(points) // 256 + 1)]
        return np.concatenate(parts).reshape(*xi.shape, n, n)

    def _along_characteristics(self, xi: Array, theta: Array) -> Array:
        basis = self.space.state_basis
        edges, nudge = np.array(basis.edges), 2e-9 * basis.span
        length = np.maximum(np.minimum(xi, theta) + basis.span, 0)[:, None]
        cuts = np.sort(np.clip(np.hstack([xi[:, None] - edges, theta[:, None] - edges]), 0, length))
        nodes, weights = gauss_rule([0, 1], max(basis.sizes, default=1))
        total = np.zeros((len(xi), self.space.n_states, self.space.n_states))
        for start, width in zip(cuts.T, np.diff(cuts).T, strict=False):
            if width.any():
                back = start[:, None] + width[:, None] * nodes
                source = self._source(xi[:, None] - back, theta[:, None] - back)
                total += np.einsum("p,q,pqij->pij", width, weights, source)
        for tau, Ad in zip(self.system.delays, self.system.delay_matrices, strict=True):
            # The nudge puts the diagonal on one side of the crease, so that its boundary term counts once.
            gap = theta - xi + nudge
            crosses = (np.array([xi, theta])[..., None, None] >= -tau - nudge) & (tau > 0)
            total += crosses[0] * (Ad.T @ self.P1(np.minimum(gap - tau, 0)))
            total += crosses[1] * (self.P1(np.minimum(-gap - tau, 0)).mT @ Ad)
        return total

    def _source(self, xi: Array, theta: Array) -> Array:
        left, right = self.policy.K1(xi).mT @ self.R, self.policy.K1(theta)
        return left @ (right - self.improved.K1(theta)) - self.improved.K1(xi).mT @ self.R @ right


@dataclass(frozen=True, eq=False)
class Iterate:
    """A gain and its value."""

    gain: Gain
    value: Value


@dataclass(frozen=True, eq=False)
class Solution:
    """Holds the optimal gain and value of a known plant.

    Attributes:
        gain: the optimal `Gain`.
        value: its `Value`.
        error: an estimate of their relative error, from two resolutions.
        iterates: the gain and value of each step of policy iteration, from the initial gain on.

    Example:
        >>> theory.solve_lqr(DelaySystem(A=0, Ad=-1, B=1, tau=1), Q=1, R=1).error < 1e-6
        True
    """

    gain: Gain
    value: Value
    error: float
    iterates: tuple[Iterate, ...] = ()

    @property
    def modes(self) -> int:
        """The basis functions over the delay."""
        return self.value.space.state_basis.size
