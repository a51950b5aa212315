"""Measured disturbances, fed to the inputs through the lead-lag and dead-time blocks that a PLC has too."""

from dataclasses import dataclass, fields

import numpy as np

from tddp_gym import validation
from tddp_gym.errors import InvalidInputError
from tddp_gym.validation import Array


@dataclass(frozen=True, eq=False)
class Feedforward:
    """Each disturbance's change adds gain (1 + lead s) / (1 + lag s) e^{−delay s} to each input.

    All four have the shape (inputs, disturbances), and times are in seconds. Run every dt, s is (1 − 1/z) / dt and the
    delay is rounded to whole steps.
    """

    gain: Array
    lead: Array
    lag: Array
    delay: Array

    def __post_init__(self) -> None:
        parts = {field.name: validation.finite_array(field.name, getattr(self, field.name)) for field in fields(self)}
        for name, part in parts.items():
            object.__setattr__(self, name, np.atleast_2d(part))
        if len({getattr(self, name).shape for name in parts}) > 1 or self.gain.ndim != 2:
            raise InvalidInputError("A feedforward's gain, lead, lag and delay must each be (inputs, disturbances).")
        if (self.lag < 0).any() or (self.delay < 0).any():
            raise InvalidInputError("A feedforward's lag and delay must not be negative.")

    @classmethod
    def none(cls, n_inputs: int) -> "Feedforward":
        return cls(*np.zeros((4, n_inputs, 0)))

    def sampled(self, dt: float) -> "SampledFeedforward":
        return SampledFeedforward(
            self.gain, (dt + self.lead) / (dt + self.lag), dt / (dt + self.lag), np.round(self.delay / dt).astype(int)
        )


class SampledFeedforward:
    """In a step, each block's lag closes a `share` of its gap to the disturbance of some `steps` ago, and its output
    a multiple `jump` of that gap. `templates/feedforward.h.in` does the same in C.
    """

    def __init__(self, gain: Array, jump: Array, share: Array, steps: np.ndarray) -> None:
        self.gain, self.jump, self.share, self.steps = gain, jump, share, steps
        self.lags = int(steps.max(initial=0)) + 1
        self.forget()

    def forget(self) -> None:
        self._first = np.full(self.gain.shape[1], np.nan)
        self._changes = np.zeros((self.lags, self.gain.shape[1]))
        self._lagging = np.zeros(self.gain.shape)

    def __call__(self, measured: Array) -> Array:
        """What to add to each input. Where `measured` is NaN, the last value holds."""
        self._first = np.where(np.isnan(self._first), measured, self._first)
        self._changes[1:] = self._changes[:-1]
        self._changes[0] = np.where(np.isnan(measured), self._changes[0], measured - self._first)
        gaps = np.take_along_axis(self._changes, self.steps, axis=0) - self._lagging
        added = self.gain * (self._lagging + self.jump * gaps)
        self._lagging = self._lagging + self.share * gaps
        return added.sum(1)

    def polynomials(self, index: int, source: int) -> tuple[Array, Array]:
        """The numerator and the denominator, in 1 / z, from a disturbance to an input."""
        at = index, source
        prompt = self.gain[at] * np.array([self.jump[at], self.share[at] - self.jump[at]])
        return np.pad(prompt, (self.steps[at], 0)), np.array([1, self.share[at] - 1])
