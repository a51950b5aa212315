"""Noticing noise in the records, and taking its share out of their covariance."""

from dataclasses import dataclass

import numpy as np

from tddp_gym.validation import Array

from ..data import Trajectories
from .records import Moments, RecordLayout, accumulate
from .regression import innovation, whitener

# The share of a rate's variance that smoothing leaves to noise.
_NOISE_SHARE = 0.003


@dataclass(frozen=True, eq=False)
class Noise:
    """`sensor` is the variance of each state's samples. `disturbance` is the covariance of what else x' does
    that no linear plant with these delays would: disturbances, nonlinearity or a wrong delay.
    `taper` holds the weights with which neighbouring records are summed.
    """

    sensor: Array
    disturbance: Array
    taper: Array

    def removed_from(self, layout: RecordLayout, covariance: Array) -> Array:
        """The covariance that the records would have had without either."""
        # A disturbance moves x within its own step, and so correlates with it.
        kept, half = self.taper @ self.taper, layout.dt / 2
        entries = np.ix_(*[np.concatenate([layout.x, layout.x_rate])] * 2)
        clean = covariance - layout.sensor_covariance(self.sensor, self.taper)
        clean[entries] -= np.kron([[half**2 * kept, half], [half, kept]], self.disturbance)
        return clean


def _split_noise(layout: RecordLayout, moments: Moments) -> tuple[Array, Array]:
    """Split the part of x' that is uncorrelated with the state, input and delayed signals.

    A sample's error enters two successive differences with opposite signs, so it shows as a negative
    correlation between neighbouring steps; a disturbance does not.
    """
    covariance, entries = moments.covariance(), np.eye(layout.size)
    causes = entries[np.union1d(layout.causes, layout.u)]
    spread = causes @ covariance @ causes.T
    rest = innovation(covariance, entries[layout.x_rate], whitener(spread, 1e-13 * np.diag(spread)) @ causes)
    variance, lagged = rest @ covariance @ rest.T, rest @ moments.lag_covariance() @ rest.T
    own = np.maximum(np.diag(variance), 0)
    # The errors of x and of the delayed x also reach the rest, through their own correlation with x'.
    leaks = (rest[:, np.concatenate([layout.x, layout.delayed_states])] ** 2).reshape(len(own), -1, len(own)).sum(1)
    differenced = leaked = np.zeros(len(own))
    for _ in range(8):
        differenced = np.clip(leaked - np.diag(lagged), 0, own / 2)
        leaked = np.minimum(leaks @ differenced * layout.dt**2 / 4, own / 2)
    # Chance alone leaves a few 1/√steps of the sensors' share, which is no evidence of a disturbance.
    left = np.maximum(own - 2 * (differenced + leaked) * (1 + 4 / np.sqrt(moments.steps or 1)), 0)
    shrink = np.sqrt(left / np.where(own > 0, own, 1.0))
    return differenced * layout.dt**2, variance * np.outer(shrink, shrink)


def measure(layout: RecordLayout, data: Trajectories, *, keep_history: bool = False) -> tuple[Moments, Noise]:
    """The moments of the records, smoothed over as many steps as their noise calls for.

    Differencing amplifies a sensor's error, and feedback carries it into the input. A Hann taper over
    L steps cuts both by about L³ / 10.
    """
    moments = accumulate(layout, data, taper := np.ones(1), with_lag=True)
    sensor, disturbance = _split_noise(layout, moments)
    in_rates = 2 * sensor / layout.dt**2
    signal = np.maximum(np.diag(moments.covariance())[layout.x_rate] - in_rates, 1e-3 * in_rates + 1e-300)
    runs = np.array([run.usable_steps(layout.states_back) for run in data.episodes])
    longest = min(runs @ runs / max(runs.sum(), 1) / 4, moments.steps / 200)
    if keep_history and layout.states_back:
        # Longer sums would smooth away the histories that the basis must tell apart.
        longest = min(longest, layout.states_back / 8)
    length = int(min(np.cbrt(10 * (in_rates / signal).max() / _NOISE_SHARE), longest))
    if length > 1:
        taper = np.hanning(length + 2)[1:-1]
        moments = accumulate(layout, data, taper := taper / taper.sum())
    return moments, Noise(sensor, disturbance, taper)
