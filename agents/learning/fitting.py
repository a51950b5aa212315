"""From data and an objective to a result. Nothing else is read, and nothing is changed."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from agents.common.analysis.report import Report
from agents.common.data import Trajectories
from agents.common.objective import Objective
from agents.common.result import Result
from agents.outputs.fitting import fit_outputs
from agents.outputs.regulator import Solver
from agents.outputs.window import FEWEST_STEPS
from tddp_gym import Task
from tddp_gym.errors import InvalidInputError, LearningError

from .from_states import fit_states
from .method import Method

OutputFit = Callable[[Trajectories, Objective, Solver], Result]


def needed_steps(task: Task, method: Method) -> int:
    """The fewest steps that can give a controller."""
    if task.action_memory and (task.outputs_only or method.with_modes is None):
        raise InvalidInputError(
            "Under lags, only ADPAgent's default method learns, and from the whole state. For a fixed lag, lengthen "
            "the plant's input delay instead."
        )
    if task.outputs_only:
        method.solver()  # Refuses a method that needs the state.
        return FEWEST_STEPS
    return method.minimum_steps(task if task.delay is not None else replace(task, delay=task.window))


def fit(data: Trajectories, objective: Objective, method: Method, from_outputs: OutputFit = fit_outputs) -> Result:
    """Data that give no controller give a result that says why."""
    needed = needed_steps(objective.task, method)
    try:
        if objective.task.outputs_only:
            return from_outputs(data, objective, method.solver())
        if not objective.task.has_modes or method.with_modes is None:
            return fit_states(data, objective, method, needed)
        if objective.task.n_phases:
            return method.with_modes(data, objective, None)
        # The plant is the same in every mode, so it must first pass the verdict of any other.
        unlagged = fit_states(data, replace(objective, task=replace(objective.task, action_memory=0)), method, needed)
        task = replace(unlagged.task, action_memory=objective.task.action_memory)
        if not unlagged.usable:
            return Result(task, unlagged.report)
        return method.with_modes(data, replace(objective, task=task), unlagged)
    except LearningError as error:
        problem = str(error)
    except np.linalg.LinAlgError as error:
        problem = f"The data are degenerate ({error}). Check for constant signals and for extreme values."
    return Result(objective.task, Report("failed", (problem,), steps=data.steps))
