"""What every controller does around its control law: set points, feedforward, missing readings and the actuator."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agents.common.io.files import PathLike
from tddp_gym import validation
from tddp_gym.errors import InvalidInputError
from tddp_gym.validation import Array

from .actuator import OVERLOAD, Actuator, one_or_each
from .c_header import CCode, CType, Footprint, Interface, Origin, write_header
from .feedforward import Feedforward
from .python_control import DifferenceEquation, state_space


def _measured(name: str, value: ArrayLike | None, count: int) -> Array:
    """The values, with NaN for each that is missing or an overload."""
    if value is None:
        return np.full(count, np.nan)
    try:
        values = np.array(value, dtype=float).reshape(count)
    except (TypeError, ValueError, OverflowError):
        raise InvalidInputError(
            f"{name} must be {count} number(s), with None or NaN if missing; got {value!r:.80}."
        ) from None
    values[np.abs(values) >= OVERLOAD] = np.nan
    return values


def _filled(values: Array, fallback: Array) -> Array:
    return np.where(np.isnan(values), fallback, values)


class SampledController(ABC):
    """Call it once every `dt`. `templates/header.h.in` does the same in C.

    `names` are those of the outputs, the inputs and the measured disturbances. The `feedforward` of each
    disturbance's change since its first reading is added to what the feedback wants, and the feedback never sees it.
    A header records the `origin`.
    """

    origin = Origin()

    def __init__(
        self,
        n_outputs: int,
        dt: float,
        names: Sequence[str],
        track: bool,
        actuator: Actuator,
        feedforward: Feedforward | None,
    ) -> None:
        self.dt = validation.number("dt", dt, positive=True)
        self.names, self.track, self.actuator = tuple(names), track, actuator
        self.n_outputs, self.n_inputs = n_outputs, len(actuator.rate)
        self.feedforward = feedforward or Feedforward.none(self.n_inputs)
        if len(self.feedforward.gain) != self.n_inputs:
            raise InvalidInputError(f"feedforward must have a row for each of the {self.n_inputs} input(s).")
        self.n_disturbances, self._blocks = self.feedforward.gain.shape[1], self.feedforward.sampled(self.dt)
        self._timeout_steps = actuator.timeout_steps(self.dt)
        self.reset()

    @property
    def limits(self) -> Array:
        """The lowest and the highest value of each input, shape (2, inputs)."""
        return self.actuator.limits

    @abstractmethod
    def _settle(self, applied: Array) -> None:
        """Remember a plant that has long been at `_reading` under `applied`."""

    @abstractmethod
    def _control_law(self, applied: Array) -> Array:
        """The inputs wanted for `_reading`, where `applied` acted since the last call."""

    @abstractmethod
    def _c_code(self) -> CCode:
        """`_settle` and `_control_law` in C."""

    @abstractmethod
    def _difference_equation(self) -> DifferenceEquation:
        """The controller where nothing is limited or missing."""

    def reset(self, y: ArrayLike | None = None, u: ArrayLike = 0.0) -> None:
        """Take over without a bump from a plant that is steady at `y` under `u`. They become the operating point.

        Without `y` that is zero, or the first reading if the controller holds set points.
        """
        reading = one_or_each("y", 0.0 if y is None else y, self.n_outputs)
        self._command = self._operating_input = one_or_each("u", u, self.n_inputs)
        self._reading, self._missed = reading, 0
        self._restarts = y is None and self.track
        self.setpoint = np.full(self.n_outputs, np.nan) if self._restarts else reading
        self._blocks.forget()
        self._last_feedforward = np.zeros(self.n_inputs)
        self._settle(self._command)

    def _fed_forward(self, disturbance: ArrayLike | None) -> Array:
        if not self.n_disturbances:
            if disturbance is not None:
                raise InvalidInputError("This controller feeds no disturbance forward; leave out `disturbance`.")
            return np.zeros(self.n_inputs)
        return self._blocks(_measured("disturbance", disturbance, self.n_disturbances))

    def __call__(
        self,
        y: ArrayLike | None,
        setpoint: ArrayLike | None = None,
        *,
        disturbance: ArrayLike | None = None,
        applied: ArrayLike | None = None,
    ) -> Array:
        """The inputs for the latest reading `y`, which is None or NaN if it is missing.

        A set point and a disturbance hold until the next is given. `applied` is what the actuator really did since
        the last call, if that may differ from what it was told.
        """
        reading = _measured("y", y, self.n_outputs)
        acted = self._command
        if applied is not None:
            acted = _filled(_measured("applied", applied, self.n_inputs), acted)
        if setpoint is not None and not self.track:
            raise InvalidInputError("This controller holds no set points; learn one from outputs with track=True.")
        target = self.setpoint if setpoint is None else one_or_each("setpoint", setpoint, self.n_outputs)
        feedforward = self._fed_forward(disturbance)

        self.setpoint, self._reading = target, _filled(reading, self._reading)
        complete = not np.isnan(reading).any()
        if complete and self._restarts:
            self.setpoint, self._restarts = _filled(target, reading), False
            self._last_feedforward = feedforward
            self._settle(acted - feedforward)
        with np.errstate(over="ignore", invalid="ignore"):
            wanted = self._control_law(acted - self._last_feedforward) + feedforward
        self._last_feedforward = feedforward
        if complete and np.abs(wanted).max() < OVERLOAD:
            self._missed = 0
            self._command = self.actuator.move(acted, wanted, self.dt)
        else:
            self._go_without_reading()
        return self._command.copy()

    def _go_without_reading(self) -> None:
        self._missed += 1
        wanted = self._command
        if self._timeout_steps is not None and self._missed >= self._timeout_steps:
            # The next reading would look like a sudden jump from the last one.
            wanted, self._restarts = self.actuator.safe, True
        # Starting from the command reaches the safe input even if the actuator's own sensor has failed too.
        self._command = self.actuator.move(self._command, wanted, self.dt)

    def export(self, path: PathLike, c_type: CType = "double") -> Footprint:
        """Write a C header that does the same and needs nothing else, and return the memory that it takes.

        Its functions are named after the file, and compute in `c_type`: "double" or "float".
        """
        interface = Interface(self.n_outputs, self.dt, self.names, self.track, self.actuator, self._blocks, self.origin)
        return write_header(Path(path), interface, self._c_code(), c_type)

    def to_control(self) -> Any:
        """A python-control state space from the readings, and then any set points and disturbances, to the inputs.

        It has no limits. The sign of the feedback is in it, so the loop gain is minus this times the plant.
        """
        return state_space(self._difference_equation(), self._blocks, self.dt)
