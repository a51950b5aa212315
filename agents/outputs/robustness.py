"""Bounds on a controller's peak sensitivity and jitter, on the plants that the data leave possible."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agents.common.analysis.verdict import OUTLIERS, Model
from tddp_gym.validation import Array

from .spectra import Spectra

# Enough for the second highest peak to be about the posterior's 90% quantile.
_DRAWS = 16


@dataclass(frozen=True)
class Bounds:
    """The most that the peak sensitivity and its complement may be: on the `likeliest` plant, on those that are
    `drawn` from its model, and on the `remote` ones, which are that model's extremes and the other models' plants.
    The other models' draws are `stray`: they mostly show what the data left open. `jitter` is a share of the inputs'
    size.
    """

    likeliest: float
    drawn: float
    remote: float
    stray: float
    jitter: float

    @classmethod
    def at_speed(cls, speed: float) -> "Bounds":
        """A peak of 1.7 is usual in process control. The plants that are less likely get more room."""
        return cls(1 + 0.7 * speed, 1 + 0.9 * speed, 1 + 1.2 * speed, 1 + 3 * speed, 0.25 * speed)


class Ensemble:
    """The plants of some `models`, of which the first is the best, in units of the signals' `sizes`."""

    def __init__(self, models: Sequence[Model], sizes: Array, most_lags: int) -> None:
        best, *others = models
        p = best.plant().shape[1]
        groups = [[best.plant()], list(best.draws(_DRAWS))]
        groups.append([*best.extremes(), *(plant for model in others for plant in (model.plant(), *model.extremes()))])
        groups.append([plant for model in others for plant in model.draws(_DRAWS)])
        plants = [plant * sizes / sizes[:p, None] for group in groups for plant in group]
        self.likeliest, self.spectra = plants[0], Spectra(plants, most_lags)
        self._noise = best.noise_gains(self.spectra.angles) / sizes[:p, None]
        self._ends = np.cumsum([len(group) for group in groups])[:-1]

    def _highest(self, peaks: Array) -> Array:
        """In the order of `Bounds`."""
        groups = zip(np.split(peaks, self._ends), (0, OUTLIERS, 0, OUTLIERS), strict=True)
        return np.array([np.sort(group)[-1 - outliers] if len(group) else 0.0 for group, outliers in groups])

    def peak_spread(self, feedback: Array) -> float:
        """How many times the likeliest plant's the peak sensitivity may be. `feedback` is a response on `spectra`."""
        peaks = self._highest(self.spectra.peaks(feedback)[0])
        return float(peaks[:3].max() / peaks[0])

    def overrun(self, feedback: Array, bounds: Bounds) -> tuple[float, float]:
        """The peaks and the jitter as shares of their bounds. Up to 1 they are within them."""
        limits = bounds.likeliest, bounds.drawn, bounds.remote, bounds.stray
        peak = float((self._highest(self.spectra.peaks(feedback).max(0)) / limits).max())
        return peak, self.spectra.jitter(feedback, self._noise) / bounds.jitter
