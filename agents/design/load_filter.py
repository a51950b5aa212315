"""A Kalman filter that follows a load at the inputs, so that a regulator can cancel it (offset-free LQG).

The load d is taken to be a random walk plus white noise. The more white noise, the sooner the filter reacts; the more
walk, the sooner it cancels. The input is u = −Kz − d + N r. The filter reads the inputs that were applied, so a limit
winds nothing up, and it does not read the set point r, which therefore has a path of its own.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from tddp_gym.theory.riccati import discrete_riccati
from tddp_gym.validation import Array

from .regulator import Predictor

# The filter's taps end where this share of their sum is left.
_TAIL = 1e-2


@dataclass(frozen=True, eq=False)
class LoadFilter:
    """`responses`[lag] is what [y; u] at k − lag adds to the estimate of [z; d] at k."""

    responses: Array

    @classmethod
    def design(
        cls, predictor: Predictor, innovation: Array, walk: float, white: float, lags: tuple[int, int]
    ) -> "LoadFilter":
        """`walk` and `white` are the load's variances, and `lags` the fewest and the most that the filter may have."""
        p, size, driven = predictor.p, len(predictor.shift), predictor.driven
        directions = _load_directions(predictor) if walk else np.eye(driven.shape[1] - p)
        loads = directions.shape[1]
        A = block_diag(predictor.shift, np.eye(loads) if walk else np.zeros((loads, loads)))
        A[:size, size:] = entering = driven[:, p:] @ directions
        C, noise = np.pad(predictor.reading, ((0, 0), (0, loads))), innovation @ innovation.T
        weight = block_diag(white * entering @ entering.T, walk * np.eye(loads), noise) / np.trace(noise)
        P = discrete_riccati(np.vstack([A, C]).T, weight)
        L = np.linalg.solve(C @ P @ C.T + weight[-p:, -p:], C @ P).T

        corrected, outputs = np.eye(len(A)) - L @ C, np.eye(p, driven.shape[1])
        pulse = np.pad(driven, ((0, loads), (0, 0))) + A @ L @ outputs
        pulses = _pulses(A @ corrected, pulse, slice(size if walk else 0, None), lags)
        estimated = block_diag(predictor.shift, directions)
        first = estimated @ L @ outputs + np.pad(driven[:, :p] @ outputs, ((0, len(directions)), (0, 0)))
        return cls(np.concatenate([first[None], estimated @ corrected @ pulses]))

    def law(self, K: Array) -> Array:
        """The law of `loop_of` for u = −Kz − d."""
        return np.hstack([K, np.eye(len(K))]) @ self.responses


def _load_directions(predictor: Predictor) -> Array:
    """With more inputs than outputs, a lasting load lies along those that move the outputs most."""
    p, size = predictor.p, len(predictor.shift)
    if predictor.driven.shape[1] == 2 * p:
        return np.eye(p)
    # The slight discount keeps an integrator's response finite.
    lasting = np.linalg.solve(np.eye(size) - (1 - 1e-6) * predictor.shift, predictor.driven[:, p:])
    return np.linalg.svd(predictor.reading @ lasting)[2][:p].T


def _pulses(F: Array, pulse: Array, slowest: slice, lags: tuple[int, int]) -> Array:
    """F^lag `pulse`, until little is left of the sum of the rows `slowest`. The last one takes the whole tail, which
    keeps the integral action exact.
    """
    fewest, most = lags[0], max(lags[1] - 2, 0)
    total = np.linalg.solve(np.eye(len(F)) - F, pulse)
    small = _TAIL * np.abs(total[slowest]).sum(0) + 1e-300
    pulses, power = pulse[:, None], F
    while True:
        left = total[slowest, None] - np.cumsum(pulses[slowest], axis=1)
        ends = np.flatnonzero((np.abs(left).sum(0) < small).all(1)) + 1
        count = ends[ends >= fewest].min(initial=most)
        if count <= pulses.shape[1]:
            kept = pulses[:, :count].swapaxes(0, 1)
            return np.concatenate([kept, [total - kept.sum(0)]])
        pulses = np.hstack([pulses, np.tensordot(power, pulses, 1)])
        power = power @ power
