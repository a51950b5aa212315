"""What a fit gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from tddp_gym import Gain, Task
from tddp_gym.theory.memory import with_own_memory
from tddp_gym.validation import Array

from .analysis.report import Report

if TYPE_CHECKING:
    from agents.logs.feedforward import FeedforwardDesign
    from agents.logs.replay import Replay
    from agents.outputs.models import Models


@dataclass(frozen=True, eq=False)
class Result:
    """A controller and its verdict.

    - `task`: the objective's, with the delay, the window and the weights that the fit chose.
    - `taps`: those of u = −taps @ observation, if there are any. They are not to be used if the report says "failed".
    - `policy`: a controller that is not one matrix of taps, from observations (batch, size) to inputs.
    - `notices`: what the fit did that a user should know of.
    - `details`: what a method keeps of its way there from states.
    - `models`, `control_law`: from outputs, what the fit found, and the controller as their plants see it.
    - `feedforward`: that of the measured disturbances, if there are any.
    - `replay`: that of a log's loop in automatic, through the best model.
    """

    task: Task
    report: Report
    taps: Array | None = None
    gain: Gain | None = None
    notices: tuple[str, ...] = ()
    details: Any = None
    models: "Models | None" = None
    control_law: Array | None = None
    feedforward: "FeedforwardDesign | None" = None
    policy: Callable[[Array], Array] | None = None
    replay: "Replay | None" = None

    @property
    def usable(self) -> bool:
        return (self.taps is not None or self.policy is not None) and self.report.status != "failed"

    def acting(self) -> Callable[[Array], Array]:
        """Return the controller, from observations (batch, size) in their order to unclipped inputs."""
        return with_own_memory(self.policy) if self.policy is not None else self._by_taps

    def _by_taps(self, observations: Array) -> Array:
        return -observations[:, : self.task.window_size] @ np.transpose(self.taps)  # type: ignore[arg-type]
