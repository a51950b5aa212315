"""The sampling period and the gaps of a log, from time stamps that may be rounded, uneven or late.

Throughout, `joined[k]` says that rows k and k + 1 belong to one run, as far as is known.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import minimum_filter1d

from tddp_gym.validation import Array

# Stamps within this share of a step from an even grid count as even.
JITTER = 0.06
_MOST_GAPS = 0.1
# Stamps that repeat in more than this share of the rows are the mark of a coarse clock.
_REPEATS = 0.02
# A clock that was late is back on time within this many rows.
_CATCH_UP = 16
_LONGEST_STALL = 3


@dataclass(frozen=True, eq=False)
class Sampling:
    """`gaps[k]` says that rows are missing between rows k and k + 1. The true period lies within `bounds`.

    `coarse` stamps are rounded so far that they can hide a short gap. `even` ones lie on a grid, rounding aside.
    """

    period: float
    bounds: tuple[float, float]
    gaps: np.ndarray
    coarse: bool
    even: bool

    def seconds(self, unit: float) -> float:
        """The period, where the stamps count `unit` seconds."""
        return roundest(self.period * unit, self.bounds[0] * unit, self.bounds[1] * unit)


def _resolution(times: Array) -> float:
    """The decimal place that the stamps were rounded to, judged on the largest, which keep fewest places."""
    largest = np.sort(np.abs(times))[-max(len(times) // 10, 20) :]
    for places in range(7):
        scaled = largest * 10**places
        if np.abs(scaled - np.round(scaled)).max() <= 1e-6 + 4e-16 * scaled.max():
            return 10.0**-places
    return 0.0


def roundest(value: float, low: float, high: float) -> float:
    """`value` with the fewest digits that keep it in range, so that a delay of 26 steps is not taken for 26.0001."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 16))
    return next((short for short in rounded if low <= short <= high), value)


def _lasting_delay(steps: Array, joined: np.ndarray, period: float) -> Array:
    """The time that each step loses and that the next rows do not make up for."""
    # Losing a long time at each break keeps one run from making up for another.
    lateness = np.concatenate([[0], np.cumsum(np.where(joined, steps - period, 2 * _CATCH_UP * period))])
    least_ahead = minimum_filter1d(lateness, _CATCH_UP, mode="nearest", origin=-(_CATCH_UP // 2))
    return least_ahead[1:] - lateness[:-1]


def repeated_stamps(times: Array, joined: np.ndarray) -> np.ndarray:
    """The steps that take no time because a stamp was logged twice, not because the one before was late."""
    steps = np.diff(times)
    period = float(np.median(steps[joined]))
    # Seen from the end, an extra row is time that is never made up for.
    gained = _lasting_delay(2 * period - steps[::-1], joined[::-1], period)[::-1]
    repeats = joined & (steps <= 0.02 * period) & (gained > period / 2)
    return repeats & (repeats.sum() <= max(_REPEATS * joined.sum(), 1))


def _gaps(steps: Array, joined: np.ndarray, typical: float, stretched: float) -> np.ndarray:
    long = joined & (steps > max(1.5 * typical, 1.01 * stretched))
    gaps, period = long, typical
    for _ in range(3):
        gaps = long & (_lasting_delay(steps, joined, period) > period / 2)
        period = steps[joined & ~gaps].mean()
    if gaps.sum() > max(_MOST_GAPS * joined.sum(), 1):
        # Long steps are this clock's habit, so only far longer ones are gaps.
        return joined & (steps > _LONGEST_STALL * np.quantile(steps[joined], 1 - _MOST_GAPS / 2))
    # Lost rows leave a whole number of periods. Any other short wait is a loop that stalled, and lost nothing.
    scatter = max(JITTER * period, 3 * steps[joined & ~gaps].std())
    whole = np.abs(steps - period * np.round(steps / period)) <= scatter
    return gaps & (whole | (steps > _LONGEST_STALL * period))


def find_sampling(times: Array, joined: np.ndarray) -> Sampling:
    """For stamps that advance, and never run backwards within a run."""
    steps, resolution = np.diff(times), _resolution(times)
    within = steps[joined]
    middle = float(np.median(within))
    typical = within[within <= 1.5 * middle + 1.01 * resolution].mean() or within.mean()
    # Rounding alone can stretch a step to the next multiple of the resolution.
    stretched = resolution and math.ceil(typical / resolution - 0.02) * resolution
    coarse = bool(typical < 0.9 * resolution and not within.all())
    if np.mean(within == 0) > _REPEATS and within.mean() < 1.5 * resolution:
        # Stamps that repeat this often are cut short, and the least jitter then stretches a step by one more place.
        coarse, stretched = True, max(stretched, math.floor(1.5 * typical / resolution + 1) * resolution)
    gaps = _gaps(steps, joined, typical, stretched)

    runs = np.concatenate([[0], np.cumsum(~joined | gaps)])
    index, offsets = (
        values - (np.bincount(runs, values) / np.bincount(runs))[runs]
        for values in (np.arange(len(times), dtype=float), times - times[0])
    )
    period = float(index @ offsets / (index @ index))
    worst = np.abs(offsets - period * index).max()
    if worst <= 0.8 * resolution * (stretched > 1.01 * typical) + JITTER * period:
        slack = 4 * worst * np.abs(index).sum() / (index @ index) / math.sqrt(min(len(times), 100)) + 1e-9 * period
        return Sampling(period, (period - slack, period + slack), gaps, coarse, even=True)
    # The period that the logger aimed at lies between its usual step and its mean one.
    low, high = sorted([period, float(np.clip(middle, 0.95 * period, 1.05 * period))])
    return Sampling(period, (0.997 * low, 1.003 * high), gaps, coarse, even=False)
