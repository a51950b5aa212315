"""What the data show before any basis is chosen: their noise, and how the state moves between samples."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from tddp_gym import Task
from tddp_gym.basis import HistorySpace
from tddp_gym.validation import Array, steps_covering

from ..data import Trajectories
from .intersample import Interpolation, interpolation
from .loop import StepCost
from .noise import Noise, measure
from .records import RecordLayout, accumulate, split_fresh
from .regression import regress

# More would leave the fresh histories, which the controller also meets, too little say.
_MOST_WEIGHT = 100.0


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

    def step_cost(self) -> StepCost:
        """The cost of a step along the curve between its samples, as a function of the samples."""
        task, layout, n = self.task, _layout(self.task), self.task.n_states
        lags, size = max(layout.states_back, layout.inputs_back) + 2, n + task.n_inputs
        # A window for each signal at each lag that a record reads, with a one there and zeros elsewhere.
        ends = [steps_covering(delay, task.dt) for delay in (0, *task.delays, *task.input_delays)]
        read = np.unique(np.maximum(np.add.outer(ends, [-1, 0, 1]), 0))
        units = np.kron(np.arange(lags)[::-1] == read[:, None], np.eye(size)).reshape(-1, lags, size)
        records = layout.records(units[:, -layout.states_back - 2 :, :n], units[:, -layout.inputs_back - 2 : -1, n:]).T
        parts = [layout.before_step @ records, task.dt * records[layout.x_rate], records[layout.delivered_change]]
        signals = np.vstack([*parts, records[layout.u]]).reshape(-1, len(read), size)
        terms = np.zeros((lags, len(signals), size))
        terms[read] = signals.swapaxes(0, 1)
        return StepCost(terms, block_diag(self.between.mean_square(task.Q), task.R), task.n_inputs)


def _layout(task: Task) -> RecordLayout:
    return RecordLayout(HistorySpace(task.n_states, task.n_inputs), task)


def survey_data(task: Task, data: Trajectories) -> Survey:
    layout = _layout(task)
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
