"""From the models of a plant's outputs to a controller and its verdict."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from agents.common.analysis.loop import loop_of, margins
from agents.common.analysis.report import Report
from agents.common.analysis.verdict import confirmed, cost_doubts, holds, unresolved_growth
from agents.common.data import Trajectories
from agents.common.io.progress import STAGES
from agents.common.objective import Objective
from agents.common.result import Result
from tddp_gym.errors import LearningError
from tddp_gym.system import MAX_OBSERVATION_SIZE

from .designer import ControlLaw, Designer
from .excess import excess_under_noise, scatter_after_steps
from .models import Models, identify_env
from .regulator import Solver
from .robustness import Bounds
from .taps import coarsened, refined, with_controller
from .window import require_static_gain

# Until a controller holds, R is raised by these factors in turn. The first three also lower the speed for set points.
_BACK_OFFS = (1, 4, 16, 64, 256, 1024)
# The verdict is good only if no plausible plant's peak sensitivity is more than this many times the stated one.
_PEAK_SPREAD = 1.35
# A lag of this many times the log's length is reported as an integrator.
_LONGEST_LAG = 2.0


def most_samples(data: Trajectories, objective: Objective) -> int:
    """Return the most rows that the controller may read. Unless the window is given, that is half of the data."""
    if objective.task.window or objective.fixed_window:
        return objective.task.n_samples
    return min(MAX_OBSERVATION_SIZE // len(data.signal_names), max(data.steps // 2, 1))


def fit_outputs(data: Trajectories, objective: Objective, solver: Solver) -> Result:
    """Learn from an env's steps. It raises LearningError if they give no controller."""
    return design(identify_env(data, most_samples(data, objective), objective.track), objective, solver)


def design(models: Models, objective: Objective, solver: Solver) -> Result:
    """Return the controller for the best model that holds on all of them, with its verdict."""
    task, p = objective.task, models.data.n_states
    # The best regulator for a log without disturbances does nothing, which nobody wants of one.
    for_steps = objective.track or not (objective.fixed_window or models.shows_disturbances)
    if not for_steps:
        # A regulator lives on the detail of the disturbances, which only the ARX model has.
        models = models.designing_on(models.arx)
    designer = Designer(task, models, solver, models.room)
    control_law, back_off = _fastest(designer, models, objective, for_steps)

    task = replace(task, R=control_law.factor * task.R) if objective.choose_R else task
    shipped = refined(control_law.weights, p, models.stride)
    met = coarsened(shipped, p, models.stride)
    if for_steps:
        excess = scatter_after_steps(models.best, met, task, models.sizes)
    else:
        excess = excess_under_noise(models.arx, met, task, models.lags)
    stated = margins(loop_of(models.best.plant(), met), models.data.dt, task.R)
    doubts = [
        *models.doubts(),
        *design_doubts(objective, back_off, stated.peak_sensitivity, designer.peak_spread(met)),
        *cost_doubts(excess, objective.tolerance),
    ]
    report = confirmed(_own_report(models, control_law), stated, excess, doubts)
    task, taps = with_controller(task if objective.fixed_window else replace(task, window=0.0), shipped)
    return Result(task, report, taps, models=models, control_law=met)


def _fastest(designer: Designer, models: Models, objective: Objective, for_steps: bool) -> tuple[ControlLaw, int]:
    """Return the fastest controller up to the objective's speed that holds as shipped, and its back-off."""
    p, speed = objective.task.n_states, objective.speed
    for back_off in _BACK_OFFS[:3] if objective.track else _BACK_OFFS:
        STAGES.info("Designing the controller" if back_off == 1 else "Designing a gentler one")
        with suppress(np.linalg.LinAlgError):
            if objective.track:
                control_law = designer.tracker(Bounds.at_speed(speed / back_off), objective.choose_R)
            elif for_steps:
                control_law = designer.load_regulator(back_off / speed**2)
            else:
                control_law = designer.regulator(back_off / speed**2)
            STAGES.info("Trying it on the plants that the data leave possible")
            met = coarsened(refined(control_law.weights, p, models.stride), p, models.stride)
            if holds(met, models.plausible, unresolved_growth(models.data)):
                return control_law, back_off
    if objective.track:
        require_static_gain(models.arx)
    problem = (
        "The data do not confirm that any controller stabilises the plant, however gentle. "
        "Record more steps, with a stronger input that switches more often."
    )
    raise LearningError(" ".join([problem, *models.doubts()]))


def _own_report(models: Models, control_law: ControlLaw) -> Report:
    errors = np.linalg.norm(models.best.innovation, axis=1)
    paths = [] if models.process is None else models.in_log_time(models.process.paths)
    return Report(
        "failed",
        steps=models.arx.steps * models.stride,
        converged=True,
        iterations=control_law.iterations,
        excitation=models.arx.excitation,
        residual=float((errors / models.arx.sizes[: len(errors)]).max()),
        processes=tuple(
            path.simplified(_LONGEST_LAG * models.data.steps * models.data.dt) for row in paths for path in row
        ),
        process_role="design"
        if models.best is models.process
        else "check"
        if models.process in models.plausible
        else "none",
    )


def design_doubts(objective: Objective, back_off: int, peak: float, spread: float) -> Iterator[str]:
    """`spread` is how many times the stated `peak` sensitivity that of another plausible plant is."""
    if back_off > 1:
        weight = "" if objective.track else f", for {back_off} times the weight on the inputs"
        yield f"The data do not confirm that the best controller is stable, so a gentler one is used{weight}."
    if objective.track and peak > 1 + max(objective.speed, 1):
        yield (
            f"The loop is not robust: it amplifies some disturbances {peak:.2g} times (the peak sensitivity). The "
            "plant may allow no better; otherwise a lower `speed` or a larger `R` would help."
        )
    if spread > _PEAK_SPREAD:
        yield (
            f"The loop may ring more than is shown: its peak sensitivity is {peak:.2g} on the likeliest plant, but "
            f"{spread * peak:.2g} on another that explains the data. "
            "More data with sharper moves of the input would tell, and a lower `speed` is safer."
        )
