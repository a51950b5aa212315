"""Algorithm 1 of the paper as printed: an equation for each interval, a cubic basis and an absolute threshold.

With z = [x; ∫ Φ(θ) x(t + θ) dθ], the value is z'Pz and the controller û = −Kz. The weights Υ are the upper
triangle of P, then K.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from agents.common.data import Trajectories
from agents.common.identify.records import RecordLayout, windows
from agents.common.identify.regression import whitener
from tddp_gym import Gain, Task, Value
from tddp_gym.basis import HistorySpace
from tddp_gym.validation import Array

from .coordinates import history_space

# The paper's choices.
DEGREE, DELTA = 3, 1e-3


@dataclass(frozen=True, eq=False)
class Result:
    """`gains[i]` is the paper's controller i + 1, and `weights[i]` its Υ on the basis Φ = (1, θ, θ², θ³).

    `values[i]` is the value of that controller, and `figures[i]` has its mean over the data, the share of Y that the
    equations miss, and the condition number of M. `excitation` is the inverse of the worst of those numbers.
    """

    gains: list[Gain]
    weights: Array
    converged: bool
    values: list[Value]
    figures: list[tuple[float, float, float]]

    @property
    def excitation(self) -> float:
        return 1 / max(condition for *_, condition in self.figures)


def unknowns(space: HistorySpace) -> int:
    """The length of Υ."""
    return space.size * (space.size + 1) // 2 + space.size * space.n_inputs


def algorithm1(
    task: Task,
    data: Trajectories,
    interval_steps: int,
    max_iterations: int = 30,
    degree: int = DEGREE,
    delta: float = DELTA,
) -> Result:
    """The comments give the line numbers in the paper.

    The data of line 3 are given, so lines 7 to 9, which collect more until M has full rank, are the caller's.
    """
    # 1: the basis.
    layout = RecordLayout(space := history_space(task, degree), task)
    records = _whole_intervals(layout, data, interval_steps)
    # A change of coordinates leaves the least-squares solution as it is, and keeps rounding out of it.
    covariance = records[:, layout.z].T @ records[:, layout.z] / len(records)
    whitening = whitener(covariance, 1e-14 * np.diag(covariance))
    to_monomials, upper = whitening @ _from_monomials(space), np.triu_indices(len(whitening))

    # 2: the intervals [t_k, t_k+1]. Each signal has the shape (intervals, steps, entries).
    records = records.reshape(-1, interval_steps, layout.size)
    x, u = records[..., layout.x], records[..., layout.u]
    z, z_rate = records[..., layout.z] @ whitening.T, records[..., layout.rate] @ whitening.T
    change_of_zz = task.dt * (z.mT @ z_rate + z_rate.mT @ z)

    K = task.behaviour_gain @ (covariance @ whitening.T)[layout.x]
    gains, weights, values, figures = [Gain(space, K @ whitening)], [], [], []
    for _ in range(max_iterations):
        u_hat = -z @ K.T  # 5
        G = task.dt * ((u - u_hat) @ task.R).mT @ z  # 6
        M = np.hstack([change_of_zz[:, upper[0], upper[1]], -2 * G.reshape(len(G), -1)])
        Y = -task.dt * (np.vecdot(x @ task.Q, x) + np.vecdot(u_hat @ task.R, u_hat)).sum(1)
        upsilon = np.linalg.lstsq(M, Y)[0]  # 10
        triangle = np.zeros(change_of_zz.shape[1:])
        triangle[upper], K = upsilon[: -K.size], upsilon[-K.size :].reshape(K.shape)  # 11
        gains.append(Gain(space, K @ whitening))  # 12
        P = (triangle + triangle.T) / 2
        values.append(Value(space, whitening.T @ P @ whitening))
        missed = np.linalg.norm(M @ upsilon - Y) / np.linalg.norm(Y)
        figures.append((float(np.trace(P)), float(missed), _condition(M)))
        on_monomials = to_monomials.T @ P @ to_monomials
        weights.append(np.append(on_monomials[np.triu_indices(space.size)], K @ to_monomials))
        if len(weights) > 1 and np.linalg.norm(weights[-1] - weights[-2]) < delta:  # 14
            return Result(gains, np.array(weights), True, values, figures)
    return Result(gains, np.array(weights), False, values, figures)


def _whole_intervals(layout: RecordLayout, data: Trajectories, interval_steps: int) -> Array:
    """The records of every run, without the steps after its last whole interval."""
    records = np.concatenate([layout.records(x, u) for x, u, _ in windows(data, layout.states_back, 0)])
    ends = np.cumsum([run.usable_steps(layout.states_back) for run in data.episodes])
    return np.concatenate([run[: len(run) - len(run) % interval_steps] for run in np.split(records, ends[:-1])])


def _condition(M: Array) -> float:
    """Of its columns at unit length; infinite if it lacks full rank for want of rows."""
    lengths = np.linalg.norm(M, axis=0)
    return float(np.linalg.cond(M / lengths)) if len(M) > M.shape[1] and lengths.all() else np.inf


def _from_monomials(space: HistorySpace) -> Array:
    """T with z = T @ [x; ∫ θᵏ x(t + θ) dθ for each k]."""
    if not space.state_basis.size:
        return np.eye(space.n_states)
    theta = np.linspace(-space.state_basis.span, 0, space.state_basis.size)
    coefficients = np.linalg.solve(np.vander(theta, increasing=True), space.state_basis(theta))
    return block_diag(np.eye(space.n_states), np.kron(coefficients.T, np.eye(space.n_states)))
