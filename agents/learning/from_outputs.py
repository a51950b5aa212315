"""From a log of outputs to a controller and its verdict."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tddp_gym.errors import LearningError
from tddp_gym.system import MAX_OBSERVATION_SIZE

from ..analysis.excess import excess_under_noise, scatter_after_steps
from ..analysis.loop import loop_of, margins
from ..analysis.report import Report
from ..analysis.robustness import Bounds
from ..analysis.verdict import confirmed, cost_doubts, holds, unresolved_growth
from ..data import Trajectories
from ..design.designer import Designer, Law
from ..design.objective import Objective
from ..design.regulator import Solver
from ..design.taps import refined, with_law
from ..identify.models import Models, identify, lags_within
from .result import Result

# Until a law holds, R is raised by these factors in turn, or the speed for set points lowered by the first two.
_BACK_OFFS = (1, 4, 16, 64, 256, 1024)
# One step says little about fast motion.
_STEP_TEST_SPEED = 0.7


def fit_outputs(data: Trajectories, objective: Objective, solver: Solver) -> Result:
    """It raises LearningError if the data give no controller."""
    task = objective.task
    samples = (
        task.n_samples if task.window or objective.fixed_window else MAX_OBSERVATION_SIZE // len(data.signal_names)
    )
    models = identify(data, samples, objective.track, objective.fixed_window)
    designer = Designer(task, models, solver, lags_within(samples, models.stride))
    # The best regulator for a log without disturbances does nothing, which nobody wants of one.
    for_steps = objective.track or not (objective.fixed_window or models.shows_disturbances)
    law, back_off = _briskest(designer, models, objective, for_steps)

    task = replace(task, R=law.factor * task.R) if objective.choose_R else task
    if for_steps:
        excess = scatter_after_steps(models.best, law.weights, task, models.sizes)
    else:
        excess = excess_under_noise(models.arx, law.weights, task, models.lags)
    peak = designer.highest_peak(law.weights) if objective.track else 0.0
    doubts = [*_doubts(objective, models, back_off, peak), *cost_doubts(excess, objective.tolerance)]
    own = Report(
        "good",
        steps=models.arx.steps * models.stride,
        converged=True,
        iterations=law.iterations,
        excitation=models.arx.excitation,
        residual=float((np.linalg.norm(models.best.innovation, axis=1) / models.arx.sizes[: task.n_states]).max()),
    )
    report = confirmed(own, margins(loop_of(models.best.plant(), law.weights), models.data.dt, task.R), excess, doubts)
    task = task if objective.fixed_window else replace(task, window=0.0)
    task, taps = with_law(task, refined(law.weights, task.n_states, models.stride))
    return Result(task, report, taps, notices=tuple(_notices(models)), models=models, law=law.weights)


def _briskest(designer: Designer, models: Models, objective: Objective, for_steps: bool) -> tuple[Law, int]:
    """The briskest law up to the objective's speed that holds, and the back-off that this took."""
    speed = objective.speed * (_STEP_TEST_SPEED if models.step_test else 1.0)
    for back_off in _BACK_OFFS[:2] if objective.track else _BACK_OFFS:
        with suppress(np.linalg.LinAlgError):
            if objective.track:
                law = designer.tracker(Bounds.at_speed(speed / back_off), objective.choose_R)
            elif for_steps:
                law = designer.load_regulator(back_off / speed**2)
            else:
                law = designer.regulator(back_off / speed**2)
            if holds(law.weights, models.plausible, unresolved_growth(models.data)):
                return law, back_off
    raise LearningError(
        "The data do not confirm that any controller stabilises the plant, however gentle. "
        "Record more steps, with a stronger input that switches more often."
    )


def _notices(models: Models) -> Iterator[str]:
    if models.stride > 1:
        yield (
            f"The plant is slow for a row every {models.data.dt / models.stride:g} s, so it was fitted to the means "
            f"of {models.stride} rows. The controller still runs at every row."
        )


def _doubts(objective: Objective, models: Models, back_off: int, peak: float) -> Iterator[str]:
    if models.step_test:
        data, rest = models.data, "at rest before it, " if models.from_rest else ""
        yield (
            f"The log is a step test, so the controller is a cautious one. The plant is taken to have been {rest}"
            "linear and free of drifting loads, and to do nothing fast that the step did not show. For a brisker and "
            "surer one, switch each input between two levels at random, about every "
            f"{data.dt * max(data.steps // 50, 1):.2g} s, for five times as long as this test."
        )
    if back_off > 1:
        weight = "" if objective.track else f", for {back_off} times the weight on the inputs"
        yield f"The data do not confirm that the best controller is stable, so a gentler one is used{weight}."
    if peak > 1 + max(objective.speed, 1):
        yield (
            f"The peak sensitivity may reach {peak:.2g}, so the loop is not robust. The plant may allow no better; "
            "otherwise a lower `speed`, a larger `R` or more data would help."
        )
