"""What a fit gives, and what tells one learner's fit from another's."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tddp_gym import Gain, Task
from tddp_gym.validation import Array

from ..analysis.report import Report
from ..data import Trajectories
from ..design.feedforward import FeedforwardDesign
from ..design.objective import Objective
from ..design.regulator import Solver, riccati_solver
from ..identify.models import Models
from ..identify.survey import Survey


@dataclass(frozen=True, eq=False)
class Result:
    """A controller and its verdict.

    - `task`: the objective's, with the delay, the window and the weights that the fit chose.
    - `taps`: those of u = −taps @ observation, if there are any. They are not to be used if the report says "failed".
    - `policy`: a controller that is not one matrix of taps, from observations (batch, size) to inputs.
    - `notices`: what the fit did that a user should know of.
    - `details`: what a method keeps of its way there from states.
    - `models`, `law`: from outputs, what the fit found, and the controller as their plants see it.
    - `feedforward`: that of the measured disturbances, if there are any.
    """

    task: Task
    report: Report
    taps: Array | None = None
    gain: Gain | None = None
    notices: tuple[str, ...] = ()
    details: Any = None
    models: Models | None = None
    law: Array | None = None
    feedforward: FeedforwardDesign | None = None
    policy: Callable[[Array], Array] | None = None

    @property
    def usable(self) -> bool:
        return (self.taps is not None or self.policy is not None) and self.report.status != "failed"

    def inputs(self, observations: Array) -> Array:
        """Return the controller's unclipped inputs for observations (batch, size)."""
        if self.policy is not None:
            return self.policy(observations)
        return -observations[:, : self.task.window_size] @ np.transpose(self.taps)  # type: ignore[arg-type]


class Method(ABC):
    """A way from data to the optimal gain."""

    # Whether exploring goes on until the rank condition holds, however small the budget.
    collects_until_rank = False

    @abstractmethod
    def minimum_steps(self, task: Task) -> int:
        """The fewest steps of states that can satisfy the rank condition. It refuses a task that it cannot take."""

    @abstractmethod
    def from_states(self, survey: Survey) -> Result:
        """Return the controller, if the method finds one, and the method's own evidence for the verdict."""

    def solver(self) -> Solver:
        """What finds the gain for a model of the outputs. It refuses if the method needs the state."""
        return riccati_solver

    @property
    def with_modes(self) -> "Callable[[Trajectories, Objective, Result | None], Result] | None":
        """What learns a gain for each mode, if the method can. It is given the fit that ignores the lags, if any."""
        return None
