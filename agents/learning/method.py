"""What tells one learner's fit from another's."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from agents.common.data import Trajectories
from agents.common.identify.survey import Survey
from agents.common.objective import Objective
from agents.common.result import Result
from agents.outputs.regulator import Solver, riccati_solver
from tddp_gym import Task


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
