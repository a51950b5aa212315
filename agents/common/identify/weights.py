"""The weights Q and R, from the rewards."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tddp_gym.errors import LearningError
from tddp_gym.validation import Array

from .records import plain_layout, windows
from .survey import Survey

# The share of the rewards that the best quadratic form may miss without a doubt, and at all.
_DOUBTFUL, _REFUSED = 0.02, 0.2
# Each reward counts by its relative error, down to this share of the median.
_SMALLEST = 0.1


@dataclass(frozen=True, eq=False)
class Weights:
    Q: Array
    R: Array
    doubts: tuple[str, ...]


def _products(survey: Survey) -> tuple[Array, Array]:
    """For each step, the integrals of the entries of x x' and u u', and the cost that was paid."""
    task, between, layout = survey.task, survey.between, plain_layout(survey.task)
    if any(run.rewards is None for run in survey.data.episodes):
        raise LearningError("The data hold no rewards to estimate the weights from. Give `Q` and `R`.")
    records = np.concatenate(
        [layout.records(x, u) for x, u, _ in windows(survey.data, layout.states_back, layout.inputs_back)]
    )
    x, u = (between.paths @ layout.ends(records).T).T, records[:, layout.u]
    squares = (x * between.weights) @ x.mT, u[:, :, None] * u[:, None]
    back = max(layout.states_back, layout.inputs_back)
    rewards = np.concatenate([run.parts["rewards"][max(run.lead_in, back) : -1] for run in survey.data.episodes])
    return task.dt * np.hstack([part.reshape(len(u), -1) for part in squares]), -rewards


def estimate_weights(surveys: Sequence[Survey]) -> Weights:
    """Least squares for −reward = ∫ x'Qx + u'Ru dt, over the steps of all the surveys."""
    products, costs = map(np.concatenate, zip(*map(_products, surveys), strict=True))
    n, m = surveys[0].task.n_states, surveys[0].task.n_inputs
    if not costs.any():
        raise LearningError("The reward is not quadratic: it is always zero.")
    sizes = np.abs(costs) + _SMALLEST * np.median(np.abs(costs[costs != 0]))
    products, costs = products / sizes[:, None], costs / sizes
    lengths = np.linalg.norm(products, axis=0)
    lengths[lengths == 0] = 1.0
    # The least solution shares each weight equally between x₁x₂ and x₂x₁.
    Q, R = np.split(np.linalg.lstsq(products / lengths, costs, rcond=1e-10)[0], [n * n])
    Q, R = (
        _semidefinite(Q.reshape(n, n) / lengths[: n * n].reshape(n, n), lengths[: n * n : n + 1]),
        R / lengths[n * n :],
    )
    R = (R.reshape(m, m) + R.reshape(m, m).T) / 2
    missed = np.linalg.norm(products @ np.append(Q, R) - costs) / np.linalg.norm(costs)
    problem = f"The reward is not quadratic: minus the best integral of x'Qx + u'Ru misses it by {missed:.0%}."
    causes = "It may be clipped, shifted, shaped or normalised, or the states may be noisy."
    if not missed < _REFUSED:
        raise LearningError(f"{problem} {causes} Remove reward wrappers, or give the weights in the task.")
    if np.linalg.eigvalsh(R)[0] <= 0:
        shape = f"{problem} " if missed > _DOUBTFUL else ""
        raise LearningError(f"{shape}The rewards show no cost of some input. Give the weights in the task.")
    return Weights(Q, R, (f"{problem} {causes}",) if missed > _DOUBTFUL else ())


def _semidefinite(Q: Array, squares: Array) -> Array:
    """The nearest such matrix, in the units in which the states have the mean `squares` one."""
    units = np.sqrt(np.outer(squares, squares))
    values, vectors = np.linalg.eigh((Q + Q.T) / 2 * units)
    return vectors * np.maximum(values, 0) @ vectors.T / units
