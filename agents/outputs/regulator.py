"""The optimal regulator for a model of the outputs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.linalg import block_diag

from tddp_gym.theory.riccati import discrete_riccati, improved_feedback
from tddp_gym.validation import Array

Solver: TypeAlias = Callable[[Array, Array], tuple[Array, int]]
"""From the arguments of `discrete_riccati` to the K of u = −Kz, and the iterations taken. It raises LinAlgError if
there is no such gain.
"""


def riccati_solver(transition: Array, weight: Array) -> tuple[Array, int]:
    return improved_feedback(transition, weight, discrete_riccati(transition, weight, cascade=False)), 0


@dataclass(frozen=True, eq=False)
class Predictor:
    """x[k + 1] = `shift` x[k] + `driven` [y; u][k], and y[k] is the first block of x[k] plus a white error.

    A controller's state z[k] is x[k + 1] without the part of u[k], which it is about to choose.
    """

    shift: Array
    driven: Array
    p: int

    @classmethod
    def of(cls, plant: Array) -> "Predictor":
        """For the weights of `loop_of`. Block i of x is what the window adds to the outputs i steps ahead."""
        lags, p, signals = plant.shape
        return cls(np.eye(lags * p, k=p), plant.reshape(-1, signals), p)

    @property
    def is_window(self) -> bool:
        """Whether it forgets all that is older than its lags."""
        return not self.shift[:, : self.p].any()

    @property
    def transition(self) -> Array:
        """Return the transition of x, where the outputs are as predicted."""
        return self.shift + self.driven[:, : self.p] @ np.eye(self.p, len(self.shift))

    def simulating(self) -> "Predictor":
        """The same plant, where the errors are the sensor's alone, so that the readings correct nothing."""
        return Predictor(self.transition, np.pad(self.driven[:, self.p :], ((0, 0), (self.p, 0))), self.p)

    def problem(self, Q: Array, R: Array) -> tuple[Array, Array]:
        """The transition and the cost on [z; u]. A step pays for its input and for the output that it leads to."""
        size = len(self.shift)
        following = np.hstack([np.eye(size), self.driven[:, self.p :]])
        predicted = following[: self.p]
        return self.transition @ following, predicted.T @ Q @ predicted + block_diag(np.zeros((size, size)), R)

    def control_law(self, K: Array) -> Array:
        """The controller of `loop_of` for u = −Kz, on a predictor of a window."""
        pulses = [self.driven]
        while len(pulses) < len(self.shift) // self.p:
            pulses.append(self.shift @ pulses[-1])
        control_law = K @ np.array(pulses)
        control_law[0, :, self.p :] = 0
        return control_law
