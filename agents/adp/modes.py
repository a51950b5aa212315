"""Policy iteration with one gain for each mode: the phase of a periodic plant, and the ages of messages.

The superposed steps of `iteration.py` say where a unit w or a unit u leads. With modes they do so for each phase, and
the counted changes of the ages say which mode follows. Policy evaluation is then one equation for each mode i,

    Pᵢ = Lᵢ' (Wᵢ + Σⱼ chanceᵢⱼ Tᵢⱼ' Pⱼ Tᵢⱼ) Lᵢ,    Lᵢ = [1; −Kᵢ],

and improvement minimises each bracket over u. With one mode, that is the iteration for a held input.
`theory.jump` solves these coupled equations.
"""

from dataclasses import replace

import numpy as np

from agents.common.adaptive import AdaptivePolicy
from agents.common.analysis.report import Report
from agents.common.analysis.verdict import confirmed, cost_doubts
from agents.common.data import Trajectories
from agents.common.data.observed import by_phase
from agents.common.identify.chances import estimate_lags
from agents.common.identify.excitation import excitation_problem
from agents.common.identify.hidden_lags import NextSample
from agents.common.identify.survey import Survey, survey_data
from agents.common.identify.weights import estimate_weights
from agents.common.objective import Objective
from agents.common.result import Result
from tddp_gym import Task
from tddp_gym.errors import LearningError, StabilityError
from tddp_gym.lags import Lag, Lags
from tddp_gym.theory.jump import Iteration, JumpSystem, ModePolicy, predicting_gains
from tddp_gym.validation import Array

from .coordinates import history_space
from .fit import Iterate, steps_needed
from .mode_steps import BasisSteps, ModeSteps, PhaseSteps
from .settings import DEGREES, MODE_DEVIATIONS, PHASE_MISFIT, UNSEEN_LAG, Settings

_UNCONFIRMED = (
    "The data do not confirm that the controller holds the plant in the mean square: it fails on a plant or on lags "
    "that they leave possible. Record more steps."
)


def fit_modes(settings: Settings, data: Trajectories, objective: Objective, unlagged: Result | None) -> Result:
    """`unlagged` is the fit of a plant without phases, which gives the degree and a verdict on the plant's steps."""
    task, doubts = objective.task, () if unlagged is None else unlagged.report.problems
    surveys = _surveys(task, data)
    if unlagged is None and objective.estimate_weights:
        weights = estimate_weights(surveys)
        task, doubts = replace(task, Q=weights.Q, R=weights.R), weights.doubts
        surveys = [replace(survey, task=task) for survey in surveys]
    degree = None if unlagged is None else unlagged.report.degree
    result = _fit_at(degree, surveys, settings, data, replace(objective, task=task), doubts, unlagged)
    # Half of the data must support the degree too, which a high one can fail where a lower one is as good.
    for lower in reversed(DEGREES if degree and settings.degree is None else ()):
        if degree and lower < degree and _UNCONFIRMED in result.report.problems:
            result = _fit_at(lower, surveys, settings, data, replace(objective, task=task), doubts, unlagged)
    return result


def _fit_at(
    degree: int | None,
    surveys: list[Survey],
    settings: Settings,
    data: Trajectories,
    objective: Objective,
    doubts: tuple[str, ...],
    unlagged: Result | None,
) -> Result:
    """Run policy iteration on the basis of one degree, or on the whole window if that is None."""
    task = objective.task
    source: ModeSteps = PhaseSteps(surveys) if degree is None else BasisSteps(surveys[0], degree)
    misfit = source.misfit
    report = Report(
        "failed", steps=data.steps, degree=degree, excitation=source.excitation.min().item(), residual=misfit
    )
    if problem := excitation_problem(*source.excitation):
        return Result(task, replace(report, problems=(problem,)))

    system = JumpSystem(*source.steps(), _lags(data), task.action_memory)
    try:
        path = system.policy_iteration(settings.threshold**0.5, settings.max_iterations)
    except StabilityError as error:
        return Result(task, replace(report, problems=(f"Policy iteration found no stabilising gains. {error}",)))
    report = replace(report, converged=True, iterations=len(path), value_positive=True)

    try:
        excess = _scatter(system, path[-1], source, data)
    except np.linalg.LinAlgError:
        return Result(task, replace(report, problems=(_UNCONFIRMED,)))
    if unlagged is None and misfit > PHASE_MISFIT:
        doubts += (
            f"Within a phase, the best linear plant misses a state's rate by {misfit:.0%}. If that is sensor noise or "
            "a nonlinearity, the gains are further from the best than is estimated.",
        )
    if unlagged is not None:
        excess = max(excess, unlagged.report.estimated_excess)
    doubts = tuple(dict.fromkeys([*cost_doubts(excess, objective.tolerance), *doubts]))
    report = confirmed(report, None, excess, doubts)
    iterates = tuple(
        Iterate(None, None, _start_cost(step.P, source), step.change, misfit, np.nan, 0.0) for step in path
    )
    lags = estimate_lags(data.age_changes)
    if task.stamps and not lags.are_per_episode:
        return Result(task, report, details=iterates, policy=ModePolicy(task, source.reading, path[-1].improved))
    gains = predicting_gains(system.transitions, system.weights, task.action_memory)[:, 0, 0]
    gains = np.delete(gains, len(source.reading) + np.arange(task.n_inputs), axis=-1)
    prior = np.pad(lags.action.chances, (0, task.action_memory))[: task.action_memory + 1] + UNSEEN_LAG
    control_law = AdaptivePolicy(task, source.reading, gains, prior / prior.sum(), NextSample.of(task, data))
    return Result(task, report, details=iterates, policy=control_law)


def _surveys(task: Task, data: Trajectories) -> list[Survey]:
    """One for each phase."""
    if task.delay is None:
        raise LearningError("The delay of a periodic plant cannot be estimated; give it as `delay`.")
    parts, needed = by_phase(task, data), steps_needed(history_space(task, DEGREES[0]))
    if (fewest := min(part.steps for part in parts)) < needed:
        raise LearningError(
            f"The data are too short: one of the {len(parts)} phases has {fewest:,} steps, and the rank condition "
            f"needs at least {needed:,} in each. Record more steps."
        )
    return [survey_data(task, part) for part in parts]


def _lags(data: Trajectories, deviations: float = 0.0) -> Lags:
    """Of the lags that an episode may draw, the longest are the hardest to hold the plant under."""
    lags = estimate_lags(data.age_changes, deviations)
    return Lags(Lag.fixed(lags.action.longest), Lag.fixed(lags.sensor.longest)) if lags.are_per_episode else lags


def _scatter(system: JumpSystem, last: Iteration, source: ModeSteps, data: Trajectories) -> float:
    """The excess cost that chance causes. It raises LinAlgError if the gains fail on what the data leave possible."""
    excesses = []
    for side in (1, -1):
        # One half of the data lies about one standard error from the whole.
        half, costs = source.steps(side)
        transitions = system.transitions + MODE_DEVIATIONS * (half - system.transitions)
        other = system.varied(transitions, costs, _lags(data, side * MODE_DEVIATIONS))
        own = other.evaluate(last.improved, last.P)
        better = other.evaluate(other.improve(own), own)
        excesses.append(_start_cost(own, source) / _start_cost(better, source) - 1)
    return max(float(np.mean(excesses)), 0.0) / MODE_DEVIATIONS**2


def _start_cost(P: Array, source: ModeSteps) -> float:
    """The mean over the recorded histories, with fresh messages and no action on its way."""
    size = len(source.spread)
    return float(np.vdot(P[0, 0, 0, :size, :size], source.spread))
