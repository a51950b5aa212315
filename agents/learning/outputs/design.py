"""From outputs and inputs to a controller and its verdict."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tddp_gym import Task
from tddp_gym.errors import LearningError
from tddp_gym.system import MAX_OBSERVATION_SIZE
from tddp_gym.validation import Array

from ...data import Trajectories
from ..loop import margins
from ..report import Report, percent
from ..verdict import is_stable_on_draws, unresolved_growth
from .arx import Arx, fit_arx
from .checks import drawn_loop, fit_problem, has_clear_static_gain, regulator_excess, require_usable, step_scatter
from .timescale import averaged, choose_stride, is_step_test, most_lags, usual_lags, with_rest_before
from .tracking import Assessment, Bounds, LoadFilter, first_guess, search
from .window import Solver, WindowState, refined, with_law

DEFAULT_TOLERANCE = 0.1
_PEAK_DRAWS = 16
# R is raised, or the speed of a set-point controller lowered, by these factors in turn,
# until stability is confirmed.
_CAUTIONS = (1, 4, 16, 64, 256, 1024)
# At speed 1: the bounds on the peak sensitivity lie this far above 1, and the jitter is this share of the inputs' size.
_PEAK, _DRAWN_PEAK, _JITTER = 0.7, 0.9, 0.25
_STEP_TEST_SPEED = 0.7
# A log is clean if its outputs are predicted to this share of a typical step. The load is a share of the inputs' size.
_CLEAN, _ASSUMED_LOAD = 2e-3, 0.1
_MOST_FILTER_LAGS = 1_500


@dataclass(frozen=True)
class Goal:
    """Whether to hold set points and how briskly, and whether the task's R and window are still to be chosen.

    A window that is not fixed only bounds the memory, if it has a length.
    """

    track: bool = False
    speed: float = 1.0
    choose_R: bool = False
    fixed_window: bool = True


@dataclass(frozen=True, eq=False)
class Design:
    """`law` and `arx` are for `data`, whose rows may be means of the log's. `taps` are for the log's `task`."""

    task: Task
    report: Report
    taps: Array | None = None
    law: Array | None = None
    arx: Arx | None = None
    data: Trajectories | None = None
    notices: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class _Law:
    """`factor` is the one on R that gave the `weights`, and `peak` a high peak sensitivity among drawn plants."""

    weights: Array
    iterations: int
    factor: float
    peak: float = 0.0


class _Designer:
    """The laws for one fit. They are found in units of the signals' sizes, and returned in the log's."""

    def __init__(self, task: Task, arx: Arx, solver: Solver, filter_lags: int) -> None:
        self.arx, self.solver, self.filter_lags, self.state = arx, solver, filter_lags, WindowState(arx.scaled)
        self.outputs, self.inputs = np.split(arx.sizes, [task.n_states])
        self.innovation = arx.innovation / self.outputs[:, None]
        self.Q, self.R = task.Q * np.outer(self.outputs, self.outputs), task.R * np.outer(self.inputs, self.inputs)

    def _solved(self, factor: float) -> tuple[Array, int]:
        return self.solver(*self.state.problem(self.Q / np.trace(self.R) / factor, self.R / np.trace(self.R)))

    def _physical(self, law: Array) -> Array:
        return law * self.inputs[:, None] / self.arx.sizes

    def regulator(self, speed: float, assume_load: bool) -> _Law:
        K, iterations = self._solved(speed**-2)
        estimator: WindowState | LoadFilter = self.state
        if assume_load:
            white = max(first_guess(self.state, self.innovation)[2], _ASSUMED_LOAD**2)
            estimator = LoadFilter.design(self.state, self.innovation, 0.0, white, self.filter_lags)
        return _Law(self._physical(estimator.law(K)), iterations, speed**-2)

    def tracker(self, choose_R: bool, speed: float) -> _Law:
        arx, to_sizes = self.arx, self.arx.sizes / self.outputs[:, None]
        plants = [arx.plant(draw) * to_sizes for draw in (None, *range(_PEAK_DRAWS))]
        assessment = Assessment(plants, self.innovation, self.filter_lags)
        bounds = Bounds(1 + _PEAK * speed, 1 + _DRAWN_PEAK * speed, _JITTER * speed)
        factor, load_filter = search(self.state, assessment, self.Q, self.R, choose_R, bounds, self.filter_lags)
        K, iterations = self._solved(factor)
        law = load_filter.law(K)
        return _Law(self._physical(law), iterations, factor, np.sort(assessment.peaks(law))[-2])

    def confirmed(self, goal: Goal, speed: float, assume_load: bool, rate: float) -> tuple[_Law, int]:
        """The briskest law up to `speed` whose stability is confirmed, and the caution that this took."""
        for caution in _CAUTIONS[:2] if goal.track else _CAUTIONS:
            with suppress(np.linalg.LinAlgError):
                law = (
                    self.tracker(goal.choose_R, speed / caution)
                    if goal.track
                    else self.regulator(speed / caution**0.5, assume_load)
                )
                if is_stable_on_draws(partial(drawn_loop, self.arx, law.weights), rate):
                    return law, caution
        raise LearningError(
            "The data do not confirm that any controller stabilises the plant, however gentle. "
            "Record more steps, with a stronger input that switches more often."
        )


def design(task: Task, data: Trajectories, goal: Goal, solver: Solver, tolerance: float) -> Design:
    try:
        return _design(task, data, goal, solver, tolerance)
    except LearningError as error:
        return Design(task, Report("failed", (str(error),), steps=data.steps))


def _design(task: Task, data: Trajectories, goal: Goal, solver: Solver, tolerance: float) -> Design:
    require_usable(data)
    speed, doubts = goal.speed, []
    if step_test := not goal.fixed_window and is_step_test(data):
        rested = with_rest_before(data)
        speed, doubts = speed * _STEP_TEST_SPEED, [_step_test_notice(data, rested is not None)]
        data = rested or data
    stride = 1 if goal.fixed_window else choose_stride(data)
    data = averaged(data, stride)
    samples = task.n_samples if task.window or goal.fixed_window else MAX_OBSERVATION_SIZE // len(data.signal_names)
    room = max((samples + 1) // stride - 1, 1)

    arx, lags = _regression(data, room, goal.track)
    designer = _Designer(task, arx, solver, min(_MOST_FILTER_LAGS // task.n_states, room))
    # The best regulator for a log without disturbances does nothing, which nobody wants of one.
    assume_load = step_test or (not goal.fixed_window and _is_clean(arx, data))
    law, caution = designer.confirmed(goal, speed, assume_load, unresolved_growth(data))
    task = replace(task, R=law.factor * task.R) if goal.choose_R else task
    for_steps = goal.track or assume_load
    excess = step_scatter(arx, law.weights, task) if for_steps else regulator_excess(arx, law.weights, task, lags)
    doubts += _doubts(goal, law, caution, excess, tolerance)
    report = Report(
        "doubtful" if doubts else "good",
        tuple(doubts),
        steps=arx.steps * stride,
        converged=True,
        iterations=law.iterations,
        excitation=arx.excitation,
        residual=float(np.linalg.norm(designer.innovation, axis=1).max()),
        value_positive=True,
        value_decreasing=True,
        estimated_excess=excess,
        margins=margins(drawn_loop(arx, law.weights), replace(task, dt=data.dt, window=0.0)),
    )
    notice = (
        f"The plant is slow for a row every {task.dt:g} s, so it was fitted to the means of {stride} rows. "
        "The controller still runs at every row."
    )
    task = task if goal.fixed_window else replace(task, window=0.0)
    task, taps = with_law(task, refined(law.weights, task.n_states, stride))
    return Design(task, report, taps, law.weights, arx, data, (notice,) * (stride > 1))


def _regression(data: Trajectories, room: int, track: bool) -> tuple[Arx, int]:
    """The fit, and how many lags it could choose from. The longest window is tried only if the usual one fails."""
    for lags in sorted({min(usual_lags(data), room), min(most_lags(data), room)}):
        arx = fit_arx(data, lags)
        if (problem := fit_problem(arx, data, lags, track)) is None:
            break
    else:
        raise LearningError(problem)
    # Far lags leave room for slow modes that a log this long cannot pin down, and that blur the static gain.
    for shorter in (lags // 2, lags // 4) if track and not has_clear_static_gain(arx) else ():
        simpler = fit_arx(data, max(shorter, 1))
        if (
            has_clear_static_gain(simpler)
            and _holds_as_much(simpler, arx)
            and not fit_problem(simpler, data, shorter, track)
        ):
            return simpler, shorter
    return arx, lags


def _holds_as_much(simpler: Arx, arx: Arx) -> bool:
    """A window that has lost the dead time, or an echo, shows far less of the inputs' effect."""
    return bool((simpler.effects > 0.8 * arx.effects).all())


def _is_clean(arx: Arx, data: Trajectories) -> bool:
    steps = np.vstack([np.diff(run.states, axis=0) for run in data.episodes]).std(0)
    return bool((np.linalg.norm(arx.innovation, axis=1) < _CLEAN * steps).all())


def _doubts(goal: Goal, law: _Law, caution: int, excess: float, tolerance: float) -> Iterator[str]:
    if caution > 1:
        weight = "" if goal.track else f", for {caution} times the weight on the inputs"
        yield f"The data do not confirm that the best controller is stable, so a gentler one is used{weight}."
    if law.peak > 1 + max(goal.speed, 1):
        yield (
            f"The peak sensitivity may reach {law.peak:.2g}, so the loop is not robust. The plant may allow no better; "
            "otherwise a lower `speed`, a larger `R` or more data would help."
        )
    if not excess <= tolerance:
        yield (
            f"The controller is stable, but its cost is uncertain: it may be about {percent(excess)} higher. "
            "More data or a stronger excitation may help."
        )


def _step_test_notice(data: Trajectories, from_rest: bool) -> str:
    rest = "at rest before it, " if from_rest else ""
    return (
        f"The log is a step test, so the controller is a cautious one. The plant is taken to have been {rest}linear "
        "and free of drifting loads, and to do nothing fast that the step did not show. For a brisker and surer one, "
        f"switch each input between two levels at random, about every {data.dt * max(data.steps // 50, 1):.2g} s, "
        "for five times as long as this test."
    )
