"""Tuning the regulator and the load filter for the least error after steps, within bounds on the robustness.

Everything here is in units of the signals' sizes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from agents.common.analysis.loop import response_length, step_responses
from agents.common.identify.arx import peak_lag
from tddp_gym.validation import Array

from .load_filter import LoadFilter
from .regulator import Predictor, riccati_solver
from .robustness import Bounds, Ensemble

# The search runs over powers of this factor, of R and of the load's variances, up to this power.
_FACTOR, _HIGHEST_POWER = 10**0.25, 48
# The steps of those powers: for the white load, for R, and for the walk. With several outputs each design takes many
# times as long, so the search is coarser.
_STEPS, _STEPS_WITH_SEVERAL_OUTPUTS = ((4,), (4, 2), (4, 2, 1)), ((4,), (4,), (4, 2))
# A bound that is passed by 1% counts as errors that are larger by this many percent. That on the jitter is soft.
_PEAK_PRICE, _JITTER_PRICE = 30.0, 3.0
# Motion of the input has a small price too, so that a hundredth less error is not bought with twice the effort.
_EFFORT_PRICE = 0.1
# A step of the set point may move the input at once by this many times what following at the bandwidth takes. A harder
# kick would only meet the actuator's limits.
_HARDEST_KICK = 4.0
# The search moves on only for this share less error.
_WORTHWHILE = 0.005


@dataclass(frozen=True, eq=False)
class Start:
    """A `frequency` that suits the plant as a bandwidth, its `gain` there, and the `white` load for which a filter is
    that quick.
    """

    frequency: float
    gain: Array
    white: float

    @classmethod
    def suiting(cls, predictor: Predictor, plant: Array, innovation: Array) -> "Start":
        frequency = 0.5 / (peak_lag(plant) + 2)
        p, z = predictor.p, np.exp(1j * frequency) * np.eye(len(predictor.shift))
        rows = np.linalg.solve(z - predictor.shift, predictor.driven)[:p]
        white = 10 * (np.linalg.norm(innovation) / np.linalg.norm(rows[:, p:])) ** 2
        return cls(frequency, np.linalg.solve(np.eye(p) - rows[:, :p], rows[:, p:]), float(white))

    @cached_property
    def _following(self) -> float:
        """The input that it takes to follow a set point at the bandwidth."""
        return float(np.linalg.norm(np.linalg.pinv(self.gain), 2))

    def softened(self, control_law: Array) -> Array:
        """The same feedback, with a lag on the set point where its kick is too hard.

        The lag is a factor that the weights of the outputs share with those of the inputs.
        """
        p = len(self.gain)
        kick = np.linalg.norm(control_law[:, :, :p].sum(0), 2) / self._following
        if kick <= _HARDEST_KICK:
            return control_law
        pole, softer = 1 - _HARDEST_KICK / kick, np.pad(control_law, ((0, 1), (0, 0), (0, 0)))
        softer[1:] -= pole * control_law
        softer[1, :, p:] -= pole * np.eye(control_law.shape[1])
        return softer


def _errors(plant: Array, control_law: Array) -> tuple[float, float, float]:
    """The integrated absolute errors after the set points' and the loads' steps, and the inputs' total motion."""
    p, responses = plant.shape[1], step_responses(plant, control_law, response_length(control_law))
    errors = np.abs(responses[:, :p] - np.eye(*responses.shape[1:])[:p])
    # What is left at the end counts as lasting as long again.
    totals = (errors.sum(0) + len(errors) * errors[-1]).sum(0)
    return totals[:p].sum(), totals[p:].sum(), np.abs(np.diff(responses[:, p:, :p], axis=0, prepend=0)).sum()


def _descend(score: Callable[[int], float], start: int, steps: tuple[int, ...]) -> int:
    """A local minimum on the whole numbers."""
    for step in steps:
        for move in (step, -step):
            while abs(start + move) <= _HIGHEST_POWER and score(start + move) < score(start) - _WORTHWHILE:
                start += move
    return start


def _nested(score: Callable[..., float], steps: tuple[tuple[int, ...], ...]) -> tuple[int, ...]:
    """The best powers, one search within another. A bound makes a ridge, on which moving all at once would stall."""
    latest = [0] * len(steps)

    @cache
    def completed(*given: int) -> tuple[int, ...]:
        if (depth := len(given)) == len(steps):
            return given
        latest[depth] = _descend(lambda power: score(*completed(*given, power)), latest[depth], steps[depth])
        return completed(*given, latest[depth])

    return completed()


def tune(
    predictor: Predictor,
    innovation: Array,
    ensemble: Ensemble,
    bounds: Bounds,
    weights: tuple[Array, Array],
    choose_R: bool,
    most_lags: int,
) -> tuple[float, LoadFilter]:
    """The factor on R, and the filter. `predictor` is the ensemble's likeliest plant, and `weights` are Q and R."""
    (Q, R), plant = weights, ensemble.likeliest
    start = Start.suiting(predictor, plant, innovation)
    first_factor = np.vdot(start.gain, Q @ start.gain).real / np.trace(R) if choose_R else 1.0

    @cache
    def regulator(effort: int) -> Array:
        return riccati_solver(*predictor.problem(Q, first_factor * _FACTOR**effort * R))[0]

    @cache
    def load_filter(white: int, walk: int) -> LoadFilter:
        variance = start.white * _FACTOR**white
        walk_variance = variance * start.frequency**2 * _FACTOR**walk
        return LoadFilter.design(predictor, innovation, walk_variance, variance, (len(plant), most_lags - 1))

    @cache
    def score(white: int, effort: int, walk: int) -> float:
        try:
            control_law = start.softened(load_filter(white, walk).control_law(regulator(effort)))
        except np.linalg.LinAlgError:
            return np.inf
        to_set_point, to_load, motion = _errors(plant, control_law)
        overruns = np.maximum(ensemble.overrun(ensemble.spectra.feedback(control_law), bounds), 1)
        penalty = np.log(overruns) @ [_PEAK_PRICE, _JITTER_PRICE]
        return float(np.log(to_set_point * to_load) + _EFFORT_PRICE * np.log(motion) + penalty)

    of_white, of_effort, of_walk = _STEPS if predictor.p == 1 else _STEPS_WITH_SEVERAL_OUTPUTS
    white, effort, walk = _nested(score, (of_white, of_effort if choose_R else (), of_walk))
    return first_factor * _FACTOR**effort, load_filter(white, walk)
