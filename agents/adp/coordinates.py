"""The basis of the history, and well-scaled coordinates on the part of it that the data excite."""

import math

import numpy as np

from agents.common.identify.noise import Noise
from agents.common.identify.records import RecordLayout
from agents.common.identify.regression import innovation, whitener
from tddp_gym import Gain, Task, Value
from tddp_gym.basis import Basis, HistorySpace
from tddp_gym.validation import Array, steps_covering

from .settings import CLEARANCE, DEGREES, ROUNDING, WEAK_EXCITATION


def history_space(task: Task, degree: int) -> HistorySpace:
    """Polynomials of `degree` over the history, shared out among pieces that end at each delay.

    A piece gets no more functions than its samples can tell apart.
    """

    def size(length: float, span: float) -> int:
        return max(min(math.ceil((degree + 1) * length / span - 1e-9), steps_covering(length, task.dt)), 1)

    return HistorySpace(
        task.n_states, task.n_inputs, Basis.between(task.delays, size), Basis.between(task.input_delays, size)
    )


class Coordinates:
    """w = from_z @ z, of unit covariance on the data: first x, then what the history adds, least excited first.

    Directions of the history that do not stand clear of the sensors' noise are left out, and get no gain. They are
    sought degree by degree, so that a higher degree keeps all that a lower one has.
    """

    def __init__(self, task: Task, degree: int, layout: RecordLayout, covariance: Array, noise: Noise) -> None:
        self.space, n, start = layout.space, task.n_states, layout.before_step
        spread = start @ covariance @ start.T
        errors = CLEARANCE * start @ layout.sensor_covariance(noise.sensor, noise.taper) @ start.T
        variances = np.abs(np.diag(covariance))
        sizes = np.concatenate([
            variances[layout.x],
            np.tile(variances[layout.x] * self.space.state_basis.span, self.space.state_basis.size),
            np.tile(variances[layout.u] * self.space.input_basis.span, self.space.input_basis.size),
        ])  # fmt: skip

        # Taking out a weak direction can make a row large, and its rounding error with it.
        errors += ROUNDING**2 * np.diag(sizes)

        whitening = whitener(spread[:n, :n], ROUNDING**2 * sizes[:n]) @ np.eye(n, len(sizes))
        if len(whitening) < n:
            raise np.linalg.LinAlgError("a state is lost in its noise")
        for lower in [*(lower for lower in DEGREES if lower < degree), degree]:
            moments = history_space(task, lower).projection(self.space)[n:]
            # Twice, since rounding leaves the first result correlated with the least excited directions.
            new = innovation(spread, innovation(spread, moments, whitening), whitening)
            added = whitener(new @ spread @ new.T, ROUNDING**2 * moments**2 @ sizes, new @ errors @ new.T)
            whitening = np.vstack([whitening, added @ new])
        order, magnifications, _ = np.linalg.svd(whitening[n:] * np.sqrt(sizes), full_matrices=False)
        self.from_z = np.vstack([whitening[:n], order.T @ whitening[n:]])
        self.to_z = spread @ self.from_z.T
        self.size, self.condition = len(whitening), float(magnifications.max(initial=1.0))
        self.n_weak = int((magnifications > 1 / WEAK_EXCITATION).sum())

    def feedback(self, gain: Gain) -> Array:
        return gain.on(self.space).matrix @ self.to_z

    def gain(self, K: Array) -> Gain:
        return Gain(self.space, K @ self.from_z)

    def value(self, P: Array) -> Value:
        return Value(self.space, self.from_z.T @ P @ self.from_z)
