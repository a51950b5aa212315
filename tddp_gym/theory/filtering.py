"""Controllers that act on the estimate of a Kalman filter, which runs through the whole episode."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..system import Task
from ..validation import Array
from .lqg import SensedPlant
from .memory import RecurrentPolicy
from .planning import Model


def _corrected(covariances: Array, H: Array, sensor_noise: Array) -> tuple[Array, Array]:
    """Return the Kalman gains for a sample, and the covariances after it."""
    gains = np.linalg.solve(H @ covariances @ H.T + np.diag(sensor_noise**2), H @ covariances).mT
    corrected = covariances - gains @ H @ covariances
    return gains, (corrected + corrected.mT) / 2


class KalmanPolicy(RecurrentPolicy):
    """Regulates a linear plant that one kick moves from rest. A row of the memory is [the step; the estimate].

    The filter's gain changes for the first `steps`, and stays as it is after them.
    """

    def __init__(
        self, task: Task, plant: SensedPlant, sensor_noise: Array, regulator: Callable[[Array], Array], steps: int
    ) -> None:
        self._task, self._plant, self._regulator = task, plant, regulator
        A, covariance, gains = plant.transition[:, : len(plant.kicks)], plant.kicks, []
        for _ in range(steps):
            gain, covariance = _corrected(covariance, plant.H, sensor_noise)
            covariance = A @ covariance @ A.T + plant.disturbance
            gains.append(gain)
        self._gains = np.array(gains)

    def first_memory(self, observations: Array) -> Array:
        return np.zeros((len(observations), 1 + len(self._plant.kicks)))

    def advance(self, observations: Array, memory: Array) -> tuple[Array, Array]:
        (steps, estimates), (outputs, inputs) = np.hsplit(memory, [1]), self._task.split(observations)
        predicted = np.hstack([estimates, inputs[:, -1]]) @ self._plant.transition.T
        gains = self._gains[np.minimum(steps[:, 0].astype(int), len(self._gains) - 1)]
        estimates = predicted + np.vecdot(gains, (outputs[:, -1] - predicted @ self._plant.H.T)[:, None])
        return self._regulator(estimates), np.hstack([steps + 1, estimates])


@dataclass(frozen=True, eq=False)
class ExtendedKalmanPolicy(RecurrentPolicy):
    """Estimates a nonlinear plant's state at the newest reading, from all the samples that the readings have brought.

    A row of the memory is [the reading's age; the estimate; its covariance].

    Attributes:
        H, sensor_noise: the outputs are H @ state, plus noise of these deviations.
        first, disturbance: the covariances of the first state and of what each step adds.
        regulator: the controller for observations that have the state in place of the window.
    """

    task: Task
    model: Model
    H: Array
    sensor_noise: Array
    first: Array
    disturbance: Array
    regulator: Callable[[Array], Array]

    def first_memory(self, observations: Array) -> Array:
        gain, covariance = _corrected(self.first, self.H, self.sensor_noise)
        estimates, count = self.task.split(observations)[0][:, -1] @ gain.T, len(observations)
        return np.hstack([np.full((count, 1), -1.0), estimates, np.tile(covariance.ravel(), (count, 1))])

    def advance(self, observations: Array, memory: Array) -> tuple[Array, Array]:
        size, ages = len(self.first), self.task.messages(observations).age
        outputs, inputs = self.task.split(observations)
        earlier_ages, estimates, covariances = np.hsplit(memory.copy(), [1, 1 + size])
        covariances, unseen = covariances.reshape(-1, size, size), earlier_ages[:, 0].astype(int) + 1 - ages
        for back in range(min(unseen.max(), inputs.shape[1]), 0, -1):
            rows = unseen >= back
            F = self.model.jacobian(estimates[rows], inputs[rows, -back])[..., :size]
            predicted = self.model.step(estimates[rows], inputs[rows, -back])
            grown = F @ covariances[rows] @ F.mT + self.disturbance
            gains, covariances[rows] = _corrected(grown, self.H, self.sensor_noise)
            estimates[rows] = predicted + np.vecdot(gains, (outputs[rows, -back] - predicted @ self.H.T)[:, None])
        seen = np.hstack([estimates, observations[:, self.task.window_size :]])
        return self.regulator(seen), np.hstack([ages[:, None], estimates, covariances.reshape(len(ages), -1)])
