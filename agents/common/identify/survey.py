"""What the data show before any basis is chosen: their noise, and how the state moves between samples."""

from dataclasses import dataclass

import numpy as np

from tddp_gym import Task
from tddp_gym.validation import Array

from ..data import Trajectories
from ..data.lagged import stretches
from .intersample import Interpolation, interpolation
from .noise import Noise, measure
from .records import RecordLayout, accumulate, plain_layout, split_fresh
from .regression import regress

# More would leave the fresh histories, which the controller also meets, too little say.
_MOST_WEIGHT = 100.0
# More rows would only take longer, and so many knots follow a sine through several turns.
_MOST_ROWS, _KNOTS = 5_000, 32
# A share of a state's steps that is too small to call its plant nonlinear for.
_SLIGHT_MISFIT = 0.1


@dataclass(frozen=True, eq=False)
class Survey:
    """`misfit` is the largest share of a state's rate that neither a linear plant with the task's delays nor the
    sensors explain, as a ratio of deviations. `later_weight` is the weight of the steps after a fresh history.
    """

    task: Task
    data: Trajectories
    steps: int
    noise: Noise
    between: Interpolation
    misfit: float
    later_weight: float


def survey_data(task: Task, data: Trajectories) -> Survey:
    layout = plain_layout(task)
    moments, noise = measure(layout, data, keep_history=True)
    covariance = moments.covariance()
    sizes = np.where(np.diag(covariance) > 0, np.diag(covariance), np.inf)
    return Survey(
        task,
        data,
        moments.steps,
        noise,
        interpolation(layout, noise.removed_from(layout, covariance)),
        misfit=float(np.sqrt((np.diag(noise.disturbance) / sizes[layout.x_rate]).max())),
        later_weight=_later_weight(layout, data, sizes[layout.x_rate]),
    )


def _later_weight(layout: RecordLayout, data: Trajectories, rate_variances: Array) -> float:
    """Weighted least squares. A fresh history is rough between its samples, so its steps fit less well."""
    errors = []
    for part in split_fresh(data, layout.states_back):
        if part.usable_steps(max(layout.states_back, layout.inputs_back)) < layout.size:
            return 1.0
        covariance = accumulate(layout, part, np.ones(1)).covariance()
        explained = regress(covariance, layout.x_rate, layout.causes) @ covariance[np.ix_(layout.causes, layout.x_rate)]
        errors.append(abs((np.diag(covariance)[layout.x_rate] - np.diag(explained)) @ (1 / rate_variances)))
    ratio = errors[0] / (errors[1] or np.inf)
    # A weight this near to 1 gains less than cutting the runs in two loses.
    return min(float(ratio), _MOST_WEIGHT) if ratio > 2 else 1.0


def is_nonlinear(data: Trajectories) -> bool:
    """A test for lack of fit: whether a broken line in one state explains most of what a linear step misses."""
    changes, linear = np.hsplit(np.vstack(list(stretches(data, [0], [0], _MOST_ROWS))), [data.n_states])

    def missed(causes: Array) -> Array:
        causes = causes / (np.abs(causes).max(0) + 1e-300)
        errors = changes - causes @ np.linalg.lstsq(causes, changes)[0]
        return (errors**2).sum(0) / max(len(causes) - causes.shape[1], 1) + _SLIGHT_MISFIT**2 * changes.var(0)

    states, plain = linear[:, : data.n_states].T, missed(linear)
    hinges = (np.maximum(state[:, None] - np.linspace(state.min(), state.max(), _KNOTS), 0) for state in states)
    return any((missed(np.hstack([linear, bends])) < plain / 2).any() for bends in hinges)
