"""The PID that ran while a loop was logged in automatic.

Its velocity form is linear in the gains, so they come from a regression of the input's changes.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy
from scipy.ndimage import maximum_filter1d

from agents.common.data import Episode, Trajectories
from tddp_gym.validation import Array

from .deploy.gains import Gains

# An export blurs the single rows, so changes over these many rows are tried too.
_SPANS = (1, 3, 9, 27)
# The derivative's filters that are tried, in rows.
_FILTERS = (0.0, *np.geomspace(0.15, 40, 22))
# A PID must leave less than this share of the changes' variance, and a further term less than this share of what is
# left without it.
_UNEXPLAINED, _WORTHWHILE = 0.1, 0.5
# Rows that miss by this many times the usual miss show something else, such as a switch to manual.
_OUTLYING, _ROUNDS = 6.0, 3
# A share of the gain that is this small counts as none.
_ROUNDING = 0.1
_FEWEST_ROWS, _MOST_ROWS = 30, 50_000
# An input that stands still for this many rows is in manual, or at a limit.
_STILL = 5


@dataclass(frozen=True, eq=False)
class _Fit:
    """`weights` are those of the terms. `missed` is the share of the changes' variance that they leave."""

    weights: dict[str, float]
    missed: float
    filter_rows: float

    @property
    def is_a_pid(self) -> bool:
        """Whether all terms pull the same way. A blurred export can be explained better by some that do not."""
        if not (kp := self.weights["proportional"]):
            return False
        shares = {name: weight / kp for name, weight in self.weights.items()}
        weighted = -1 - _ROUNDING <= shares.get("set point", 0) <= _ROUNDING
        return weighted and shares["integral"] >= -_ROUNDING / _MOST_ROWS and shares.get("derivative", 1) > _ROUNDING


def _in_automatic(inputs: Array) -> np.ndarray:
    """For each step, whether the controller was free to move the input."""
    moves = np.diff(inputs) != 0
    at_limit = np.zeros(len(inputs), bool)
    for limit in (inputs.min(), inputs.max()):
        if np.count_nonzero(inputs == limit) > 1:
            at_limit |= inputs == limit
    still = maximum_filter1d(~maximum_filter1d(moves, _STILL), _STILL)
    # A coarse input stands still in automatic too, and then moves by its least step.
    steps = np.abs(np.diff(inputs))[moves]
    coarse = len(steps) and np.median(steps) < 1.5 * steps.min()
    return ~(at_limit[1:] | at_limit[:-1] | (still & (not coarse)))


def _terms(run: Episode, filter_rows: float) -> dict[str, Array]:
    """Each term's change in each step, with time in rows."""
    assert run.setpoints is not None
    y, setpoint = run.states[:, 0], run.setpoints[:, 0]
    pole = filter_rows / (filter_rows + 1)

    def derivative(signal: Array) -> Array:
        return scipy.signal.lfilter([1 - pole, pole - 1], [1, -pole], np.diff(signal))

    return {
        "input": np.diff(run.inputs[:, 0]),
        "proportional": np.diff(setpoint - y),
        "integral": (setpoint - y)[1:],
        "set point": np.diff(setpoint),
        "derivative": -derivative(y),
        "kick": derivative(setpoint),
    }


class _Regression:
    """On changes over `span` rows, in which the loop was in automatic throughout."""

    def __init__(self, runs: list[Episode], span: int) -> None:
        self._runs, self._box = [run for run in runs if len(run.states) > span + 1], np.ones(span)
        # The first rows lack the derivative's past.
        free = [_in_automatic(run.inputs[:, 0]) & (np.arange(len(run.states) - 1) > 1) for run in self._runs]
        self._usable = [np.convolve(steps, self._box, "valid") == span for steps in free]
        self.rows = sum(map(np.count_nonzero, self._usable))

    def _column(self, terms: list[dict[str, Array]], name: str) -> Array:
        sums = (np.convolve(each[name], self._box, "valid") for each in terms)
        return np.concatenate([part[usable] for part, usable in zip(sums, self._usable, strict=True)])

    def fit(self, names: list[str], filter_rows: float = 0.0) -> _Fit:
        terms = [_terms(run, filter_rows) for run in self._runs]
        changes, causes = self._column(terms, "input"), np.transpose([self._column(terms, name) for name in names])
        kept = np.ones(len(changes), bool)
        for _ in range(_ROUNDS):
            weights = np.linalg.lstsq(causes[kept], changes[kept])[0]
            misses = changes - causes @ weights
            kept = np.abs(misses) <= _OUTLYING * np.sqrt(np.mean(misses[kept] ** 2))
        missed = np.sum(misses[kept] ** 2) / (np.sum(changes[kept] ** 2) + 1e-300)
        # Less than this is rounding.
        return _Fit(dict(zip(names, weights.tolist(), strict=True)), float(missed) + 1e-9, filter_rows)


def _fits(runs: list[Episode]) -> Iterator[_Fit]:
    """For each span, the simplest controller that explains the input about as well as any."""
    for span in _SPANS:
        if (regression := _Regression(runs, span)).rows < _FEWEST_ROWS:
            return
        plain = ["proportional", "integral"]
        full = [*plain, "set point", "derivative", "kick"]
        best = min((regression.fit(full, rows) for rows in _FILTERS), key=lambda fit: fit.missed)
        simpler = (plain, [*plain, "set point"], [*plain, "derivative"], [*plain, "derivative", "kick"])
        fits = [*(regression.fit(names, best.filter_rows) for names in simpler), best]
        if fits := [fit for fit in fits if fit.is_a_pid]:
            least = min(fit.missed for fit in fits)
            yield next(fit for fit in fits if _WORTHWHILE * fit.missed < least)


def present_tuning(data: Trajectories) -> Gains | None:
    """The gains at the log's period, or None if it has no set points or no PID explains its input."""
    runs = [run[run.lead_in : run.lead_in + _MOST_ROWS] for run in data.episodes if run.setpoints is not None]
    fit = min(_fits(runs), key=lambda fit: fit.missed, default=None)
    if fit is None or fit.missed > _UNEXPLAINED:
        return None
    kp = fit.weights["proportional"]
    ki, kd = fit.weights["integral"] / data.dt, fit.weights.get("derivative", 0.0) * data.dt
    weight = 1 + fit.weights.get("set point", 0.0) / kp
    # A set point that moves between two rows shifts up to a row of the integral into its weight.
    if abs(1 - weight) <= ki * data.dt / kp + _ROUNDING / 5:
        weight = 1.0
    return Gains(kp, ki, kd, fit.filter_rows * data.dt if kd else 0.0, data.dt, weight)
