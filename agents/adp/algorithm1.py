"""Algorithm 1 exactly as printed: one equation for each interval, a cubic basis and an absolute threshold."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from tddp_gym import Gain, Task
from tddp_gym.basis import HistorySpace
from tddp_gym.validation import Array

from ..data import Trajectories
from ..learning.noise import whitener
from ..learning.records import Layout, windows
from .equations import Equations, Samples
from .fitting import space_of

DEGREE = 3
THRESHOLD = 1e-3
MAX_ITERATIONS = 30


class _Intervals(Samples):
    """Each equation is the sum over an interval's steps, which `left` lists, of a step paired with itself."""

    def products(self, first: Array, second: Array, rows: slice = slice(None)) -> Array:
        return 2 * first[self.left[rows]].mT @ second[self.left[rows]]

    def form(self, first: Array, matrix: Array, second: Array) -> Array:
        return 2 * np.vecdot(first @ matrix, second)[self.left].sum(1)


@dataclass(frozen=True, eq=False)
class LiteralResult:
    """`gains[i]` is the paper's controller i + 1, and `weights[i]` its Υ on the basis 1, θ, θ², θ³."""

    gains: list[Gain]
    weights: Array
    converged: bool


def _to_monomials(space: HistorySpace) -> Array:
    """T with z = T @ [x; ∫ θᵏ x(t + θ) dθ for each k]."""
    theta = np.linspace(-space.state_basis.span, 0, DEGREE + 1)
    coefficients = np.linalg.solve(np.vander(theta, increasing=True), space.state_basis(theta))
    return block_diag(np.eye(space.n_states), np.kron(coefficients.T, np.eye(space.n_states)))


def literal_policy_iteration(task: Task, data: Trajectories, interval_steps: int) -> LiteralResult:
    """Every episode must hold a whole number of intervals."""
    layout = Layout(space := space_of(task, DEGREE), task.dt, task.delays, 0.0)
    records = np.concatenate([layout.records(x, u) for x, u, _ in windows(data, layout.states_back, 0)])
    z, steps = records[:, layout.z], np.arange(len(records)).reshape(-1, interval_steps)
    # A change of coordinates leaves the least-squares solution as it is, and keeps rounding out of it.
    covariance = z.T @ z / len(z)
    white = whitener(covariance, 1e-14 * np.diag(covariance))
    equations = Equations(
        _Intervals(z @ white.T, records[:, layout.rate] @ white.T, records[:, layout.u], steps, steps)
    )
    states, monomials = (covariance @ white.T)[layout.x], white @ _to_monomials(space)

    K = task.behaviour_gain @ states
    gains, weights = [Gain(space, K @ white)], []
    for _ in range(MAX_ITERATIONS):
        (P,), (weighted,), _, _ = equations.solve(K, [states.T @ task.Q @ states + K.T @ task.R @ K])
        K = np.linalg.solve(task.R, weighted)
        gains.append(Gain(space, K @ white))
        weights.append(np.append((monomials.T @ P @ monomials)[np.triu_indices(space.size)], K @ monomials))
        if len(weights) > 1 and np.linalg.norm(weights[-1] - weights[-2]) < THRESHOLD:
            return LiteralResult(gains, np.array(weights), True)
    return LiteralResult(gains, np.array(weights), False)
