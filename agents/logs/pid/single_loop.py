"""The figures by which controllers of one loop are compared."""

from dataclasses import dataclass, field

import numpy as np
import scipy
from numpy.polynomial.polynomial import polyadd

from agents.common.analysis.loop import is_stable, loop_of, margins
from agents.common.analysis.report import Margins
from agents.common.analysis.verdict import Model
from tddp_gym.validation import Array

# A response is followed until its last quarter is this small a share of its peak, but for no more steps than these.
_SETTLED, _MOST_STEPS = 0.005, 2**16


@dataclass(frozen=True, eq=False)
class Polynomials:
    """The controller R u = T setpoint − S y, in powers of 1 / z. R has an integrator."""

    R: Array
    S: Array
    T: Array

    @classmethod
    def of_controller(cls, control_law: Array) -> "Polynomials":
        """For a controller of `loop_of`, which takes the present set point from the outputs of all lags."""
        on_outputs, on_inputs = control_law[:, 0].T
        return cls(polyadd([1.0], on_inputs), on_outputs, on_outputs.sum(keepdims=True))

    @property
    def control_law(self) -> Array:
        """As for `loop_of`."""
        control_law = np.zeros((max(len(self.R), len(self.S)), 1, 2))
        control_law[: len(self.S), 0, 0], control_law[1 : len(self.R), 0, 1] = self.S, self.R[1:]
        return control_law


class SingleLoop:
    """A controller on the plant A y = B u, whose weights are as for `loop_of`. Time is in steps."""

    def __init__(self, plant: Array, controller: Polynomials) -> None:
        self.A, self.B = np.append(1, -plant[:, 0, 0]), np.append(0, plant[:, 0, 1])
        self.controller = controller
        self.characteristic = polyadd(np.convolve(self.A, controller.R), np.convolve(self.B, controller.S))

    def _step(self, first: Array, second: Array, steps: int) -> Array:
        return scipy.signal.lfilter(np.convolve(first, second), self.characteristic, np.ones(steps))

    def responses(self, steps: int) -> Array:
        """Shape (2, 2, steps): the output and the input after a unit step of the set point, and then of a load."""
        A, B, R, S, T = self.A, self.B, self.controller.R, self.controller.S, self.controller.T
        return np.reshape([self._step(*pair, steps) for pair in ((B, T), (A, T), (B, R), (B, -S))], (2, 2, steps))

    def load_error(self, steps: int) -> float:
        """The integrated absolute error. The integrator must make up for the load, which gives what comes later."""
        R, S = self.controller.R, self.controller.S
        errors = self._step(self.B, R, steps)
        return float(np.abs(errors).sum() + abs(np.cumsum(R).sum() / S.sum() - errors.sum()))

    def setpoint_error(self, steps: int) -> float:
        """Likewise. What is left at the end counts as lasting as long again."""
        errors = np.abs(1 - self._step(self.B, self.controller.T, steps))
        return float(errors.sum() + steps * errors[-1])

    def settling_steps(self) -> int:
        steps = 64
        while steps < _MOST_STEPS:
            errors = np.abs(self.responses(steps)[:, 0] - [[1], [0]])
            if (errors[:, -steps // 4 :].max(1) < _SETTLED * errors.max(1)).all():
                break
            steps *= 2
        return steps


@dataclass(frozen=True, eq=False)
class Performance:
    """On the likeliest plant, without limits. An unstable loop has no `margins`, and its figures are infinite.

    - `load_error`: the integrated absolute error after a unit step of load at the input, in the output's unit times
      seconds. `setpoint_error` is that after a unit step of the set point, and `overshoot` a share of that step.
    - `jitter`: the deviation of the input's fast motion under the log's noise.
    - `responses`: as `SingleLoop.responses`, every `dt`. They are those of the `controller` on the `plant`.
    """

    margins: Margins | None = None
    load_error: float = np.inf
    setpoint_error: float = np.inf
    overshoot: float = np.inf
    jitter: float = np.inf
    responses: Array | None = field(default=None, repr=False)
    dt: float = field(default=np.nan, repr=False)
    plant: Array | None = field(default=None, repr=False)
    controller: Polynomials | None = field(default=None, repr=False)


def performance(model: Model, controller: Polynomials, dt: float, rate: float) -> Performance:
    """`rate` is the growth a step that counts as none, in a model that has drifts."""
    plant = model.plant()
    closed = loop_of(plant, controller.control_law)
    if not is_stable(closed, rate if model.has_drifts else 0.0):
        return Performance()
    loop = SingleLoop(plant, controller)
    steps = loop.settling_steps()
    responses, angles = loop.responses(steps), np.linspace(0, np.pi, 513)[1:]
    to_input = scipy.signal.freqz(np.convolve(loop.A, controller.S), loop.characteristic, angles)[1]
    power = np.abs(to_input * model.noise_gains(angles)[:, 0, 0]) ** 2 * (1 - np.cos(angles))
    return Performance(
        margins(closed, dt, np.eye(1)),
        dt * float(np.abs(responses[1, 0]).sum()),
        dt * float(np.abs(1 - responses[0, 0]).sum()),
        max(float(responses[0, 0].max()) - 1, 0.0),
        float(np.sqrt(power.mean())),
        responses,
        dt,
        plant,
        controller,
    )
