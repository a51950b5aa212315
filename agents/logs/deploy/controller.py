"""A linear agent's controller, run sample by sample."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tddp_gym.validation import Array

from .actuator import Actuator
from .c_header import CCode
from .feedforward import Feedforward
from .python_control import DifferenceEquation
from .sampled import SampledController


class Controller(SampledController):
    """Runs an agent's controller sample by sample. Call it with each reading, once every `dt`.

    About an operating point::

        u[k] = Σ weights[lag] @ [y − setpoint; u][k − lag]

    The past inputs are those that acted, so no limit winds anything up. While a reading is missing, the last good
    one stands for it.

    Args:
        weights: shape (lags, inputs, outputs + inputs).
        dt: the seconds between calls.
        names: those of the outputs, the inputs and the measured disturbances.
        track: whether it holds set points.
        limits, rate, timeout, safe: as for an agent's `controller`.
        feedforward: that of the measured disturbances.

    Example:
        >>> controller = InitialGainAgent("tddp/MetalCutting-v0").controller(limits=(-5, 5))
        >>> controller([1.0, 0.0]), controller([10.0, 0.0])
        (array([-1.7417]), array([-5.]))
    """

    def __init__(
        self,
        weights: Array,
        dt: float,
        names: Sequence[str],
        track: bool,
        limits: Any = None,
        *,
        rate: ArrayLike | None = None,
        timeout: float | None = None,
        safe: ArrayLike | None = None,
        feedforward: Feedforward | None = None,
    ) -> None:
        _, m, signals = weights.shape
        self.weights = weights
        self.setpoint_gain = -weights[:, :, : signals - m].sum(0)
        self._taps = weights.swapaxes(0, 1).reshape(m, -1)
        super().__init__(signals - m, dt, names, track, Actuator(m, limits, rate, timeout, safe), feedforward)

    def _settle(self, applied: Array) -> None:
        # Differences from a nearby reading keep their digits in the sum.
        self._origin = self._reading
        steady = np.append(np.zeros(self.n_outputs), applied - self._operating_input)
        self._history = np.tile(steady, (len(self.weights), 1))

    def _control_law(self, applied: Array) -> Array:
        p, history = self.n_outputs, self._history
        history[0, p:] = applied - self._operating_input
        history[1:] = history[:-1]
        history[0, :p] = self._reading - self._origin
        feedback = self._taps @ history.ravel() + self.setpoint_gain @ (self.setpoint - self._origin)
        return self._operating_input + feedback

    def _c_code(self) -> CCode:
        lags, m, signals = self.weights.shape
        return CCode("window", {"weights": self.weights}, state_size=lags * m + signals + self.n_outputs)

    def _difference_equation(self) -> DifferenceEquation:
        on_outputs, on_inputs = np.split(self.weights, [self.n_outputs], axis=2)
        on_setpoints = self.setpoint_gain if self.track else np.zeros((self.n_inputs, 0))
        return DifferenceEquation(on_inputs, on_outputs, on_setpoints[None])
