"""The recorded steps, added up into a few trajectories in well-scaled coordinates.

Weighting each step by one of its own signals and summing keeps what the plant did and averages the noise
away. The sums are entries of the records' covariance, so their number does not grow with the data.
"""

from dataclasses import replace

import numpy as np

from tddp_gym import Gain, Value
from tddp_gym.validation import Array

from ..learning.noise import Noise, innovation, whitener
from ..learning.records import Layout, Moments
from .equations import Samples

# A history direction smaller than this share of its state is left out, and gets no gain.
_WEAKEST_DIRECTION = 1e-6
# A direction below this share gets a gain only if that lowers the cost.
_FAINT_DIRECTION = 1e-2
# Real noise is never quite white. One half takes out this much more of it and the other this much less,
# so that a result which hangs on the correction shows as a disagreement between them.
_DOUBT = 0.1
# No polynomial meets the boundary conditions at −τ exactly; at any real weight their misfit
# bends the gain's ends, and holds back the large values of a sensitive plant.
BOUNDARY_WEIGHT = 1e-4


def _clearance(steps: int, many_runs: bool) -> float:
    """The least ratio of a history direction's variance to that of its noise for it to get a gain.

    A direction that is faint throughout a long run is not worth the risk of noise that is not white. One that is
    faint over many runs can be large at their starts, so it counts once the noise's share is known well enough.
    """
    return float(np.clip(3 * np.sqrt(1_000 / steps), 3 * _DOUBT, 3)) if many_runs else 3.0


def excitation(layout: Layout, moments: Moments, noise: Noise) -> tuple[float, float]:
    """The weakest independent motion of the states, and of the inputs given the history, as shares of their size.

    Motion of the states counts as far as it stands clear of the sensors' noise.
    """
    covariance, entries = moments.covariance(), np.eye(layout.size)
    history = np.vstack([layout.before_step, entries[layout.delayed_states]])
    if layout.delays and layout.delays[0] < layout.dt:
        # A delay shorter than a step delivers part of the step's own outcome.
        history = history[: len(layout.z)]
    spread = history @ covariance @ history.T
    free = innovation(covariance, entries[layout.u], whitener(spread, 1e-10 * np.diag(spread)) @ history)

    def weakest(rows: Array, indices: np.ndarray, signal: Array) -> float:
        variances = np.diag(covariance)[indices]
        scaled = rows / np.sqrt(np.where(variances > 0, variances, np.inf))[:, None]
        return float(np.sqrt(max(np.linalg.eigvalsh(scaled @ signal @ scaled.T)[0], 0)))

    clear = covariance - 2 * layout.sensor_covariance(noise.sensor, noise.taper)
    return weakest(entries[layout.x], layout.x, clear), weakest(free, layout.u, covariance)


class Superposition:
    """The coordinates w = to_white @ z, of unit covariance on the data, and the equations' samples in them."""

    def __init__(self, layout: Layout, moments: Moments, noise: Noise, many_runs: bool) -> None:
        self.layout, self._moments, self._noise = layout, moments, noise
        self.covariance = covariance = noise.removed_from(layout, moments.covariance())
        space, variances = layout.space, np.diag(moments.covariance())
        sizes = np.concatenate([
            np.tile(variances[layout.x] * space.state_basis.span, space.state_basis.size),
            np.tile(variances[layout.u] * space.input_basis.span, space.input_basis.size),
        ])  # fmt: skip
        self._floor = 1e-14 * variances
        past = layout.z[space.n_states :]
        self._floor[past] = _WEAKEST_DIRECTION**2 * sizes
        self._floor[layout.delivered] = 1e-8 * variances[layout.delivered]
        self._errors = _clearance(moments.steps, many_runs) * layout.sensor_covariance(noise.sensor, noise.taper)
        present = self._extended(covariance, np.zeros((0, layout.size)), layout.x, noisy=False)
        self._white = self._extended(covariance, present, past)
        self.to_white = self._white[:, layout.z]
        self.from_white = (covariance @ self._white.T)[layout.z]
        self.size = len(self._white)
        # Each coordinate's size as a share of its state's. The history directions follow x, faintest first.
        magnified = np.linalg.norm(self.to_white[space.n_states :, space.n_states :] * np.sqrt(sizes), axis=1)
        self.strengths = np.concatenate([np.ones(space.n_states), 1 / magnified])
        self.faint = int((self.strengths < _FAINT_DIRECTION).sum())

    def _extended(self, covariance: Array, known: Array, indices: np.ndarray, noisy: bool = True) -> Array:
        """White signals, followed by whatever the record's entries `indices` add to them, clear of noise if `noisy`."""
        new = innovation(covariance, np.eye(self.layout.size)[indices], known)
        errors = new @ self._errors @ new.T if noisy else None
        return np.vstack([known, whitener(new @ covariance @ new.T, self._floor[indices], errors) @ new])

    def samples(self, half: int | None = None) -> Samples:
        """From all the data, or from one half. The first `size` trajectories span the coordinates."""
        layout, covariance, weights = self.layout, self.covariance, self._white
        if half is not None:
            factor = 1 + _DOUBT * (-1) ** half
            noise = replace(self._noise, sensor=factor * self._noise.sensor, drift=factor * self._noise.drift)
            covariance = noise.removed_from(layout, self._moments.covariance(half))
            variances, directions = np.linalg.eigh(weights @ covariance @ weights.T)
            weights = (directions / np.sqrt(np.maximum(variances, 1e-6))) @ directions.T @ weights
        weights = self._extended(covariance, weights, layout.u, noisy=False)
        inner = len(weights)
        sums = self._extended(covariance, weights, layout.delivered) @ covariance
        sums[inner:] *= BOUNDARY_WEIGHT
        # The later trajectories have z = 0, so a pair of two of them says nothing.
        left, right = np.triu_indices(self.size, m=len(sums))
        z, rate = sums[:, layout.z] @ self.to_white.T, sums[:, layout.rate] @ self.to_white.T
        return Samples(z, rate, sums[:, layout.u], left, right)

    def without_faintest(self, count: int) -> np.ndarray:
        """A mask of the coordinates."""
        index, n = np.arange(self.size), self.layout.space.n_states
        return (index < n) | (index >= n + count)

    @property
    def states(self) -> Array:
        """x = states @ w."""
        return self.from_white[self.layout.x]

    def feedback(self, gain: Gain) -> Array:
        return gain.on(self.layout.space).matrix @ self.from_white

    def gain(self, K: Array) -> Gain:
        return Gain(self.layout.space, K @ self.to_white)

    def value(self, P: Array) -> Value:
        return Value(self.layout.space, self.to_white.T @ P @ self.to_white)

    def held(self, K: Array, R: Array) -> Array:
        """The gain whose held input minimises ∫ |u + K w|²_R over the coming step, the price of holding it.

        With y the change of K w over half the step, that is |u + K w + y|²_R + |y|²_R / 3. The change y is
        regressed on the step's first w and its u.
        """
        layout, entries = self.layout, np.eye(self.layout.size)
        half_step = layout.dt / 2 * self.to_white @ entries[layout.rate]
        known = np.vstack([self._white - half_step, entries[layout.u]])
        spread = known @ self.covariance @ known.T
        white = whitener(spread, 1e-9 * np.diag(spread))
        ahead = K @ half_step @ self.covariance @ known.T @ white.T @ white
        mean = np.hstack([K, np.eye(len(K))]) + ahead
        price = (mean.T @ R @ mean + ahead.T @ R @ ahead / 3)[self.size :]
        return np.linalg.solve(price[:, self.size :], price[:, : self.size])
