"""A linear plant that holds one of the actions that were sent, and its optimum where each step's age is foreseen."""

from dataclasses import dataclass

import numpy as np

from ..system import DelaySystem, Task
from ..validation import Array
from .memory import RecurrentPolicy
from .sampled import sampled_plant


@dataclass(frozen=True, eq=False)
class HoldingPlant:
    """The state is ξ = [z; the sent actions, oldest first] = `reading` @ observation, where readings take no time.

    While the plant holds the action of the age a, ξ⁺ = transitions[a] @ [ξ; u] at the cost [ξ; u]' weights[a] [ξ; u].
    """

    transitions: Array
    weights: Array
    reading: Array

    @classmethod
    def of(cls, system: DelaySystem, task: Task) -> "HoldingPlant":
        plant, m, entries = sampled_plant(system, task), task.n_inputs, np.eye(task.observation_size)
        z, actions = np.split(np.eye(len(plant.transition) + m * (task.action_memory + 1)), [len(plant.transition)])
        acting = np.array([np.vstack([z, held]) for held in np.split(actions, task.action_memory + 1)[::-1]])
        transitions = np.array([np.vstack([plant.transition @ own, actions[m:]]) for own in acting])
        sent = task.sent(entries).reshape(len(entries), -1).T
        reading = np.vstack([plant.reading @ entries[: task.window_size], sent])
        return cls(transitions, acting.mT @ plant.weight @ acting, reading)

    @property
    def size(self) -> int:
        return len(self.reading)

    def action_values(self, values: Array, ages: np.ndarray) -> Array:
        """Return the forms in [ξ; u] of a step at each of the `ages`, after which the `values` hold."""
        return self.transitions[ages].mT @ values @ self.transitions[ages] + self.weights[ages]

    def minimised(self, forms: Array) -> tuple[Array, Array]:
        """Return the best gains on ξ and their values. An action that is never held has no curvature."""
        size = self.size
        gains = np.linalg.pinv(forms[:, size:, size:], hermitian=True) @ forms[:, size:, :size]
        values = forms[:, :size, :size] - forms[:, :size, size:] @ gains
        return gains, (values + values.mT) / 2


class ForeseeingPolicy(RecurrentPolicy):
    """The optimum that is told the `ages` (steps, episodes) of the held actions. Its memory counts the steps.

    No controller that has to find the ages out can cost less, whatever they follow.
    """

    def __init__(self, system: DelaySystem, task: Task, ages: np.ndarray) -> None:
        plant = HoldingPlant.of(system, task)
        values, self._reading, self._gains = np.zeros((plant.size, plant.size)), plant.reading, list[Array]()
        for own in ages[::-1]:
            gains, values = plant.minimised(plant.action_values(values, own))
            self._gains.insert(0, gains)

    def first_memory(self, observations: Array) -> Array:
        return np.zeros((len(observations), 1))

    def advance(self, observations: Array, memory: Array) -> tuple[Array, Array]:
        states = observations @ self._reading.T
        return -np.vecdot(self._gains[int(memory[0, 0])], states[:, None]), memory + 1
