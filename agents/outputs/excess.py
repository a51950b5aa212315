"""How far above the best a controller from outputs may be, on the plants that the data leave possible."""

import numpy as np
from scipy.linalg import block_diag

from agents.common.analysis.excess import DRAWS, best_costs
from agents.common.analysis.loop import StepCost, costs, horizon, loop_of, response_length, step_responses
from agents.common.analysis.verdict import Model
from tddp_gym import Task
from tddp_gym.validation import Array

from .output_arx import OutputArx

# This bounds the time, in steps.
_LONGEST_HORIZON = 2**13
# The prior is fitted to the data too, which its draws do not show. On random machines, that cost about this share of
# what unrestricted weights would: their number over that of the steps.
_SELECTION_SHARE = 0.3


def excess_under_noise(arx: OutputArx, control_law: Array, task: Task, lags: int) -> float:
    """Over the best controller of each drawn plant, under that plant's disturbances. The fit chose among `lags`."""
    p, size = task.n_states, task.n_states + task.n_inputs
    # A step pays for its input and for the output that it leads to.
    terms = np.array([np.diag([1.0] * p + [0.0] * (size - p)), np.diag([0.0] * p + [1.0] * (size - p))])
    cost = StepCost(terms, block_diag(task.Q, task.R), task.n_inputs)
    forces = np.zeros((len(control_law), 2 * size, p))
    forces[0, :p] = arx.innovation
    length = horizon(loop_of(arx.plant(), control_law), cost, forces, min(2 * arx.steps, _LONGEST_HORIZON))
    loops = (loop_of(plant, control_law) for plant in arx.draws(DRAWS))
    totals, savings = np.sum([costs(loop, cost, forces, length) for loop in loops], axis=2).T
    return float(np.mean(totals / best_costs(totals, savings))) - 1 + _SELECTION_SHARE * lags * size / arx.steps


def scatter_after_steps(model: Model, control_law: Array, task: Task, sizes: Array) -> float:
    """How far the cost of steps of set point and load, of the signals' `sizes`, lies from the expected one."""
    p = task.n_states

    def cost(plant: Array) -> Array:
        errors = (
            step_responses(plant, control_law, response_length(control_law))[:, :p] - np.eye(p, len(sizes))
        ) * sizes
        return np.add.reduceat((errors * (task.Q @ errors)).sum(axis=(0, 1)), [0, p])

    expected = cost(model.plant())
    return float(np.median([np.abs(cost(plant) / expected - 1).mean() for plant in model.draws(DRAWS)]))
