"""Controllers that remember more of an episode than its newest observation holds."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..validation import Array


class RecurrentPolicy(ABC):
    """Maps observations (batch, size) and a memory, which has a row for each episode, to inputs and the next memory."""

    @abstractmethod
    def first_memory(self, observations: Array) -> Array:
        """Return the memory before the first observations of episodes."""

    @abstractmethod
    def advance(self, observations: Array, memory: Array) -> tuple[Array, Array]:
        """Return the inputs and the next memory."""

    def step(self, observations: Array, memory: Array | None, starts: np.ndarray | None = None) -> tuple[Array, Array]:
        """Advance as SB3's `predict` does. Episodes begin where `starts` says so, and all do without a memory."""
        if memory is None:
            memory = self.first_memory(observations)
        elif starts is not None and starts.any():
            memory = np.where(starts[:, None], self.first_memory(observations), memory)
        return self.advance(observations, memory)

    def __call__(self, observations: Array) -> Array:
        """Return the inputs for the first observations of episodes."""
        return self.step(observations, None)[0]


class Remembering:
    """A recurrent policy that keeps its own memory, for the steps of episodes in their order."""

    def __init__(self, policy: RecurrentPolicy) -> None:
        self._policy = policy
        self._memory: Array | None = None

    def __call__(self, observations: Array) -> Array:
        inputs, self._memory = self._policy.step(observations, self._memory)
        return inputs


def with_own_memory(policy: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Return any policy as a function of observations alone, for one run of episodes."""
    return Remembering(policy) if isinstance(policy, RecurrentPolicy) else policy
