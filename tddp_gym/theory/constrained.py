"""The exact optimum of a linear plant whose input has a limit, as bounded least squares."""

import numpy as np
import scipy
from scipy.linalg import solve_triangular

from ..validation import Array
from .riccati import discrete_riccati


class ConstrainedRegulator:
    """Model predictive control of z⁺ = transition @ [z; u] at the cost [z; u]' weight [z; u].

    The limit holds for the `horizon` steps of a plan. Each row of a batch follows its plan, until its state is off the
    plan by the share `tolerance`.
    """

    def __init__(self, transition: Array, weight: Array, limit: float, horizon: int, tolerance: float) -> None:
        size, m = len(transition), transition.shape[1] - len(transition)
        z, inputs = np.split(np.eye(size + m * horizon), [size])
        form = np.zeros((size + m * horizon,) * 2)
        for own in np.split(limit * inputs, horizon):
            acting = np.vstack([z, own])
            z, form = transition @ acting, form + acting.T @ weight @ acting
        form += z.T @ discrete_riccati(transition, weight) @ z
        # In units of the limit, a plan is free @ z + spread @ w, and costs |w|² more than the plan without a limit.
        spread = solve_triangular(np.linalg.cholesky(form[size:, size:]).T, np.eye(m * horizon))
        self._free = -spread @ spread.T @ form[size:, :size]
        self._normals = np.vstack([spread, -spread]) / np.abs(spread).max()
        self._transition, self._limit, self._tolerance = transition, limit, tolerance
        self._plans, self._expected = np.zeros((0, horizon, m)), np.zeros((0, size))

    def plan(self, state: Array) -> Array:
        """Return the best inputs (horizon, m), by least-distance programming (Lawson and Hanson 1974, chapter 23)."""
        plan = self._free @ state
        if (scale := np.abs(plan).max()) > 1:
            table = np.vstack([self._normals.T, np.append(-1 - plan, plan - 1) / scale])
            target = np.eye(len(table))[-1]
            residual = table @ scipy.optimize.nnls(table, target, maxiter=100 * len(table))[0] - target
            plan = plan - scale * self._normals[: len(plan)] @ residual[:-1] / residual[-1]
        return self._limit * plan.clip(-1, 1).reshape(self._plans.shape[1:])

    def __call__(self, states: Array) -> Array:
        if len(states) != len(self._plans):
            self._plans, self._expected = np.full((len(states), *self._plans.shape[1:]), np.nan), states.copy()
        misses = np.linalg.norm(states - self._expected, axis=1)
        is_off = (misses > self._tolerance * np.linalg.norm(states, axis=1)) | np.isnan(self._plans[:, 0, 0])
        for row in np.flatnonzero(is_off):
            self._plans[row], self._expected[row] = self.plan(states[row]), states[row]
        inputs = self._plans[:, 0].copy()
        self._plans[:, :-1], self._plans[:, -1] = self._plans[:, 1:], np.nan
        self._expected = np.hstack([self._expected, inputs]) @ self._transition.T
        return inputs
