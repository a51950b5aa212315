"""Bounds on a law's peak sensitivity and jitter, on the plants that the data leave possible."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tddp_gym.validation import Array

from .spectra import Spectra
from .verdict import Model

# Enough for the second highest peak to be about the posterior's 90% quantile.
_DRAWS = 16


@dataclass(frozen=True)
class Bounds:
    """The most that the peak sensitivity and its complement may be: on the `likeliest` plant, on the others of the
    `same` model, and on those of `other` models. `jitter` is a share of the inputs' size.
    """

    likeliest: float
    same: float
    other: float
    jitter: float

    @classmethod
    def at_speed(cls, speed: float) -> "Bounds":
        """A peak of 1.7 is usual in process control. The plants that are less likely get more room."""
        return cls(1 + 0.7 * speed, 1 + 0.9 * speed, 1 + 1.2 * speed, 0.25 * speed)


class Ensemble:
    """The plants of some `models`, of which the first is the best, in units of the signals' `sizes`."""

    def __init__(self, models: Sequence[Model], sizes: Array, most_lags: int) -> None:
        p = models[0].plant().shape[1]
        scale = sizes / sizes[:p, None]
        by_model = [[plant * scale for plant in (model.plant(), *model.draws(_DRAWS))] for model in models]
        self.likeliest = by_model[0][0]
        self.spectra = Spectra([plant for plants in by_model for plant in plants], most_lags)
        self._noise = models[0].noise_gains(self.spectra.angles) / sizes[:p, None]
        self._ends = np.cumsum([len(plants) for plants in by_model])
        self._outliers = [model.outliers for model in models]

    def _highest(self, peaks: Array) -> list[float]:
        """For each model, outliers aside."""
        by_model = zip(np.split(peaks, self._ends[:-1]), self._outliers, strict=True)
        return [float(np.sort(some)[-1 - outliers]) for some, outliers in by_model]

    def highest_peak(self, feedback: Array) -> float:
        """How high the peak sensitivity may be. `feedback` is a law's response on `spectra`."""
        return max(self._highest(self.spectra.peaks(feedback)[0]))

    def overrun(self, feedback: Array, bounds: Bounds) -> tuple[float, float]:
        """The peaks and the jitter as shares of their bounds. Up to 1 they are within them."""
        peaks = self.spectra.peaks(feedback).max(0)
        same, *others = self._highest(peaks)
        shares = peaks[0] / bounds.likeliest, same / bounds.same, *(peak / bounds.other for peak in others)
        return max(shares), self.spectra.jitter(feedback, self._noise) / bounds.jitter
