"""From a log of outputs to a controller and its verdict."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tddp_gym.errors import LearningError
from tddp_gym.system import MAX_OBSERVATION_SIZE

from ..analysis.doubts import data_doubts
from ..analysis.excess import excess_under_noise, scatter_after_steps
from ..analysis.loop import loop_of, margins
from ..analysis.report import Report
from ..analysis.robustness import Bounds
from ..analysis.verdict import confirmed, cost_doubts, holds, unresolved_growth
from ..data import Trajectories
from ..design.designer import Designer, Law
from ..design.feedforward import FeedforwardDesign
from ..design.objective import Objective
from ..design.regulator import Solver
from ..design.taps import coarsened, refined, with_law
from ..identify.disturbances import identify_disturbed
from ..identify.models import Models, lags_within
from ..io.progress import STAGES
from .feeding_forward import feedforward_for
from .result import Result

# Until a law holds, R is raised by these factors in turn, or the speed for set points lowered by the first two.
_BACK_OFFS = (1, 4, 16, 64, 256, 1024)
# The verdict is good only if no plausible plant's peak sensitivity is more than this many times the stated one.
_PEAK_SPREAD = 1.35


def fit_outputs(data: Trajectories, objective: Objective, solver: Solver) -> Result:
    """It raises LearningError if the data give no controller."""
    task, p = objective.task, data.n_states
    samples = task.n_samples if task.window or objective.fixed_window else MAX_OBSERVATION_SIZE // (p + data.n_inputs)
    models = identify_disturbed(data, samples, objective.track, objective.fixed_window)
    # The best regulator for a log without disturbances does nothing, which nobody wants of one.
    for_steps = objective.track or not (objective.fixed_window or models.shows_disturbances)
    if not for_steps:
        # A regulator lives on the detail of the disturbances, which only the long regression has.
        models = models.designing_on(models.arx)
    designer = Designer(task, models, solver, lags_within(samples, models.stride))
    law, back_off = _briskest(designer, models, objective, for_steps)

    task = replace(task, R=law.factor * task.R) if objective.choose_R else task
    shipped = refined(law.weights, p, models.stride)
    met = coarsened(shipped, p, models.stride)
    if for_steps:
        excess = scatter_after_steps(models.best, met, task, models.sizes)
    else:
        excess = excess_under_noise(models.arx, met, task, models.lags)
    stated = margins(loop_of(models.best.plant(), met), models.data.dt, task.R)
    doubts = [
        *data_doubts(models),
        *design_doubts(objective, back_off, stated.peak_sensitivity, designer.peak_spread(met)),
        *cost_doubts(excess, objective.tolerance),
    ]
    report = confirmed(_own_report(models, law), stated, excess, doubts)
    task, taps = with_law(task if objective.fixed_window else replace(task, window=0.0), shipped)
    feedforward = feedforward_for(models, met)
    return Result(
        task,
        report,
        taps,
        notices=tuple(_notices(models, feedforward)),
        models=models,
        law=met,
        feedforward=feedforward,
    )


def _briskest(designer: Designer, models: Models, objective: Objective, for_steps: bool) -> tuple[Law, int]:
    """The briskest law up to the objective's speed that holds as it is shipped, and the back-off that this took."""
    p, speed = objective.task.n_states, objective.speed
    for back_off in _BACK_OFFS[:2] if objective.track else _BACK_OFFS:
        STAGES.info("Designing the controller" if back_off == 1 else "Designing a gentler one")
        with suppress(np.linalg.LinAlgError):
            if objective.track:
                law = designer.tracker(Bounds.at_speed(speed / back_off), objective.choose_R)
            elif for_steps:
                law = designer.load_regulator(back_off / speed**2)
            else:
                law = designer.regulator(back_off / speed**2)
            STAGES.info("Trying it on the plants that the data leave possible")
            met = coarsened(refined(law.weights, p, models.stride), p, models.stride)
            if holds(met, models.plausible, unresolved_growth(models.data)):
                return law, back_off
    problem = (
        "The data do not confirm that any controller stabilises the plant, however gentle. "
        "Record more steps, with a stronger input that switches more often."
    )
    raise LearningError(" ".join([problem, *data_doubts(models)]))


def _own_report(models: Models, law: Law) -> Report:
    errors = np.linalg.norm(models.best.innovation, axis=1)
    paths = [] if models.process is None else models.in_log_time(models.process.paths)
    return Report(
        "failed",
        steps=models.arx.steps * models.stride,
        converged=True,
        iterations=law.iterations,
        excitation=models.arx.excitation,
        residual=float((errors / models.arx.sizes[: len(errors)]).max()),
        processes=tuple(path.simplified() for row in paths for path in row),
        process_role="design"
        if models.best is models.process
        else "check"
        if models.process in models.plausible
        else "none",
    )


def _notices(models: Models, feedforward: FeedforwardDesign | None) -> Iterator[str]:
    for name, left in zip(models.data.disturbance_names, feedforward.left if feedforward else (), strict=True):
        if left >= 1:
            yield f"The data do not show the effect of {name} well enough, so it is not fed forward."
    if models.stride > 1:
        yield (
            f"The plant is slow for a row every {models.data.dt / models.stride:g} s, so it was fitted to the means "
            f"of {models.stride} rows. The controller still runs at every row."
        )


def design_doubts(objective: Objective, back_off: int, peak: float, spread: float) -> Iterator[str]:
    """`spread` is how many times the stated `peak` sensitivity that of another plausible plant is."""
    if back_off > 1:
        weight = "" if objective.track else f", for {back_off} times the weight on the inputs"
        yield f"The data do not confirm that the best controller is stable, so a gentler one is used{weight}."
    if objective.track and peak > 1 + max(objective.speed, 1):
        yield (
            f"The peak sensitivity is {peak:.2g}, so the loop is not robust. The plant may allow no better; "
            "otherwise a lower `speed` or a larger `R` would help."
        )
    if spread > _PEAK_SPREAD:
        yield (
            f"The peak sensitivity is {peak:.2g} on the likeliest plant, but {spread * peak:.2g} on another that "
            "explains the data. More data with sharper moves of the input would tell, and a lower `speed` is safer."
        )
