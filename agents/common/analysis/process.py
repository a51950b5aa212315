"""The low-order process model, in an engineer's terms."""

import cmath
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from tddp_gym.validation import Array

from .filters import filtered

# Poles that coincide are moved apart by this share, which partial fractions need and no log can show.
_APART = 1e-4
# From this damping on, two equal lags with the same mean delay miss the step response by under 3%.
_TOO_DAMPED_TO_RING = 0.9
_STEPS_TO_SETTLE = 4_000


def product(factors: Iterable[Sequence[complex]]) -> Array:
    """Of polynomials of the first degree, whose complex ones come in conjugate pairs."""
    polynomial: list[complex] = [1]
    for first, second in factors:
        polynomial = [
            first * own + second * lower for own, lower in zip([*polynomial, 0], [0, *polynomial], strict=True)
        ]
    return np.array([value.real for value in polynomial])


def sampled(poles: Sequence[complex], dead_time: float) -> tuple[int, Array, Array]:
    """e^{−dead_time s} / Π (s − pole) under an input that is held for steps of length 1.

    The results are a whole number of steps d, two numerators and a denominator, as polynomials in the delay 1 / z.
    The first numerator is this plant's and the second that of s times it. Both are to be delayed by d steps.
    """
    poles = list(poles)
    for index in range(1, len(poles)):
        while any(abs(poles[index] - other) <= _APART * abs(other) for other in poles[:index]):
            poles[index] *= 1 + 2 * _APART
    whole = math.floor(dead_time)
    times = np.arange(len(poles) + 2) - (dead_time - whole)
    times[0] = 0
    # By partial fractions, the responses to a step and to a pulse are sums over the poles.
    steps = np.zeros((2, len(times)), complex)
    for index, pole in enumerate(poles):
        residue = 1 / math.prod(pole - other for other in poles[:index] + poles[index + 1 :])
        grown = residue * np.expm1(pole * times)
        steps[0] += grown / pole if pole else residue * times
        steps[1] += grown
    if len(poles) == 1:
        steps[1, 1:] += 1
    denominator, pulses = product([1, -cmath.exp(pole)] for pole in poles), (steps[:, 1:] - steps[:, :-1]).real
    return whole + 1, np.array([np.convolve(pulse, denominator)[: len(pulse)] for pulse in pulses]), denominator


@dataclass(frozen=True)
class Process:
    """Describes how one input moves one output. Times are in seconds::

        gain (1 + zero s) e^{−dead_time s} / (Π (1 + T s) (1 + 2 damping s / frequency + s² / frequency²))

    Attributes:
        gain: how far the output finally moves for a unit step of the input; its rate if `integrating`.
        time_constants: each T, longest first. A negative one is an unstable mode.
        dead_time: until the output first moves.
        integrating: whether there is a further factor 1 / s.
        zero: negative for an inverse response, positive for a lead, and 0 for neither.
        frequency: of a resonance, in radians a second; 0 without one.
        damping: that of the resonance.
        fit: 1 − ‖what the model misses‖ / ‖the output's motion‖, where the model is run on the inputs alone. Slow
            drifts and quick noise are left out of both where that gives more, since no model explains them. A model
            that is no better than none gets 0.
        output: the output's name.
        input: the input's name.

    Example:
        >>> Process(gain=2.0, time_constants=(30.0,), dead_time=5.0).step_response(dt=5.0, steps=4).round(2)
        array([0.  , 0.  , 0.31, 0.57])
    """

    gain: float
    time_constants: tuple[float, ...] = ()
    dead_time: float = 0.0
    integrating: bool = False
    zero: float = 0.0
    frequency: float = 0.0
    damping: float = 0.0
    fit: float = 0.0
    output: str = "y"
    input: str = "u"

    @classmethod
    def from_poles(cls, poles: Sequence[complex], numerator: tuple[float, float], dead_time: float) -> "Process":
        """(numerator[0] + numerator[1] s) e^{−dead_time s} / Π (s − pole)."""
        ringing = [pole for pole in poles if pole.imag > 0]
        lags = sorted((-1 / pole.real for pole in poles if pole and not pole.imag), key=abs, reverse=True)
        return cls(
            gain=float(numerator[0] / math.prod(-pole for pole in poles if pole).real),
            time_constants=tuple(map(float, lags)),
            dead_time=float(dead_time),
            integrating=0 in poles,
            zero=float(numerator[1] / numerator[0]) if numerator[0] else 0.0,
            frequency=abs(ringing[0]) if ringing else 0.0,
            damping=-ringing[0].real / abs(ringing[0]) if ringing else 0.0,
        )

    @property
    def poles(self) -> list[complex]:
        """In radians a second, with the integrator's first."""
        poles: list[complex] = [0.0] if self.integrating else []
        poles += [-1 / lag for lag in self.time_constants]
        if self.frequency:
            ringing = self.frequency * complex(-self.damping, math.sqrt(1 - self.damping**2))
            poles += [ringing, ringing.conjugate()]
        return poles

    @property
    def _leading(self) -> float:
        return self.gain * math.prod(-pole for pole in self.poles if pole).real

    def response(self, frequencies: ArrayLike) -> Array:
        """The frequency response, at radians a second."""
        s = 1j * np.asarray(frequencies)
        lags = math.prod(s - pole for pole in self.poles)
        return self._leading * (1 + self.zero * s) * np.exp(-self.dead_time * s) / lags

    def sampled(self, dt: float) -> tuple[Array, Array]:
        """The numerator and denominator for `scipy.signal.lfilter`, under an input that is held for `dt` seconds."""
        poles = self.poles
        delay, numerators, denominator = sampled([pole * dt for pole in poles], self.dead_time / dt)
        numerator = self._leading * dt ** len(poles) * (numerators[0] + self.zero / dt * numerators[1])
        return np.pad(numerator, (delay, 0)), denominator

    def step_response(self, dt: float, steps: int) -> Array:
        """The output at 0, dt, 2 dt, … after a step of 1."""
        return filtered(*self.sampled(dt), np.ones(steps))

    @property
    def apparent_dead_time(self) -> float:
        """With the lags that a controller cannot make up for: Skogestad's half rule."""
        lags = [*self.time_constants[0 if self.integrating else 1 :], *([1 / self.frequency] if self.frequency else [])]
        return self.dead_time + sum(lags) / 2 + max(-self.zero, 0)

    @property
    def settling_time(self) -> float:
        """About when a step response has shown its shape. One that never settles gets a few dead times."""
        decays = [-1 / pole.real for pole in self.poles if pole.real < 0]
        unsettled = 4 * self.apparent_dead_time if len(decays) < len(self.poles) else 0.0
        return 1.2 * self.dead_time + 4 * sum(decays) + unsettled

    def simplified(self, duration: float = math.inf) -> "Process":
        """With two equal lags for a resonance too damped to ring, and an integrator for a lag beyond the `duration`."""
        if not self.integrating and self.time_constants and (slowest := self.time_constants[0]) > duration:
            return replace(self, gain=self.gain / slowest, time_constants=self.time_constants[1:], integrating=True)
        if self.damping < _TOO_DAMPED_TO_RING:
            return self
        lag = self.damping / self.frequency
        return replace(self, time_constants=(*self.time_constants, lag, lag), frequency=0.0, damping=0.0)

    def first_order(self) -> "Process | None":
        """Return the nearest model with one lag or an integrator, and a dead time. An unstable plant has none.

        Its step response meets this one's at 28% and 63% of the way (Smith's method). An integrator keeps its ramp.
        """
        if any(pole.real > 0 or (pole.real == 0 and pole.imag) for pole in self.poles):
            return None
        plain = replace(self, time_constants=(), zero=0.0, frequency=0.0, damping=0.0)
        if self.integrating:
            late = self.dead_time - sum(1 / pole for pole in self.poles if pole).real - self.zero
            return replace(plain, dead_time=max(late, 0.0))
        if len(self.poles) == 1 and not self.zero:
            return self
        step = (self.settling_time - 1.2 * self.dead_time) / _STEPS_TO_SETTLE
        response = replace(self, gain=1.0, dead_time=0.0).step_response(step, _STEPS_TO_SETTLE)
        early, late = (self.dead_time + step * np.argmax(response >= -math.expm1(-share)) for share in (1 / 3, 1))
        lag = min(1.5 * (late - early), late)
        return replace(plain, time_constants=(float(max(lag, step)),), dead_time=float(late - lag))

    def described(self) -> str:
        parts = [f"integrates at {self.gain:.3g} per s" if self.integrating else f"gain {self.gain:.3g}"]
        parts += [f"unstable with a time constant of {-lag:.3g} s" for lag in self.time_constants if lag < 0]
        if lags := [f"{lag:.3g} s" for lag in self.time_constants if lag > 0]:
            parts.append(f"{'time constants' if lags[1:] else 'time constant'} {' and '.join(lags)}")
        if self.frequency:
            parts.append(
                f"resonance with a period of {2 * math.pi / self.frequency:.3g} s and damping {self.damping:.2g}"
            )
        if self.zero:
            parts.append(f"{'lead' if self.zero > 0 else 'inverse response'} {abs(self.zero):.3g} s")
        parts.append(f"dead time {self.dead_time:.3g} s")
        return ", ".join(parts)

    def __str__(self) -> str:
        return f"{self.input} to {self.output}: {self.described()}; fit {self.fit:.0%}"


def plant_of(paths: Sequence[Sequence[Process]], dt: float) -> Array:
    """The weights (lags, p, p + m) of [y; u] at k − lag in y[k + 1], for a path from each input to each output."""
    rows = [_over_one_denominator(row, dt) for row in paths]
    p, lags = len(rows), max(len(polynomial) for row in rows for polynomial in row) - 1
    plant = np.zeros((lags, p, p + len(paths[0])))
    for output, (denominator, *numerators) in enumerate(rows):
        plant[: len(denominator) - 1, output, output] = -denominator[1:]
        for index, numerator in enumerate(numerators):
            plant[: len(numerator) - 1, output, p + index] = numerator[1:]
    return plant


def _over_one_denominator(paths: Sequence[Process], dt: float) -> list[Array]:
    """The denominator, then each numerator. The paths share one integrator: no input could tell two apart."""
    numerators, denominators = map(list, zip(*(path.sampled(dt) for path in paths), strict=True))
    shared = np.array([1.0, -1.0] if any(path.integrating for path in paths) else [1.0])
    for index, path in enumerate(paths):
        if path.integrating:
            denominators[index] = np.cumsum(denominators[index])[:-1]
        else:
            numerators[index] = np.convolve(numerators[index], shared)
    return [
        reduce(np.convolve, denominators, shared),
        *(reduce(np.convolve, denominators[:i] + denominators[i + 1 :], part) for i, part in enumerate(numerators)),
    ]
