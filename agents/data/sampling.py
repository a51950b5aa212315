"""The sampling period and the gaps of a log, from time stamps that may be rounded."""

import math
from dataclasses import dataclass

import numpy as np

from tddp_gym.validation import Array

_JITTER = 0.06
_MOST_GAPS = 0.1


class IrregularSamplingError(Exception):
    def __init__(self, index: int, cause: str) -> None:
        super().__init__(cause)
        self.index = index


@dataclass(frozen=True, eq=False)
class Sampling:
    """`gaps[k]` says that rows are missing between rows k and k + 1. `coarse` stamps can hide a short gap."""

    period: float
    gaps: np.ndarray
    coarse: bool


def _resolution(times: Array) -> float:
    """The decimal place that the stamps were rounded to, judged on the largest, which keep fewest places."""
    largest = np.sort(np.abs(times))[-max(len(times) // 10, 20) :]
    for places in range(7):
        scaled = largest * 10**places
        if np.abs(scaled - np.round(scaled)).max() <= 1e-6 + 4e-16 * scaled.max():
            return 10.0**-places
    return 0.0


def find_sampling(times: Array, joined: np.ndarray) -> Sampling:
    """`joined[k]` says that rows k and k + 1 belong to one run, as far as is known."""
    steps, resolution = np.diff(times), _resolution(times)
    if (backward := np.flatnonzero(joined & (steps < 0))).size:
        cause = "time runs backwards. Sort the rows by time, or name the column that tells runs apart with --episode."
        raise IrregularSamplingError(backward[0] + 1, cause)
    within = steps[joined]
    typical = within[within <= 1.5 * np.median(within) + 1.01 * resolution].mean()
    coarse = bool(typical < 0.9 * resolution)
    if (repeats := np.flatnonzero(joined & (steps == 0))).size and (typical == 0 or not coarse):
        raise IrregularSamplingError(repeats[0] + 1, "the time stamp repeats. Remove the duplicate row.")
    # Rounding alone can stretch a step to the next multiple of the resolution.
    stretched = resolution and math.ceil(typical / resolution - 0.02) * resolution
    gaps = joined & (steps > max(1.5 * typical, 1.01 * stretched))
    uneven = f"the sampling is irregular: most steps are near {typical:.4g}, but {{}}. Resample the log evenly."
    if gaps.sum() > max(_MOST_GAPS * joined.sum(), 1):
        raise IrregularSamplingError(gaps.argmax() + 1, uneven.format(f"{gaps.sum():,} from here on are much longer"))

    runs = np.concatenate([[0], np.cumsum(~joined | gaps)])
    index, offsets = (
        values - (np.bincount(runs, values) / np.bincount(runs))[runs]
        for values in (np.arange(len(times), dtype=float), times - times[0])
    )
    period = float(index @ offsets / (index @ index))
    errors = np.abs(offsets - period * index)
    if errors.max() > 0.8 * resolution * (stretched > 1.01 * typical) + _JITTER * period:
        oddness = np.abs(steps - np.median(within)) * (joined & ~gaps)
        worst = int(np.argmax(oddness >= 0.9 * oddness.max()))
        raise IrregularSamplingError(worst + 1, uneven.format(f"the step to this row is {steps[worst]:.4g}"))
    # The roundest period that the stamps allow, so that a delay of 26 steps is not taken for 26.0001.
    slack = 4 * errors.max() * np.abs(index).sum() / (index @ index) / math.sqrt(min(len(times), 100)) + 1e-9 * period
    rounded = (float(f"{period:.{digits}g}") for digits in range(1, 16))
    return Sampling(next(value for value in rounded if abs(value - period) <= slack), gaps, coarse)
