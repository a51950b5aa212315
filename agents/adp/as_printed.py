"""Algorithm 1 as a method of the agent."""

from dataclasses import dataclass, replace

import numpy as np

from agents.common.analysis.report import Report
from agents.common.identify.excitation import excitation_problem
from agents.common.identify.survey import Survey
from agents.common.result import Result
from agents.learning.method import Method
from agents.outputs.regulator import Solver
from tddp_gym import Gain, Task
from tddp_gym.errors import InvalidInputError

from .algorithm1 import DEGREE, algorithm1, unknowns
from .coordinates import Coordinates, history_space
from .fit import Iterate
from .settings import INTERVAL_STEPS, MAX_UNKNOWNS, Settings
from .superposition import StepSums

_OTHER_METHOD = "Leave out `method` for the default one, which can."
_NO_RANK = (
    "The rank condition fails: the intervals do not fix all {unknowns:,} weights of the value and the gain. "
    "Record more steps, from more starting points, with an independent random signal on every input."
)
_NOT_STABILISING = (
    "Algorithm 1 needs a stabilising gain to start from, and {gain} does not stabilise the plant. "
    "Give one as `initial_gain`, or leave out `method` for the default one, which needs none."
)
_UNSETTLED = (
    "Algorithm 1 did not converge: its weights still change by {change:.2g}, and the threshold is absolute. "
    "Raise `threshold`, or give it data with less noise."
)


@dataclass(frozen=True)
class AsPrinted(Method):
    """A result's `details` are its iterates. Its gain is the continuous one, sampled and held as it is."""

    settings: Settings
    collects_until_rank = True

    @property
    def _degree(self) -> int:
        return DEGREE if self.settings.degree is None else self.settings.degree

    def minimum_steps(self, task: Task) -> int:
        if len(set(task.delays) - {0.0}) > 1 or any(task.input_delays):
            raise InvalidInputError(f"The paper's method takes one state delay and no input delay. {_OTHER_METHOD}")
        count = unknowns(history_space(task, self._degree))
        if count > MAX_UNKNOWNS:
            raise InvalidInputError(
                f"The paper's method cannot solve for {count:,} weights; its limit is {MAX_UNKNOWNS:,}. {_OTHER_METHOD}"
            )
        return INTERVAL_STEPS * (count + 1)

    def solver(self) -> Solver:
        raise InvalidInputError(f"The paper's method cannot learn from outputs alone. {_OTHER_METHOD}")

    def from_states(self, survey: Survey) -> Result:
        task, settings, sums = survey.task, self.settings, StepSums(survey, self._degree)
        self.minimum_steps(task)  # The delays may have been estimated.
        report = Report("failed", steps=survey.steps, degree=self._degree, excitation=min(sums.excitation))
        if problem := excitation_problem(*sums.excitation) or self._gain_problem(sums):
            return Result(task, replace(report, problems=(problem,)))
        path = algorithm1(task, survey.data, INTERVAL_STEPS, settings.max_iterations, self._degree, settings.threshold)
        report = replace(report, excitation=path.excitation, iterations=len(path.values), residual=path.figures[-1][1])
        if report.lacks_rank:
            return Result(task, replace(report, problems=(_NO_RANK.format(unknowns=path.weights.shape[1]),)))
        changes = np.append(np.inf, np.linalg.norm(np.diff(path.weights, axis=0), axis=1))
        if not path.converged:
            return Result(task, replace(report, problems=(_UNSETTLED.format(change=changes[-1]),)))
        iterates = tuple(
            Iterate(gain, value, cost, float(change), residual, condition, discount=0.0)
            for gain, value, (cost, residual, condition), change in zip(
                path.gains, path.values, path.figures, changes, strict=False
            )
        )
        report = replace(report, converged=True)
        return Result(task, report, path.gains[-1].taps(task), path.gains[-1], details=iterates)

    def _gain_problem(self, sums: StepSums) -> str | None:
        """The paper assumes a stabilising gain. From any other it converges too, to a gain that is not."""
        task = sums.survey.task
        coordinates = Coordinates(task, self._degree, sums.layout, sums.covariance(), sums.survey.noise)
        if sums.steps(coordinates).continuous().growth(coordinates.feedback(Gain.from_kernel(task.behaviour_gain))) < 0:
            return None
        return _NOT_STABILISING.format(gain="the initial gain" if task.behaviour_gain.any() else "the gain zero")
