"""Data-driven policy iteration (Algorithm 1 of the paper), and a start for it without a stabilising gain."""

from dataclasses import dataclass

import numpy as np

from tddp_gym.validation import Array

from .equations import Equations

_MAX_DISCOUNTS = 40
_DISCOUNTED_THRESHOLD = 1e-2
_FIRM = 0.05


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The gain K, its value P and the improved gain, in the samples' coordinates.

    `stabilising` says that K has a Lyapunov functional that is positive and decreasing on the data.
    """

    K: Array
    P: Array
    improved: Array
    discount: float
    stabilising: bool
    residual: float
    condition: float
    change: float


@dataclass(frozen=True, eq=False)
class Problem:
    """The cost z'Qz + u'Ru, and when to stop.

    `strengths` are the coordinates' physical sizes. Stability is judged on the strong ones, in proportion:
    the faint ones' motion on the data is mostly an artefact of the basis.
    """

    Q: Array
    R: Array
    strengths: Array
    threshold: float
    max_iterations: int

    @property
    def firm(self) -> tuple[np.ndarray, ...]:
        """The block of a matrix that belongs to the strong coordinates."""
        return np.ix_(self.strengths > _FIRM, self.strengths > _FIRM)


def evaluate(equations: Equations, problem: Problem, K: Array, previous: Evaluation | None = None) -> Evaluation:
    """Policy evaluation and improvement, in one least-squares solution."""
    costs = [problem.Q + K.T @ problem.R @ K, np.diag(problem.strengths**2 * (problem.strengths > _FIRM))]
    (P, lyapunov), gains, residual, condition = equations.solve(K, costs)
    improved = np.linalg.solve(problem.R, gains[0])
    rate = equations.samples.value_rate(K, lyapunov, gains[1], equations.discount)
    stabilising = bool(np.linalg.eigvalsh(lyapunov[problem.firm])[0] > 0 > np.linalg.eigvalsh(rate[problem.firm])[-1])
    change = np.inf
    if previous is not None:
        weights, before = np.vstack([P, gains[0]]), np.vstack([previous.P, problem.R @ previous.improved])
        change = float(np.linalg.norm(weights - before) / (np.linalg.norm(weights) or 1.0))
    return Evaluation(K, P, improved, equations.discount, stabilising, residual, condition, change)


def iterate(equations: Equations, problem: Problem, K: Array, threshold: float) -> tuple[list[Evaluation], bool]:
    """The iterates from K on, and whether they all stabilise and the weights settled to within `threshold`."""
    path = [evaluate(equations, problem, K)]
    while path[-1].stabilising and path[-1].change >= threshold and len(path) < problem.max_iterations:
        path.append(evaluate(equations, problem, path[-1].improved, path[-1]))
    return path, path[-1].stabilising and path[-1].change < threshold


def iterate_from_nothing(equations: Equations, problem: Problem, dt: float) -> tuple[list[Evaluation], bool]:
    """Start from K = 0 under a discount that outweighs the plant's growth, and shrink the discount to zero.

    Each optimum stabilises the plant under a somewhat smaller discount; the step is halved until it does.
    """
    samples = equations.samples
    path: list[Evaluation] = []
    K = np.zeros((samples.u.shape[1], equations.size))
    discount, step, trial = np.inf, 0.0, 0.025 / dt
    for _ in range(_MAX_DISCOUNTS):
        if trial == 0:
            stage, settled = iterate(equations, problem, K, problem.threshold)
            if stage[-1].stabilising:
                return path + stage, settled
        else:
            stage, settled = iterate(Equations(samples, trial), problem, K, _DISCOUNTED_THRESHOLD)
        if settled:
            path, K, discount, step = path + stage, stage[-1].improved, trial, 2 * step or trial
        else:
            step = min(step, discount) / 2
        if np.isinf(discount):
            trial *= 2
        elif step < 1e-3 * discount:
            break
        else:
            trial = max(discount - step, 0.0)
        if trial > 2 / dt:
            break
    return path or stage, False
