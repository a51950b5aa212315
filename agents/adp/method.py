"""The agent's policy iteration, from states and from outputs."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from agents.common.data import Trajectories
from agents.common.identify.survey import Survey
from agents.common.objective import Objective
from agents.common.result import Result
from agents.learning.method import Method
from agents.outputs.regulator import Solver
from tddp_gym import Task
from tddp_gym.errors import InvalidInputError
from tddp_gym.validation import Array

from .coordinates import history_space
from .degree import choose_degree, negligible_excess
from .fit import steps_needed
from .iteration import policy_iteration
from .modes import fit_modes
from .report import own_report
from .settings import DEGREES, MAX_COORDINATES, Settings
from .superposition import Steps


@dataclass(frozen=True)
class PolicyIteration(Method):
    """A result's `details` are its iterates."""

    settings: Settings

    def minimum_steps(self, task: Task) -> int:
        degree = self.settings.degree
        # Choosing the degree takes at least two.
        first, second = (history_space(task, lowest if degree is None else degree) for lowest in DEGREES[:2])
        if second.size > MAX_COORDINATES:
            raise InvalidInputError(
                f"{task.n_states} states and their history make {second.size:,} coordinates; ADP's limit is "
                f"{MAX_COORDINATES}. Use fewer states, a lower degree or fewer distinct delays."
            )
        return steps_needed(first)

    def from_states(self, survey: Survey) -> Result:
        task = survey.task
        with warnings.catch_warnings():
            # SciPy warns of the nearly singular Lyapunov equations of a gain that fails; the report says so.
            warnings.simplefilter("ignore", RuntimeWarning)
            fit, excess = choose_degree(survey, self.settings)
        notice = "The initial gain does not stabilise the plant, or only barely; learning started without it."
        rejected = task.behaviour_gain.any() and fit.iterates and fit.iterates[0].discount
        notices = (notice,) if rejected else ()
        report = own_report(survey, fit, excess)
        if fit.optimum is None:
            return Result(task, report, notices=notices)
        used = fit.optimum.worth_a_gain(negligible_excess(task))
        gain, held = (
            fit.optimum.coordinates.gain(np.where(used, K, 0)) for K in (fit.optimum.continuous, fit.optimum.held)
        )
        report = replace(report, directions=(int(used.sum()), gain.space.size))
        return Result(task, report, held.taps(task), gain, notices, fit.iterates)

    @property
    def with_modes(self) -> Callable[[Trajectories, Objective, Result | None], Result]:
        return partial(fit_modes, self.settings)

    def solver(self) -> Solver:
        return self._solve

    def _solve(self, transition: Array, weight: Array) -> tuple[Array, int]:
        """The same iteration, on the steps that start from each unit vector of the window's state and the input."""
        steps = Steps.between_samples(transition, weight)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            path, converged = policy_iteration(steps.held(), 0 * transition[:, len(transition) :].T, self.settings, 1.0)
        if not converged:
            raise np.linalg.LinAlgError("Policy iteration found no stabilising gain.")
        return steps.at_start(path[-1].improved), len(path)
