"""How far above the best a stable law's cost may be, on the plants that the data leave possible."""

import numpy as np
from scipy.linalg import block_diag

from tddp_gym import Task
from tddp_gym.validation import Array

from ..identify.output_arx import OutputArx
from ..identify.records import plain_layout, plain_weights
from ..identify.state_arx import StateArx
from ..identify.survey import Survey
from .loop import StepCost, costs, forcing, horizon, loop_of, response_length, step_responses
from .report import DEFAULT_TOLERANCE
from .verdict import Model

# A mean or a median needs fewer draws than a tail does.
_DRAWS = 8
# Random mixtures of the recorded histories stand in for all of them.
_MIXTURES, _MIXTURE_SEED = 12, 24
# From this many runs on, their first histories show what a start is like.
_MANY_RUNS = 10
# These bound the time and the memory: in steps from states and from outputs, and in numbers.
_LONGEST_HORIZON, _LONGEST_FROM_OUTPUTS, _MOST_NUMBERS = 2**15, 2**13, 5_000_000
# The savings are found by a few steps of an iteration, which cannot tell a smaller remainder from none.
_LEAST_REMAINDER = 1e-3
# A disturbance whose cost is below this share of the recorded motion's is the fit's rounding.
_NEGLIGIBLE_DISTURBANCE = 1e-4
# The prior is fitted to the data too, which its draws do not show. On random machines, that cost about this share of
# what unrestricted weights would: their number over that of the steps.
_SELECTION_SHARE = 0.3


def _best(totals: Array, savings: Array) -> Array:
    return np.maximum(totals - savings, _LEAST_REMAINDER * totals)


def _step_cost(survey: Survey) -> StepCost:
    """The cost of a step along the curve between its samples, as a function of the samples."""
    task, layout, records = survey.task, plain_layout(survey.task), plain_weights(survey.task)
    parts = [layout.before_step @ records, task.dt * records[:, layout.x_rate], records[:, layout.delivered_change]]
    terms = np.hstack([*parts, records[:, layout.u]])
    return StepCost(terms, block_diag(survey.between.mean_square(task.Q), task.R), task.n_inputs)


def excess_from_histories(arx: StateArx, law: Array, survey: Survey) -> tuple[float, float]:
    """The expected excess from the recorded histories, and in one more case. That is from the histories that the runs
    begin with if they are many, and else under the disturbance, if the data show one.
    """
    task, n, cost = survey.task, survey.task.n_states, _step_cost(survey)
    many_runs, random = len(arx.first_histories) >= _MANY_RUNS, np.random.default_rng(_MIXTURE_SEED)
    samples = [arx.histories, arx.first_histories] if many_runs else [arx.histories]
    starts = np.concatenate(
        [np.tensordot(random.standard_normal((_MIXTURES, len(some))), some - some.mean(0), 1) for some in samples]
    )

    def forces(loop: Array) -> Array:
        from_starts = forcing(loop, cost, starts)
        innovations = np.zeros((*from_starts.shape[:2], n))
        innovations[0, :n] = arx.innovation
        return from_starts if many_runs else np.dstack([from_starts, innovations])

    def figures(plant: Array) -> tuple[Array, Array]:
        loop = loop_of(plant, law)
        return costs(loop, cost, forces(loop), length)

    likeliest = loop_of(arx.plant(), law)
    # Noisy data say little of what is slower than they are long. Exact ones leave no scatter to draw from.
    known, draws = (_LONGEST_HORIZON, 0) if arx.exact else (2 * arx.steps, _DRAWS)
    length = horizon(
        likeliest, cost, forces(likeliest), min(known, _LONGEST_HORIZON, _MOST_NUMBERS // likeliest[0].size)
    )
    columns = [figures(arx.plant()), *map(figures, arx.draws(draws))]
    totals, savings = np.add.reduceat(np.array(columns), [0, _MIXTURES], axis=2).swapaxes(0, 1)
    best = _best(totals, savings)
    at_mean, *drawn = totals / best - 1
    expected = np.mean(drawn, axis=0) if drawn else at_mean

    # The posterior's own scatter enters twice: it moves the likeliest plant, and the draws around that. A learner
    # that is right to assume more is more precise, so a small scatter is not held against it.
    scatter = np.clip(expected - at_mean, 0, DEFAULT_TOLERANCE)
    recorded, other = np.maximum(expected - 2 * scatter, expected / 4).tolist()
    # A sensor's error is gone after a step. A disturbance goes on costing, whatever the controller does.
    error = np.trace(arx.innovation.T @ task.Q @ arx.innovation)
    motion = np.diag(task.Q) @ arx.histories[:, -1, :n].var(0)
    disturbed = best[0, 1] > max(2 * error, _NEGLIGIBLE_DISTURBANCE * motion)
    return recorded, other if many_runs or disturbed else 0.0


def excess_under_noise(arx: OutputArx, law: Array, task: Task, lags: int) -> float:
    """Over the best controller of each drawn plant, under that plant's disturbances. The fit chose among `lags`."""
    p, size = task.n_states, task.n_states + task.n_inputs
    # A step pays for its input and for the output that it leads to.
    terms = np.array([np.diag([1.0] * p + [0.0] * (size - p)), np.diag([0.0] * p + [1.0] * (size - p))])
    cost = StepCost(terms, block_diag(task.Q, task.R), task.n_inputs)
    forces = np.zeros((len(law), 2 * size, p))
    forces[0, :p] = arx.innovation
    length = horizon(loop_of(arx.plant(), law), cost, forces, min(2 * arx.steps, _LONGEST_FROM_OUTPUTS))
    loops = (loop_of(plant, law) for plant in arx.draws(_DRAWS))
    totals, savings = np.sum([costs(loop, cost, forces, length) for loop in loops], axis=2).T
    return float(np.mean(totals / _best(totals, savings))) - 1 + _SELECTION_SHARE * lags * size / arx.steps


def scatter_after_steps(model: Model, law: Array, task: Task, sizes: Array) -> float:
    """How far the cost of steps of set point and load, of the signals' `sizes`, lies from the expected one."""
    p = task.n_states

    def cost(plant: Array) -> Array:
        errors = (step_responses(plant, law, response_length(law))[:, :p] - np.eye(p, len(sizes))) * sizes
        return np.add.reduceat((errors * (task.Q @ errors)).sum(axis=(0, 1)), [0, p])

    expected = cost(model.plant())
    return float(np.median([np.abs(cost(plant) / expected - 1).mean() for plant in model.draws(_DRAWS)]))
