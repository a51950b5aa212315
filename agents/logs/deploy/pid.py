"""A PID controller, run sample by sample."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tddp_gym import validation
from tddp_gym.errors import InvalidInputError
from tddp_gym.validation import Array

from .actuator import Actuator
from .c_header import CCode
from .feedforward import Feedforward
from .gains import Gains
from .python_control import DifferenceEquation
from .sampled import SampledController


class PIDController(SampledController):
    """Runs a `PID` sample by sample, with the methods of a `Controller`. With s = (1 − 1/z) / dt::

        u = kp (b setpoint − y) + kp / (ti s) (setpoint − y) − kp td s / (1 + derivative_filter s) y + the feedforward

    The integral is a lag of `ti` on the input that acted (external reset feedback), so no limit winds it up.

    Args:
        kp, ti, td, derivative_filter: the standard form. Times are in seconds, and `ti` may be infinite.
        dt, names: as for a `Controller`.
        limits, rate, timeout, safe: as for an agent's `controller`.
        feedforward: that of the measured disturbances.
        setpoint_weight: b. Below 1, a step of the set point moves the input less at first, and so overshoots less.

    Example:
        >>> controller = PIDController(kp=2, ti=10, dt=1)
        >>> controller.reset(y=20, u=40)
        >>> controller(20, setpoint=21).round(1)
        array([42.2])
    """

    def __init__(
        self,
        kp: float,
        ti: float,
        td: float = 0.0,
        derivative_filter: float = 0.0,
        *,
        dt: float,
        names: Sequence[str] = ("y", "u"),
        limits: Any = None,
        rate: ArrayLike | None = None,
        timeout: float | None = None,
        safe: ArrayLike | None = None,
        feedforward: Feedforward | None = None,
        setpoint_weight: float = 1.0,
    ) -> None:
        gain = validation.finite_array("kp", kp)
        if gain.ndim or gain == 0:
            raise InvalidInputError(f"kp must be one number other than zero, got {kp!r:.80}.")
        self.kp = float(gain)
        self.ti = np.inf if ti == np.inf else validation.number("ti", ti, positive=True)
        self.td = validation.number("td", td)
        self.derivative_filter = validation.number("derivative_filter", derivative_filter)
        self.setpoint_weight = validation.number("setpoint_weight", setpoint_weight)
        super().__init__(1, dt, names, True, Actuator(1, limits, rate, timeout, safe), feedforward)
        self._error_gain = self.kp * (1 + self.dt / self.ti)
        self._reset_share = self.dt / (self.ti + self.dt)
        self._filter_pole = self.derivative_filter / (self.derivative_filter + self.dt)
        self._change_gain = self.kp * self.td / (self.derivative_filter + self.dt)

    def _settle(self, applied: Array) -> None:
        self._integral, self._derivative = applied, np.zeros(1)
        self._last_reading, self._origin, self._withheld = self._reading, self._reading, np.zeros(1)

    def _control_law(self, applied: Array) -> Array:
        feedback = applied - self._derivative + self._withheld
        self._integral = self._integral + self._reset_share * (feedback - self._integral)
        change = (self._reading - self._last_reading) / (self._missed + 1)
        # More than the actuator's span does nothing, and a wild reading would pass it on to the integral.
        span = self.limits[1] - self.limits[0]
        self._derivative = np.clip(self._filter_pole * self._derivative - self._change_gain * change, -span, span)
        self._last_reading = self._reading
        self._withheld = self.kp * (1 - self.setpoint_weight) * (self.setpoint - self._origin)
        return self._error_gain * (self.setpoint - self._reading) + self._integral + self._derivative - self._withheld

    def _c_code(self) -> CCode:
        constants = {"kp": self.kp, "ti": self.ti, "td": self.td, "filter": self.derivative_filter}
        return CCode("pid", constants | {"setpoint_weight": self.setpoint_weight}, state_size=6)

    def _difference_equation(self) -> DifferenceEquation:
        gains = Gains(
            self.kp, self.kp / self.ti, self.kp * self.td, self.derivative_filter, self.dt, self.setpoint_weight
        )
        R, S, T = (polynomial[:, None, None] for polynomial in gains.polynomials())
        return DifferenceEquation(np.concatenate([np.zeros((1, 1, 1)), -R[1:]]), -S, T)
