"""The PI or PID with the least error after a load, within the bounds that every controller keeps.

It is the problem of Åström and Hägglund's "Advanced PID Control", posed on every plant that the data leave possible.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from agents.common.analysis.loop import is_stable, loop_of
from agents.common.analysis.verdict import holds
from agents.outputs.robustness import Bounds, Ensemble
from tddp_gym.validation import Array

from ..deploy.gains import Gains
from ..periods import AtPeriod
from .single_loop import Polynomials, SingleLoop

# A bound that is passed by 1% counts as an error that is larger by this many percent. That on the jitter is soft.
_PEAK_PRICE, _JITTER_PRICE = 30.0, 3.0
# The set point's error and the jitter count a little, so that neither grows much for a trifle less error after a load.
_SETPOINT_PRICE, _NOISE_PRICE = 0.1, 0.02
# The derivative time over its filter's. Controllers that fix this ratio have about the higher one.
_FILTER_RATIOS = (2.0, 10.0)
# The search starts from the best of so many crossover frequencies, with these reset and derivative times in radians.
_CROSSOVERS, _RESET_TIMES, _DERIVATIVE_TIMES = 14, (0.3, 1.2, 5.0), (0.4,)
# Errors are summed over this many radians at the crossover that the search starts from, within these counts of steps.
_RADIANS, _STEPS = 25, (64, 4_000)
# A simplex stalls on the ridge that a bound makes, so it starts anew at each of these sizes while that is worthwhile.
_SIMPLEX_SIZES = (0.4, -0.2, 0.1, -0.2, 0.1, -0.1)
_WORTHWHILE = 0.003
# The derivative's two numbers matter less, so they move further.
_SCALES = np.array([1.0, 1.0, 2.0, 2.0])
# Each further number must lower the error by this share.
_TERM_PRICE = 0.01
# The set-point weight is lowered until a step overshoots by no more than this share.
_OVERSHOOT = 0.1
_WORST = 1e6
_LONGEST_CONTROLLER = 1_024


def polynomials(gains: Gains, dt: float) -> Polynomials:
    """The controller, as a plant with steps of `dt` meets it."""
    # A negative filter makes up for a longer step's lag. With more than this, it would ring.
    return Polynomials(*gains.at(dt, least_filter=-dt / 4).polynomials())


class _Plants:
    """One model's plants, on a grid of frequencies."""

    def __init__(self, model: AtPeriod, sizes: Array) -> None:
        self.dt, self.ensemble, self._scale = (
            model.dt,
            Ensemble([model], sizes, _LONGEST_CONTROLLER),
            sizes[0] / sizes[1],
        )
        self._waves = np.exp(-1j * np.outer(self.ensemble.spectra.angles, np.arange(3)))

    def feedback(self, gains: Gains) -> Array:
        control_law = polynomials(gains, self.dt)
        return (self._scale * (self._waves @ control_law.S) / (self._waves @ control_law.R))[:, None, None]

    def overrun(self, gains: Gains, bounds: Bounds) -> tuple[float, float]:
        return self.ensemble.overrun(self.feedback(gains), bounds)

    def crossovers(self) -> Iterator[tuple[float, float]]:
        """Frequencies in radians a second, and the size of the likeliest plant's response at each."""
        spectra = self.ensemble.spectra
        for index in np.searchsorted(spectra.angles, np.geomspace(spectra.angles[1], 1.0, _CROSSOVERS)):
            yield spectra.angles[index] / self.dt, abs(spectra.gains[0, index, 0, 0]) * self._scale


class _Point(NamedTuple):
    """The `sign` of the gains, and the `steps` over which errors are summed.

    `logs` has the logarithms of kp and ki. For a PID, that of td follows, and an angle that sets its filter.
    """

    sign: float
    steps: int
    logs: Array


class PIDDesigner:
    """For the `models` of one loop, the best first. `sizes` are those of its output and its input.

    `growth` is the rate in a second up to which a mode counts as stable.
    """

    def __init__(self, models: Sequence[AtPeriod], sizes: Array, growth: float) -> None:
        self._most_kp = self._most_ki = math.inf
        self._models, self._period, self._growth = models, models[0].period, growth
        self._plant = models[0].plant()
        self._best, *self._others = (_Plants(model, sizes) for model in models)

    def _gains(self, point: _Point) -> Gains:
        kp, ki, *derivative = np.exp(np.clip(point.logs[:3], -200, 200)).tolist()
        # With less, the standard form's reset time would be shorter than half a period.
        ki = min(ki, self._most_ki)
        kp = point.sign * min(kp + ki * self._period / 2, self._most_kp)
        td, lag = 0.0, 0.0
        if derivative:
            (td,), (lowest, highest) = derivative, _FILTER_RATIOS
            ratio = lowest * (highest / lowest) ** (math.sin(point.logs[3]) ** 2)
            lag = max(td / ratio, (self._best.dt - self._period) / 2)
        return Gains(kp, point.sign * ki, kp * td, lag, self._period)

    def _score(self, point: _Point, bounds: Bounds) -> float:
        gains = self._gains(point)
        peak, jitter = self._best.overrun(gains, bounds)
        remote = replace(bounds, likeliest=bounds.remote, drawn=bounds.stray)
        peaks = [peak, *(other.overrun(gains, remote)[0] for other in self._others)]
        if gains.kd:
            # Many controllers have no filter, or a fixed one.
            lenient = replace(remote, remote=bounds.stray)
            peaks.append(self._best.overrun(replace(gains, derivative_filter=0.0), lenient)[0])
        loop = SingleLoop(self._plant, polynomials(gains, self._best.dt))
        with np.errstate(all="ignore"):
            errors = loop.load_error(point.steps), loop.setpoint_error(point.steps)
            logs = np.log([*errors, max(*peaks, 1), max(jitter, 1)])
            score = logs @ [1, _SETPOINT_PRICE, _PEAK_PRICE, _JITTER_PRICE] + _NOISE_PRICE * jitter
        return float(score) if np.isfinite(score) else _WORST

    def _is_stable(self, point: _Point) -> bool:
        dt = self._best.dt
        return is_stable(
            loop_of(self._plant, polynomials(self._gains(point), dt).control_law),
            self._growth * dt if self._models[0].has_drifts else 0.0,
        )

    def _start(self, bounds: Bounds, derivative_times: Sequence[float]) -> _Point | None:
        """The best stable one of the controllers that make the loop's gain 1 somewhere. Times are in radians there."""
        points = []
        for frequency, size in self._best.crossovers():
            steps = int(np.clip(_RADIANS / (frequency * self._best.dt), *_STEPS)) + 4 * len(self._plant)
            for sign, ti, td in itertools.product((1.0, -1.0), _RESET_TIMES, derivative_times):
                kp = 1 / (size * math.hypot(1, td - 1 / ti))
                logs = np.log([kp, kp * frequency / ti, *([td / frequency, 1.0] if td else [])])
                points.append(_Point(sign, steps, logs))
        return next(filter(self._is_stable, sorted(points, key=lambda point: self._score(point, bounds))), None)

    def _with_derivative(self, pi: _Point) -> _Point:
        """A derivative time that is short beside the PI's reset time, with the lightest filter."""
        return pi._replace(logs=np.append(pi.logs, [math.log(self._gains(pi).ti / 8), 1.3]))

    def _descend(self, start: _Point, bounds: Bounds) -> tuple[float, _Point]:
        # Beyond a bound the score is level, and a search would not find its way back.
        most = np.log([self._most_kp, self._most_ki, math.inf, math.inf])
        start = start._replace(logs=np.minimum(start.logs, most[: len(start.logs)]))
        best = self._score(start, bounds), start

        def score(logs: Array) -> float:
            nonlocal best
            point = start._replace(logs=logs.copy())
            # An unstable loop can have low peaks too. That check is slow, so only a new best gets it.
            if (value := self._score(point, bounds)) < best[0]:
                if not self._is_stable(point):
                    return _WORST
                best = value, point
            return value

        count = len(start.logs)
        for restart, size in enumerate(_SIMPLEX_SIZES):
            before = best[0]
            simplex = best[1].logs + size * _SCALES[:count] * np.eye(count + 1, count, k=-1)
            options = {"initial_simplex": simplex, "xatol": abs(size) / 2, "fatol": 0.005, "maxfev": 50 * count}
            minimize(score, simplex[0], method="Nelder-Mead", options=options)
            if restart >= 2 and best[0] > before - _WORTHWHILE:
                break
        return best

    def tune(self, bounds: Bounds, derivative: bool, most: tuple[float, float] = (math.inf, math.inf)) -> Gains | None:
        """Return gains with three digits, or None if no stable start is found. A PID is a PI where that is as good.

        `most` bounds the sizes of kp and ki.
        """
        self._most_kp, self._most_ki = most
        found = [self._descend(start, bounds) for start in filter(None, [self._start(bounds, [0.0])])]
        if derivative:
            starts = [self._start(bounds, _DERIVATIVE_TIMES), *(self._with_derivative(point) for _, point in found)]
            stable = [start for start in starts if start is not None and self._is_stable(start)]
            found += [
                self._descend(start, bounds) for start in sorted(stable, key=lambda p: self._score(p, bounds))[:1]
            ]
        if not found:
            return None
        _, point = min(found, key=lambda each: each[0] + _TERM_PRICE * len(each[1].logs))
        return self._weighted(self._gains(point).rounded())

    def _weighted(self, gains: Gains) -> Gains:
        """Return the gains with the highest set-point weight that overshoots little, or hardly more than the lowest."""
        steps = SingleLoop(self._plant, polynomials(gains, self._best.dt)).settling_steps()
        options = [replace(gains, setpoint_weight=tenths / 10) for tenths in range(10, -1, -1)]
        loops = (SingleLoop(self._plant, polynomials(option, self._best.dt)) for option in options)
        overshoots = np.array([loop.responses(steps)[0, 0].max() - 1 for loop in loops])
        return options[np.argmax(overshoots <= max(_OVERSHOOT, overshoots.min() + _OVERSHOOT / 2))]

    def holds(self, gains: Gains) -> bool:
        """See `verdict.holds`."""
        return all(
            holds(polynomials(gains, model.dt).control_law, [model], self._growth * model.dt, model is self._models[0])
            for model in self._models
        )

    def peak_spread(self, gains: Gains) -> float:
        """How many times the likeliest plant's the peak sensitivity may be."""
        feedback = self._best.feedback(gains)
        own = self._best.ensemble.spectra.peaks(feedback)[0, 0]
        others = (other.overrun(gains, Bounds(own, math.inf, own, math.inf, math.inf))[0] for other in self._others)
        return max([self._best.ensemble.peak_spread(feedback), *others])
