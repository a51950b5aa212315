"""From outputs and inputs to a controller and its verdict."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tddp_gym import Task
from tddp_gym.errors import LearningError
from tddp_gym.system import MAX_OBSERVATION_SIZE
from tddp_gym.validation import Array

from ...data import Trajectories
from ..loop import StepCost, costs, horizon, margins
from ..report import Report, excitation_problem, percent
from ..verdict import is_stable_on_draws, unresolved_growth
from .arx import Arx, fit_arx
from .timescale import averaged, choose_stride, is_step_test, most_lags, usual_lags, with_rest_before
from .tracking import Assessment, Bounds, search, step_responses
from .window import Solver, WindowState, loop_of, refined, with_law

DEFAULT_TOLERANCE = 0.1
FEWEST_STEPS = 30
# The inputs must make an output e¹⁵ times as likely. Chance gave up to e¹³ on 200 logs in which they had no effect.
_CLEAR_EFFECT = 15.0
# With less of their news independent of the outputs, the inputs count as pure feedback.
_LEAST_EXCITATION = 0.02
# The prior is fitted to the data too, which its draws do not show. On random machines, that cost about this share of
# what unrestricted weights would: their number over that of the steps.
_SELECTION_SHARE = 0.3
_LAGS_AFTER_PEAK = 12
_COST_DRAWS, _PEAK_DRAWS = 8, 16
# R is raised by these factors in turn, until stability is confirmed.
_CAUTIONS = (1, 4, 16, 64, 256, 1024)
# At speed 1: the bounds on the peak sensitivity lie this far above 1, and the jitter is this share of the inputs' size.
_PEAK, _DRAWN_PEAK, _JITTER = 0.7, 0.9, 0.25
_STEP_TEST_SPEED = 0.7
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


def _require_excitation(data: Trajectories) -> None:
    signals = np.vstack([np.hstack([run.states, run.inputs]) for run in data.episodes])
    for name, span in zip(data.signal_names, np.ptp(signals, axis=0), strict=True):
        if not span:
            raise LearningError(
                f"{name} never changes, so the data show nothing of it. Leave it out, or move it; "
                "a step test must include a row from before the step."
            )
    inputs = np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(signals[:, data.n_states :].T)))[0]
    if problem := excitation_problem(1.0, np.sqrt(max(inputs, 0)) / 10):
        raise LearningError(problem.replace("follows from the states", "follows from another"))


def _require_effect(arx: Arx, data: Trajectories, goal: Goal) -> None:
    if arx.excitation < _LEAST_EXCITATION:
        raise LearningError(
            "The inputs follow from the outputs, so the log shows the controller that ran and not the plant. "
            "Add an independent random signal to each input, or move the set point often."
        )
    silent = [name for name, effect in zip(data.signal_names, arx.effects, strict=False) if effect < _CLEAR_EFFECT]
    if len(silent) >= (1 if goal.track else data.n_states):
        raise LearningError(
            f"The data show no clear effect of the inputs on {' or '.join(silent)}. Check the columns, "
            "or record more rows with a stronger input."
        )


def _regression(data: Trajectories, goal: Goal, room: int) -> tuple[Arx, int]:
    """The fit, and how many lags it could choose from. A window that ends near the dead time hides the response."""
    for lags in sorted({min(usual_lags(data), room), min(most_lags(data), room)}):
        arx = fit_arx(data, lags)
        holds_response = lags - arx.peak_lag >= min(arx.peak_lag, _LAGS_AFTER_PEAK)
        if holds_response and arx.effects.max() >= _CLEAR_EFFECT:
            break
    _require_effect(arx, data, goal)
    if not holds_response:
        remedy = "Use a longer `window`." if lags == room else "Record more rows."
        raise LearningError(
            f"The inputs take about {arx.peak_lag * data.dt:.3g} s to act, which is too near the longest memory that "
            f"can be fitted, {lags * data.dt:.3g} s. {remedy}"
        )
    return arx, lags


def _drawn_loop(arx: Arx, law: Array, draw: int | None = None, widening: float = 1.0) -> Array:
    return loop_of(arx.plant(draw, widening), law)


def _excess(arx: Arx, law: Array, task: Task) -> float:
    """Over the best controller of each drawn plant, under that plant's disturbances."""
    p, size = task.n_states, task.n_states + task.n_inputs
    weight = np.zeros((size, size))
    weight[:p, :p], weight[p:, p:] = task.Q, task.R
    cost = StepCost(np.array([np.diag(np.arange(size) < p), np.diag(np.arange(size) >= p)], float), weight, size - p)
    forces = np.zeros((len(law), 2 * size, p))
    forces[0, :p] = arx.innovation
    length = horizon(_drawn_loop(arx, law), cost, forces, min(2 * arx.steps, 2**13))
    loops = (_drawn_loop(arx, law, draw) for draw in range(_COST_DRAWS))
    totals, savings = np.sum([costs(loop, cost, forces, length) for loop in loops], axis=2).T
    return float(np.mean(totals / np.maximum(totals - savings, 1e-3 * totals))) - 1


def _tracking_excess(arx: Arx, law: Array, task: Task) -> float:
    """How far the cost of the steps of set point and load lies from the expected one on the drawn plants."""
    p = task.n_states

    def cost(plant: Array) -> Array:
        errors = (step_responses(plant, law, 4 * len(law) + 256)[:, :p] - np.eye(p, len(arx.sizes))) * arx.sizes
        return np.add.reduceat((errors * (task.Q @ errors)).sum(axis=(0, 1)), [0, p])

    expected = cost(arx.plant())
    return float(np.median([np.abs(cost(arx.plant(draw)) / expected - 1).mean() for draw in range(_COST_DRAWS)]))


class _Designer:
    """The laws for one fit. They are found in units of the signals' sizes, and returned in the log's."""

    def __init__(self, task: Task, arx: Arx, solver: Solver, filter_lags: int) -> None:
        self.arx, self.solver, self.filter_lags, self.state = arx, solver, filter_lags, WindowState(arx.scaled)
        self.outputs, self.inputs = np.split(arx.sizes, [task.n_states])
        self.Q, self.R = task.Q * np.outer(self.outputs, self.outputs), task.R * np.outer(self.inputs, self.inputs)

    def _solved(self, factor: float) -> tuple[Array, int]:
        return self.solver(*self.state.problem(self.Q / np.trace(self.R) / factor, self.R / np.trace(self.R)))

    def _physical(self, law: Array) -> Array:
        return law * self.inputs[:, None] / self.arx.sizes

    def regulator(self, factor: float) -> tuple[Array, int]:
        K, iterations = self._solved(factor)
        return self._physical(self.state.law(K)), iterations

    def tracker(self, goal: Goal, speed: float) -> tuple[Array, int, float, Array]:
        """The law, the iterations, the factor on R, and the peak sensitivity on each of some drawn plants."""
        arx, to_sizes = self.arx, self.arx.sizes / self.outputs[:, None]
        plants = [arx.plant(draw) * to_sizes for draw in (None, *range(_PEAK_DRAWS))]
        assessment = Assessment(plants, arx.innovation / self.outputs[:, None], self.filter_lags)
        bounds = Bounds(1 + _PEAK * speed, 1 + _DRAWN_PEAK * speed, _JITTER * speed)
        factor, load_filter = search(self.state, assessment, self.Q, self.R, goal.choose_R, bounds, self.filter_lags)
        K, iterations = self._solved(factor)
        law = load_filter.law(K)
        return self._physical(law), iterations, factor, assessment.peaks(law)


def design(task: Task, data: Trajectories, goal: Goal, solver: Solver, tolerance: float) -> Design:
    try:
        return _design(task, data, goal, solver, tolerance)
    except LearningError as error:
        return Design(task, Report("failed", (str(error),), steps=data.steps))


def _design(task: Task, data: Trajectories, goal: Goal, solver: Solver, tolerance: float) -> Design:
    if data.steps < FEWEST_STEPS:
        raise LearningError(f"The data are too short: {data.steps} steps, and at least {FEWEST_STEPS} are needed.")
    _require_excitation(data)
    step_test, notices, doubts = not goal.fixed_window and is_step_test(data), [], []
    if step_test:
        rested = with_rest_before(data)
        doubts.append(_step_test_notice(data, rested is not None))
        data = rested or data
    stride = 1 if goal.fixed_window else choose_stride(data)
    if stride > 1:
        data = averaged(data, stride)
        notices.append(
            f"The plant is slow for a row every {task.dt:g} s, so it was fitted to the means of {stride} rows. "
            "The controller still runs at every row."
        )
    room = task.n_samples if task.window or goal.fixed_window else MAX_OBSERVATION_SIZE // len(data.signal_names)
    room = max((room + 1) // stride - 1, 1)
    arx, lags = _regression(data, goal, room)

    designer, rate = (
        _Designer(task, arx, solver, min(_MOST_FILTER_LAGS // task.n_states, room)),
        unresolved_growth(data),
    )
    speed = goal.speed * (_STEP_TEST_SPEED if step_test else 1)
    for caution in _CAUTIONS[:2] if goal.track else _CAUTIONS:
        try:
            if goal.track:
                law, iterations, factor, peaks = designer.tracker(goal, speed / caution)
            else:
                (law, iterations), factor = designer.regulator(caution / speed**2), caution / speed**2
        except np.linalg.LinAlgError:
            continue
        if is_stable_on_draws(partial(_drawn_loop, arx, law), rate):
            break
    else:
        raise LearningError(
            "The data do not confirm that any controller stabilises the plant, however gentle. "
            "Record more steps, with a stronger input that switches more often."
        )

    weighted = replace(task, R=factor * task.R) if goal.choose_R else task
    if caution > 1:
        doubts.append(
            "The data do not confirm that the best controller is stable, so a gentler one is used"
            + ("." if goal.track else f", for {caution} times the weight on the inputs.")
        )
    if goal.track and (peak := np.sort(peaks)[-2]) > 1 + max(goal.speed, 1):
        doubts.append(
            f"The peak sensitivity may reach {peak:.2g}, so the loop is not robust. The plant may allow no better; "
            "otherwise a larger `R` or more data would help."
        )
    if goal.track:
        excess = _tracking_excess(arx, law, weighted)
    else:
        excess = _excess(arx, law, weighted) + _SELECTION_SHARE * lags * len(arx.sizes) / arx.steps
    if not excess <= tolerance:
        doubts.append(
            f"The controller is stable, but its cost is uncertain: it may be about {percent(excess)} above the best. "
            "More data or a stronger excitation may help."
        )
    report = Report(
        "doubtful" if doubts else "good",
        tuple(doubts),
        steps=arx.steps * stride,
        converged=True,
        iterations=iterations,
        excitation=arx.excitation,
        residual=float((np.linalg.norm(arx.innovation, axis=1) / designer.outputs).max()),
        value_positive=True,
        value_decreasing=True,
        estimated_excess=excess,
        margins=margins(_drawn_loop(arx, law), replace(weighted, dt=data.dt, window=0.0)),
    )
    fitted, taps = with_law(
        weighted if goal.fixed_window else replace(weighted, window=0.0), refined(law, task.n_states, stride)
    )
    return Design(fitted, report, taps, law, arx, data, tuple(notices))


def _step_test_notice(data: Trajectories, from_rest: bool) -> str:
    rest = "at rest before it, " if from_rest else ""
    return (
        f"The log is a step test, so the controller is a cautious one. The plant is taken to have been {rest}linear "
        "and free of drifting loads, and to do nothing fast that the step did not show. For a brisker and surer one, "
        f"switch each input between two levels at random, about every {data.dt * max(data.steps // 50, 1):.2g} s, "
        "for five times as long as this test."
    )
