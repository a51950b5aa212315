"""From a log of the whole state to a controller and its verdict."""

import contextlib
from dataclasses import replace

import numpy as np

from agents.common.analysis.excess import excess_from_histories
from agents.common.analysis.loop import is_stable, loop_of, margins
from agents.common.analysis.report import Report
from agents.common.analysis.unexcited import unexcited_gain
from agents.common.analysis.verdict import confirmed, cost_doubts, holds, unresolved_growth
from agents.common.data import Trajectories
from agents.common.identify.delay import estimate_delay, estimate_input_delay
from agents.common.identify.delay_placement import with_estimated_delays
from agents.common.identify.delay_plant import delay_plants
from agents.common.identify.state_arx import StateArx, fit_state_arx
from agents.common.identify.survey import Survey, is_nonlinear, survey_data
from agents.common.identify.weights import estimate_weights
from agents.common.io.progress import STAGES
from agents.common.objective import Objective
from agents.common.result import Result
from tddp_gym import Task, validation
from tddp_gym.errors import LearningError
from tddp_gym.validation import Array

from .env_checks import late_input_problem
from .method import Method

# A linear plant that misses this share of a state's rate is no model of it.
_FAR_FROM_LINEAR = 0.3
# The gain is divided by these, to see whether a gentler controller would do.
_GENTLER = (2, 4, 8, 16)
# Beyond this excess, the controller was made for a plant that is not the logged one, so nothing vouches for that plant
# where the log is silent.
_MISDESIGNED = 0.1
_UNEXCITED = (
    "The controller reacts strongly to quick motions that the logged input never had, so a resonance there could make "
    "it unstable. Record an input with sharp steps, or make `R` larger."
)
_SLOW_MODE = (
    "The plant has a drift or a barely damped mode that the controller hardly affects. "
    "The data cannot tell whether it decays; longer runs would."
)
_TOO_NOISY = (
    "The sensors are too noisy for runs this short to confirm that the controller stabilises the plant. "
    "Record more steps, in longer runs."
)


def fit_states(data: Trajectories, objective: Objective, method: Method, needed: int) -> Result:
    """`needed` is the fewest steps that the method can use."""
    task = objective.task
    lookback = task.window if task.delay is None else max(task.delays)
    usable = data.usable_steps(validation.steps_covering(max(lookback, *task.input_delays), task.dt))
    if usable < needed:
        problem = (
            f"The data are too short: {usable:,} steps have {lookback:g} s of unbroken history before them, "
            f"and the rank condition needs at least {needed:,}. Record more steps."
        )
        return Result(task, Report("failed", (problem,), steps=usable, excitation=0.0))
    if late := late_input_problem(task, data, needed):
        return Result(task, Report("failed", (late,), steps=usable))
    STAGES.info("Learning from %s steps", f"{usable:,}")
    notices = doubts = tuple[str, ...]()
    if task.delay is None and objective.estimate_weights:
        task = with_estimated_delays(task, data)
    elif task.delay is None:
        delay, notices = estimate_delay(task, data)
        task = replace(task, delay=delay)
    survey = survey_data(task, data)
    if objective.estimate_weights:
        weights = estimate_weights([survey])
        survey, doubts = replace(survey, task=replace(task, Q=weights.Q, R=weights.R)), weights.doubts
    result = method.from_states(survey)
    report = replace(result.report, problems=(*result.report.problems, *doubts))
    if result.taps is not None and report.converged:
        STAGES.info("Trying the controller on the plants that the data leave possible")
        report = _judged(survey, survey.task.by_lag(result.taps), report, objective.tolerance)
    return replace(result, report=report, notices=(*notices, *result.notices))


def _judged(survey: Survey, control_law: Array, own: Report, tolerance: float) -> Report:
    """The method's problems stand, and its estimate of the excess is a floor."""
    # An ARX model predicts any smooth motion, so it cannot vouch for a plant that is far from linear.
    if survey.misfit >= _FAR_FROM_LINEAR and is_nonlinear(survey.data):
        return replace(own, problems=(*_not_linear(survey), *own.problems), estimated_excess=np.nan)
    task, arx, rate = survey.task, fit_state_arx(survey.task, survey.data), unresolved_growth(survey.data)
    likeliest, stable = loop_of(arx.plant(), control_law), holds(control_law, [arx], rate)
    recorded, other = excess_from_histories(arx, control_law, survey) if stable else (np.inf, np.inf)
    # Such slow growth is the controller's fault only if a better controller would halve the cost.
    if not (stable and (recorded < 1 or holds(control_law, [arx]))):
        problems = (*_refusal(survey, arx, control_law, rate), *own.problems)
        finite = is_stable(likeliest, rate)
        return replace(own, problems=problems, value_positive=finite, estimated_excess=np.nan)
    if not _holds_behind_noise(survey, arx, control_law):
        return replace(own, problems=(_TOO_NOISY, *own.problems), estimated_excess=np.nan)

    excess = float(np.nanmax([recorded, other, own.estimated_excess]))
    if excess > _MISDESIGNED and unexcited_gain(likeliest, survey.data) >= 1:
        problems = (_UNEXCITED, *_unmodelled(task, survey.data, arx), *own.problems)
        return replace(own, problems=problems, estimated_excess=np.nan)
    doubts = cost_doubts(excess, tolerance)
    if doubts and not excess < 2 * own.estimated_excess:
        doubts += _not_linear(survey) + _unmodelled(task, survey.data, arx)
    if not is_stable(likeliest):
        doubts.append(_SLOW_MODE)
    return confirmed(own, margins(likeliest, task.dt, task.R), excess, doubts)


def _holds_behind_noise(survey: Survey, arx: StateArx, control_law: Array) -> bool:
    """A regression sees through a sensor's noise by averaging. If its memory is cut short, its loops seem steadier
    than they are, and no draw shows that. A model that takes the noise out instead then has a say.
    """
    mostly_noise = survey.noise.sensor > (arx.innovation**2).sum(1) / 2
    if not (arx.cut_short and mostly_noise.any()):
        return True
    return all(is_stable(loop_of(plant, control_law)) for plant in delay_plants(survey.task, survey.data))


def _refusal(survey: Survey, arx: StateArx, control_law: Array, rate: float) -> list[str]:
    """The causes, and what cures them."""
    if is_stable(loop_of(arx.plant(), control_law)):
        cause = (
            "The data do not confirm that the controller stabilises the plant. "
            "Record more steps, with a stronger input that switches more often."
        )
    else:
        cause = "The controller does not stabilise the plant that best predicts the data."
    unmodelled = _unmodelled(survey.task, survey.data, arx)
    # Where no linear plant fits, none can vouch for a gentler controller either.
    if not_linear := _not_linear(survey):
        return [*not_linear, cause, *unmodelled]
    for factor in _GENTLER:
        if holds(control_law / factor, [arx], rate):
            # A high gain falls as the square root of R.
            return [cause, f"A gentler controller may do: make `R` about {2 * factor**2} times as large.", *unmodelled]
    return [cause, *unmodelled]


def _unmodelled(task: Task, data: Trajectories, arx: StateArx) -> list[str]:
    """What the data show that the task leaves out, with the remedy."""
    if arx.memory == 1:
        return []
    with contextlib.suppress(LearningError):
        dead_time, _ = estimate_input_delay(task, data, None)
        nearest = min(task.input_delays, key=lambda delay: abs(dead_time - delay))
        if abs(dead_time - nearest) > 0.5 * task.dt:
            return [
                f"The input seems to take about {dead_time:.3g} s to act, not {nearest:.3g} s. For a dead "
                'time, use `input_delay="estimate"`. A lag or an unmeasured state looks much the same.'
            ]
    return [
        "The states alone do not predict the next step: there may be noise, a load, a lag, a filter, an unmeasured "
        'state or another delay. Check the delay with `delay="estimate"` and a `window`, and '
        "record any state that is missing, or name the signals as `outputs`."
    ]


def _not_linear(survey: Survey) -> list[str]:
    if survey.misfit < _FAR_FROM_LINEAR:
        return []
    return [
        f"The best linear plant with these delays misses a state's rate by {survey.misfit:.0%}. The learner's "
        "assumptions fail: the plant may be nonlinear, change with time, be strongly disturbed or have a hidden state. "
        "For a nonlinear plant in an env, use PlanningAgent."
    ]
