"""What the data say of a fit from outputs: whether it shows the plant, and how near the best its controller is."""

import numpy as np
from scipy.linalg import block_diag

from tddp_gym import Task
from tddp_gym.errors import LearningError
from tddp_gym.validation import Array

from ...data import Trajectories
from ..loop import StepCost, costs, horizon, loop_of
from ..report import excitation_problem
from .arx import Arx
from .tracking import step_responses
from .window import WindowState

FEWEST_STEPS = 30
# The inputs must make an output e¹⁵ times as likely. Chance gave up to e¹³ on 200 logs in which they had no effect.
_CLEAR_EFFECT = 15.0
# With less of their news independent of the outputs, the inputs count as pure feedback.
_LEAST_EXCITATION = 0.02
# The prior is fitted to the data too, which its draws do not show. On random machines, that cost about this share of
# what unrestricted weights would: their number over that of the steps.
_SELECTION_SHARE = 0.3
_LAGS_AFTER_PEAK = 12
_COST_DRAWS, _SIGN_DRAWS = 8, 24


def require_usable(data: Trajectories) -> None:
    if data.steps < FEWEST_STEPS:
        raise LearningError(f"The data are too short: {data.steps} steps, and at least {FEWEST_STEPS} are needed.")
    signals = data.stacked()
    for name, span in zip(data.signal_names, np.ptp(signals, axis=0), strict=True):
        if not span:
            raise LearningError(
                f"{name} never changes, so the data show nothing of it. Leave it out, or move it; "
                "a step test must include a row from before the step."
            )
    inputs = np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(signals[:, data.n_states :].T)))[0]
    if problem := excitation_problem(1.0, np.sqrt(max(inputs, 0)) / 10):
        raise LearningError(problem.replace("follows from the states", "follows from another"))


def fit_problem(arx: Arx, data: Trajectories, lags: int, track: bool) -> str | None:
    """Why a fit that could choose from so many `lags` does not show the plant, if it does not."""
    if arx.excitation < _LEAST_EXCITATION:
        return (
            "The inputs follow from the outputs, so the log shows the controller that ran and not the plant. "
            "Add an independent random signal to each input, or move the set point often."
        )
    silent = [name for name, effect in zip(data.signal_names, arx.effects, strict=False) if effect < _CLEAR_EFFECT]
    if len(silent) >= (1 if track else data.n_states):
        return (
            f"The data show no clear effect of the inputs on {' or '.join(silent)} within {lags * data.dt:.3g} s. "
            "Check the columns, or record more rows with a stronger input."
        )
    peak = WindowState(arx.scaled).peak_lag
    if lags - peak < min(peak, _LAGS_AFTER_PEAK):
        return (
            f"The inputs take about {peak * data.dt:.3g} s to act, which is too near the longest memory that "
            f"can be fitted, {lags * data.dt:.3g} s. Record more rows, or use a longer `window` if you gave one."
        )
    return None


def has_clear_static_gain(arx: Arx) -> bool:
    """Whether nearly all drawn plants end up moving the way that the likeliest does, as integral action needs."""
    p = len(arx.innovation)
    likeliest, *drawn = (arx.plant(draw, 2.0)[:, :, p:].sum(0) * arx.sizes[p:] for draw in (None, *range(_SIGN_DRAWS)))
    return bool((np.linalg.eigvals(np.array(drawn) @ np.linalg.pinv(likeliest)).real.min(1) <= 0).sum() <= 1)


def drawn_loop(arx: Arx, law: Array, draw: int | None = None, widening: float = 1.0) -> Array:
    return loop_of(arx.plant(draw, widening), law)


def regulator_excess(arx: Arx, law: Array, task: Task, lags: int) -> float:
    """Over the best controller of each drawn plant, under that plant's disturbances."""
    p, size = task.n_states, task.n_states + task.n_inputs
    weight = block_diag(task.Q, task.R)
    cost = StepCost(np.array([np.diag(np.arange(size) < p), np.diag(np.arange(size) >= p)], float), weight, size - p)
    forces = np.zeros((len(law), 2 * size, p))
    forces[0, :p] = arx.innovation
    length = horizon(drawn_loop(arx, law), cost, forces, min(2 * arx.steps, 2**13))
    loops = (drawn_loop(arx, law, draw) for draw in range(_COST_DRAWS))
    totals, savings = np.sum([costs(loop, cost, forces, length) for loop in loops], axis=2).T
    return (
        float(np.mean(totals / np.maximum(totals - savings, 1e-3 * totals)))
        - 1
        + _SELECTION_SHARE * lags * size / arx.steps
    )


def step_scatter(arx: Arx, law: Array, task: Task) -> float:
    """How far the cost of the steps of set point and load lies from the expected one on the drawn plants."""
    p = task.n_states

    def cost(plant: Array) -> Array:
        errors = (step_responses(plant, law, 4 * len(law) + 256)[:, :p] - np.eye(p, len(arx.sizes))) * arx.sizes
        return np.add.reduceat((errors * (task.Q @ errors)).sum(axis=(0, 1)), [0, p])

    expected = cost(arx.plant())
    return float(np.median([np.abs(cost(arx.plant(draw)) / expected - 1).mean() for draw in range(_COST_DRAWS)]))
