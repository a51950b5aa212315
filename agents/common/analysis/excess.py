"""How far above the best a stable controller's cost may be, on the plants that the data leave possible."""

import numpy as np
from scipy.linalg import block_diag

from tddp_gym.validation import Array

from ..identify.records import plain_layout, plain_weights
from ..identify.state_arx import StateArx
from ..identify.survey import Survey
from .loop import StepCost, costs, forcing, horizon, loop_of
from .report import DEFAULT_TOLERANCE

# A mean or a median needs fewer draws than a tail does.
DRAWS = 8
# Random mixtures of the recorded histories stand in for all of them.
_MIXTURES, _MIXTURE_SEED = 12, 24
# From this many runs on, their first histories show what a start is like.
_MANY_RUNS = 10
# These bound the time and the memory: in steps, and in numbers.
_LONGEST_HORIZON, _MOST_NUMBERS = 2**15, 5_000_000
# The savings are found by a few steps of an iteration, which cannot tell a smaller remainder from none.
_LEAST_REMAINDER = 1e-3
# A disturbance whose cost is below this share of the recorded motion's is the fit's rounding.
_NEGLIGIBLE_DISTURBANCE = 1e-4


def best_costs(totals: Array, savings: Array) -> Array:
    return np.maximum(totals - savings, _LEAST_REMAINDER * totals)


def _step_cost(survey: Survey) -> StepCost:
    """The cost of a step along the curve between its samples, as a function of the samples."""
    task, layout, records = survey.task, plain_layout(survey.task), plain_weights(survey.task)
    parts = [layout.before_step @ records, task.dt * records[:, layout.x_rate], records[:, layout.delivered_change]]
    terms = np.hstack([*parts, records[:, layout.u]])
    return StepCost(terms, block_diag(survey.between.mean_square(task.Q), task.R), task.n_inputs)


def excess_from_histories(arx: StateArx, control_law: Array, survey: Survey) -> tuple[float, float]:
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
        loop = loop_of(plant, control_law)
        return costs(loop, cost, forces(loop), length)

    likeliest = loop_of(arx.plant(), control_law)
    # Noisy data say little of what is slower than they are long. Exact ones leave no scatter to draw from.
    known, draws = (_LONGEST_HORIZON, 0) if arx.exact else (2 * arx.steps, DRAWS)
    length = horizon(
        likeliest, cost, forces(likeliest), min(known, _LONGEST_HORIZON, _MOST_NUMBERS // likeliest[0].size)
    )
    columns = [figures(arx.plant()), *map(figures, arx.draws(draws))]
    totals, savings = np.add.reduceat(np.array(columns), [0, _MIXTURES], axis=2).swapaxes(0, 1)
    best = best_costs(totals, savings)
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
