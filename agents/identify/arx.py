"""The posterior of an ARX model: every linear plant that the data leave possible.

The next states or outputs are regressed on earlier ones and on the inputs. With enough memory that holds for any
hidden lag, dead time, filter or coloured disturbance, and in closed loop too. What makes so long a memory affordable
is a prior: `state_arx.py` has one around the task's own delays, and `output_arx.py` one that knows nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tddp_gym.validation import Array

from ..data.lagged import Regressors


def peak_lag(plant: Array) -> int:
    """The lag at which the inputs tell most, which is a little beyond the dead time. Signals should be of size one."""
    return int(np.abs(plant[:, :, plant.shape[1] :]).sum(axis=(1, 2)).argmax())


@dataclass(frozen=True, eq=False)
class Arx:
    """x[k + 1] = coefficients' regressors[k] + e[k + 1], with the operating point taken out.

    e has the covariance `innovation` @ `innovation`'. The coefficients are `mean` + D @ `mixing`', where column i of D
    is `spreads`[i] times standard normal numbers. One spread may serve for all columns. `steps` were fitted.
    """

    # The disturbances' modes are among the plant's.
    has_drifts: ClassVar[bool] = True

    regressors: Regressors
    mean: Array
    spreads: Array
    mixing: Array
    innovation: Array
    steps: int

    def _weights(self, coefficients: Array) -> Array:
        return self.regressors.weights(coefficients, self.regressors.signal.max() + 1)

    def plant(self) -> Array:
        """The likeliest weights (lags, n, n + m) of [x; u] at k − lag in x[k + 1]."""
        return self._weights(self.mean)

    def extremes(self) -> list[Array]:
        """A normal posterior has no edge."""
        return []

    def noise_gains(self, angles: Array) -> Array:
        """The frequency response (angles, n, n) of x in open loop to white errors of size one."""
        plant, n = self.plant(), len(self.innovation)
        waves = np.exp(-1j * np.outer(angles, 1 + np.arange(len(plant))))
        return np.linalg.solve(np.eye(n) - np.tensordot(waves, plant[:, :, :n], 1), self.innovation[None])

    def draws(self, count: int, widening: float = 1.0) -> Iterator[Array]:
        """Other possible weights, in mirrored pairs, spread `widening` times as far as the posterior."""
        for pair in range(count // 2):
            normal = np.random.default_rng(pair).standard_normal(self.mean.shape)
            deviation = widening * (self.spreads @ normal.T[:, :, None])[:, :, 0].T @ self.mixing.T
            yield self._weights(self.mean + deviation)
            yield self._weights(self.mean - deviation)
