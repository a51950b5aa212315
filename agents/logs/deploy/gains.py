"""A PID's gains, in the forms that controllers take them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tddp_gym.validation import Array


@dataclass(frozen=True)
class Gains:
    """u = (kp + ki / s) (setpoint − y) − kd s / (1 + derivative_filter s) y, run every `dt`, with s = (1 − 1/z) / dt.

    That is the parallel form. The standard form has `ti` = kp / ki and `td` = kd / kp. Times are in seconds.
    Only a share `setpoint_weight` of the set point meets kp.
    """

    kp: float
    ki: float
    kd: float
    derivative_filter: float
    dt: float
    setpoint_weight: float = 1.0

    @property
    def ti(self) -> float:
        return self.kp / self.ki if self.ki else math.inf

    @property
    def td(self) -> float:
        return self.kd / self.kp if self.kd else 0.0

    def at(self, dt: float, least_filter: float = 0.0) -> "Gains":
        """Return the gains that act most alike at another period. A backward difference lags by half a period."""
        shift = (self.dt - dt) / 2
        lag = max(self.derivative_filter + shift, least_filter) if self.kd else 0.0
        return Gains(self.kp + self.ki * shift, self.ki, self.kd, lag, dt, self.setpoint_weight)

    def rounded(self, digits: int = 3) -> "Gains":
        """With the standard form's numbers as one would type them."""
        kp, ti, td, lag = (float(f"{x:.{digits}g}") for x in (self.kp, self.ti, self.td, self.derivative_filter))
        return replace(self, kp=kp, ki=kp / ti, kd=kp * td, derivative_filter=lag)

    def polynomials(self) -> tuple[Array, Array, Array]:
        """R, S and T of R u = T setpoint − S y, in powers of 1 / z."""
        difference, integral = np.array([1.0, -1.0]), np.array([self.ki * self.dt, 0.0])
        lag = np.array([1.0, -self.derivative_filter / (self.derivative_filter + self.dt)])
        derivative = self.kd / (self.derivative_filter + self.dt) * np.array([1.0, -2.0, 1.0])
        return (
            np.convolve(difference, lag),
            np.convolve(self.kp * difference + integral, lag) + derivative,
            np.convolve(self.setpoint_weight * self.kp * difference + integral, lag),
        )
