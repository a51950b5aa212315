"""From data and an objective to a result. Nothing else is read, and nothing is changed."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from agents.common.analysis.report import Report
from agents.common.data import Trajectories
from agents.common.identify.chances import estimate_lags
from agents.common.identify.hidden_lags import with_held_inputs
from agents.common.objective import Objective
from agents.common.result import Result
from agents.outputs.fitting import fit_outputs
from agents.outputs.regulator import Solver
from agents.outputs.window import FEWEST_STEPS
from tddp_gym import Task
from tddp_gym.errors import InvalidInputError, LearningError
from tddp_gym.theory.jump import ModePolicy

from .env_checks import require_learnable
from .from_states import fit_states
from .method import Method

OutputFit = Callable[[Trajectories, Objective, Solver], Result]


def needed_steps(task: Task, method: Method) -> int:
    """The fewest steps that can give a controller."""
    if task.action_memory and method.with_modes is None:
        raise InvalidInputError(
            "Under lags, only ADPAgent's default method and PlanningAgent learn. For a fixed lag, lengthen the "
            "plant's input delay instead."
        )
    if task.outputs_only:
        method.solver()  # Refuses a method that needs the state.
        return FEWEST_STEPS
    return method.minimum_steps(task if task.delay is not None else replace(task, delay=task.window))


def _over_fixed_lags(data: Trajectories, objective: Objective, method: Method, from_outputs: OutputFit) -> Result:
    """To an agent that sees outputs, fixed lags are a dead time between what it sends and what it reads."""
    lags, m = estimate_lags(data.age_changes), data.n_inputs
    lag, memory = lags.action.longest + lags.sensor.longest, objective.task.action_memory
    runs = (replace(run[: len(run.states) - lag], inputs=run.inputs[lag:]) for run in data.episodes)
    as_sent = replace(data, episodes=tuple(run for run in runs if run.usable_steps(0) and len(run.inputs)))
    result = from_outputs(as_sent, replace(objective, task=replace(objective.task, action_memory=0)), method.solver())
    task = replace(result.task, action_memory=memory)
    if result.taps is None:
        return replace(result, task=task)
    # The latest inputs of the taps have only been sent. The earlier ones are in the reading.
    cut = task.n_samples * task.n_states
    on_outputs, on_inputs = result.taps[:, :cut], np.pad(result.taps[:, cut:], ((0, 0), (m * lag, 0)))
    applied, sent = np.split(on_inputs, [m * task.inputs_in_flight], axis=1)
    newest_first = sent.reshape(m, lag, m)[:, ::-1].reshape(m, m * lag)
    gains = np.hstack([on_outputs, applied, np.zeros((m, m)), newest_first])
    return replace(
        result, task=task, taps=None, policy=ModePolicy(task, np.eye(task.window_size), gains[None, None, None])
    )


def fit(data: Trajectories, objective: Objective, method: Method, from_outputs: OutputFit = fit_outputs) -> Result:
    """Data that give no controller give a result that says why."""
    needed = needed_steps(objective.task, method)
    try:
        if objective.task.action_memory and data.age_changes is not None:
            data = with_held_inputs(objective.task, data)
            require_learnable(objective.task, estimate_lags(data.age_changes))
        if objective.task.outputs_only and objective.task.action_memory:
            return _over_fixed_lags(data, objective, method, from_outputs)
        if objective.task.outputs_only:
            return from_outputs(data, objective, method.solver())
        if not objective.task.has_modes or method.with_modes is None:
            return fit_states(data, objective, method, needed)
        if objective.task.n_phases:
            return method.with_modes(data, objective, None)
        # The plant is the same in every mode, so it must first pass the verdict of any other.
        unlagged = fit_states(data, replace(objective, task=replace(objective.task, action_memory=0)), method, needed)
        task = replace(unlagged.task, action_memory=objective.task.action_memory, stamps=objective.task.stamps)
        if not unlagged.usable:
            return Result(task, unlagged.report)
        return method.with_modes(data, replace(objective, task=task), unlagged)
    except LearningError as error:
        problem = str(error)
    except np.linalg.LinAlgError as error:
        problem = f"The data are degenerate ({error}). Check for constant signals and for extreme values."
    return Result(objective.task, Report("failed", (problem,), steps=data.steps))
