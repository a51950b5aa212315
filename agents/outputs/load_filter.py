"""A Kalman filter that follows a load at the inputs, so that a regulator can cancel it (offset-free LQG).

The load d is taken to be a random walk plus white noise. The more white noise, the sooner the filter reacts; the more
walk, the sooner it cancels. The input is u = −Kz − d + N r. The filter reads the inputs that were applied, so a limit
winds nothing up, and it does not read the set point r, which therefore has a path of its own.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, cholesky_banded

from tddp_gym.theory.riccati import discrete_riccati
from tddp_gym.validation import Array

from .regulator import Predictor

# The filter's taps end where this share of their sum is left.
_TAIL = 1e-2
# From this many states on, Bauer's method is quicker than the Riccati equation.
_LARGE = 50


@dataclass(frozen=True, eq=False)
class LoadFilter:
    """[y; u] at k adds `first` to the estimate of [z; d] at k, and at k − 1 − lag, `reading` @ `pulses`[:, lag]."""

    first: Array
    reading: Array
    pulses: Array

    @classmethod
    def design(
        cls, predictor: Predictor, innovation: Array, walk: float, white: float, lags: tuple[int, int]
    ) -> "LoadFilter":
        """`walk` and `white` are the load's variances, and `lags` the fewest and the most that the filter may have."""
        p, size, driven = predictor.p, len(predictor.shift), predictor.driven
        directions = _load_directions(predictor) if walk else np.eye(driven.shape[1] - p)
        loads, entering = directions.shape[1], driven[:, p:] @ directions
        A, C = np.zeros((size + loads,) * 2), np.eye(p, size + loads)
        A[:size] = np.hstack([predictor.shift, entering])
        if walk:
            A[size:, size:] = np.eye(loads)
        noise = innovation @ innovation.T
        if walk and size >= _LARGE and predictor.is_window:
            L = _gain_of_window(entering.reshape(-1, p, p), noise, walk, white, lags[1])
        else:
            weight = block_diag(white * entering @ entering.T, walk * np.eye(loads), noise) / np.trace(noise)
            P = discrete_riccati(np.vstack([A, C]).T, weight, cascade=False)
            L = np.linalg.solve(P[:p, :p] + weight[-p:, -p:], P[:p]).T

        on_outputs = L @ np.eye(p, driven.shape[1])
        pulse = A @ on_outputs
        pulse[:size] += driven
        pulses = _pulses(A - A @ L @ C, pulse, slice(size if walk else 0, None), lags)
        estimated = block_diag(predictor.shift, directions)
        first = estimated @ on_outputs
        first[:size, :p] += driven[:, :p]
        return cls(first, estimated - estimated @ L @ C, pulses)

    def control_law(self, K: Array) -> Array:
        """The controller of `loop_of` for u = −Kz − d."""
        gain = np.hstack([K, np.eye(len(K))])
        return np.vstack([[gain @ self.first], gain @ self.reading @ self.pulses.swapaxes(0, 1)])


def _load_directions(predictor: Predictor) -> Array:
    """With more inputs than outputs, a lasting load lies along those that move the outputs most."""
    p, size = predictor.p, len(predictor.shift)
    if predictor.driven.shape[1] == 2 * p:
        return np.eye(p)
    # The slight discount keeps an integrator's response finite.
    lasting = np.linalg.solve(np.eye(size) - (1 - 1e-6) * predictor.shift, predictor.driven[:, p:])
    return np.linalg.svd(lasting[:p])[2][:p].T


def _gain_of_window(entering: Array, noise: Array, walk: float, white: float, most_lags: int) -> Array:
    """The Kalman gain for a window on which the load has the weights `entering` (lags, p, p), by Bauer's method.

    The changes of the window's errors are a moving average. The last row of the Cholesky factor of their banded
    covariance is its innovations form, whose sums are the errors' response to an innovation.
    """
    lags, p, _ = entering.shape
    padded = np.pad(entering, ((0, 1), (0, 0), (0, 0)))
    of_noise = np.pad([np.linalg.cholesky(noise)], ((0, lags), (0, 0), (0, 0)))
    changes = np.diff(np.dstack([np.sqrt(white) * padded, of_noise]), axis=0, prepend=0)
    spectrum = np.fft.rfft(np.dstack([np.sqrt(walk) * padded, changes]), 2 * lags + 2, axis=0)
    covariances = np.fft.irfft(spectrum @ spectrum.conj().mT, axis=0)[: lags + 1].reshape(-1, p)
    # Row i of the band holds the i-th diagonal below the main one.
    band = np.transpose([np.pad(covariances[column:, column], (0, column)) for column in range(p)])
    # A filter that has not settled by then is too slow for its taps anyway.
    blocks = 2 * lags + most_lags
    factor = cholesky_banded(np.tile(band, blocks), lower=True, check_finite=False)
    start = (blocks - lags - 1) * p
    root = np.transpose([np.pad(factor[: len(band) - column, start + column], (column, 0)) for column in range(p)])
    response = np.cumsum((root @ np.linalg.inv(root[:p])).reshape(-1, p, p), axis=0)
    response[0] -= noise @ np.linalg.inv(root[:p] @ root[:p].T)
    of_load = np.cumsum(np.roll(padded, 1, axis=0), axis=0)
    load_gain = np.linalg.solve(of_load[-1], response[-1])
    return np.vstack([(response - of_load @ load_gain)[:-1].reshape(-1, p), load_gain])


def _pulses(F: Array, pulse: Array, slowest: slice, lags: tuple[int, int]) -> Array:
    """F^lag `pulse` as (states, lags, signals), until little is left of the sum of the rows `slowest`. The last one
    takes the whole tail, which keeps the integral action exact.
    """
    fewest, most = lags[0], max(lags[1] - 2, 0)
    total = np.linalg.solve(np.eye(len(F)) - F, pulse)
    small = _TAIL * np.abs(total[slowest]).sum(0) + 1e-300
    pulses, power, count = pulse, F, 1
    while True:
        by_lag = pulses.reshape(len(F), count, -1)
        if count >= min(fewest, most):
            left = total[slowest, None] - np.cumsum(by_lag[slowest], axis=1)
            ends = np.flatnonzero((np.abs(left).sum(0) < small).all(1)) + 1
            if (end := ends[ends >= fewest].min(initial=most)) <= count:
                return np.hstack([by_lag[:, :end], (total - by_lag[:, :end].sum(1))[:, None]])
        power = power @ power if count > 1 else F
        added = min(count, most - count)
        pulses, count = np.hstack([pulses, power @ pulses[:, : added * pulse.shape[1]]]), count + added
