"""The age of a reading that has no stamp."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.rules import lagged_observation
from ..system import Task
from ..theory.memory import RecurrentPolicy
from ..validation import Array


@dataclass(frozen=True, eq=False)
class CountingRepeats(RecurrentPolicy):
    """Restores the stamps for the controller `stamped`, where each reading that arrives has taken `lag` steps.

    A plant with noise never gives one reading twice, so a repeated reading has grown a step older. The actions' lag
    must be fixed, since the held action stays unknown. A row of the memory is [the age; the reading].
    """

    task: Task
    lag: int
    stamped: Callable[[Array], Array]

    def first_memory(self, observations: Array) -> Array:
        return np.hstack([np.full((len(observations), 1), -1.0), observations[:, : self.task.undelayed_size]])

    def advance(self, observations: Array, memory: Array) -> tuple[Array, Array]:
        readings, sent = np.hsplit(observations, [self.task.undelayed_size])
        ages = np.where((readings == memory[:, 1:]).all(1, keepdims=True), memory[:, :1] + 1, self.lag)
        unknown = np.zeros((len(ages), self.task.n_inputs))
        restored = lagged_observation(readings, ages, sent, unknown[:, :1], unknown, True)
        return self.stamped(restored), np.hstack([ages, readings])
