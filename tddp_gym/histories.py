"""Random initial histories. Each is a function of `draw_size` uniform numbers in [−1, 1]."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.polynomial import chebyshev

from .validation import Array

_MAX_SERIES_TERMS = 64
_SAMPLED_STARTS, _SAMPLED_TIMES = 1024, 33


class RandomHistory(Protocol):
    @property
    def draw_size(self) -> int: ...

    @property
    def bandwidth(self) -> float: ...

    def values(self, draws: Array, theta: Array) -> Array:
        """The histories of `draws` (batch, draw_size) at `theta`, shape (len(theta), n, batch)."""


@dataclass(frozen=True)
class RestHistory:
    """At rest, until the state jumps at θ = 0 to `kick` times that of another history."""

    other: RandomHistory
    kick: float
    bandwidth: float = 0.0

    @property
    def draw_size(self) -> int:
        return self.other.draw_size

    def values(self, draws: Array, theta: Array) -> Array:
        return self.kick * (theta == 0)[:, None, None] * self.other.values(draws, np.zeros(1))


def sampled_values(history: RandomHistory, span: float) -> Array:
    """A fixed sample of the histories over the last `span`, shape (times, n, starts)."""
    draws = np.random.default_rng(0).uniform(-1, 1, (_SAMPLED_STARTS, history.draw_size))
    return history.values(draws, np.linspace(-span, 0, _SAMPLED_TIMES))


class SineHistory:
    """The paper's history: xᵢ(θ) = amplitudeᵢ Σⱼ sin(wᵢⱼ θ) + χᵢ, |w| ≤ bandwidth, |χᵢ| ≤ offsetᵢ."""

    def __init__(self, amplitude: Array, offset: Array, terms: int, bandwidth: float) -> None:
        self.amplitude, self.offset, self.terms, self.bandwidth = amplitude, offset, terms, bandwidth
        self.draw_size = len(amplitude) * (terms + 1)
        self._series: tuple[Array, Array] = (np.zeros(0), np.zeros(0))

    def values(self, draws: Array, theta: Array) -> Array:
        draws = draws.reshape(len(draws), -1, self.terms + 1).T
        sums = self._sine_sums(draws[1:].copy(), theta)
        sums *= self.amplitude[:, None]
        sums += self.offset[:, None] * draws[0]
        return sums

    def _sine_sums(self, shares: Array, theta: Array) -> Array:
        """Σⱼ sin(bandwidth · sharesⱼ · θ), to rounding error.

        Expanding the sine in odd Chebyshev polynomials of the share leaves no sine to take per draw.
        """
        reach = self.bandwidth * np.abs(theta).max()
        count = int(reach / 2 + 5 * reach ** (1 / 3)) + 4
        if count > _MAX_SERIES_TERMS:
            angles = self.bandwidth * theta[:, None, None]
            return sum((np.sin(angles * share) for share in shares), np.zeros(1))
        if not np.array_equal(self._series[0], theta):
            points = chebyshev.chebpts1(2 * count)
            odd = chebyshev.chebvander(points, 2 * count - 1)[:, 1::2]
            self._series = theta, np.sin(self.bandwidth * np.outer(theta, points)) @ odd / count
        moments = np.empty((count, *shares.shape[1:]), like=shares)
        factor, before, current = 4 * shares * shares - 2, shares, shares
        for order in range(count):
            moments[order] = current.sum(0)
            before, current = current, factor * current - before
        return np.tensordot(self._series[1], moments, 1)


@dataclass(frozen=True, eq=False)
class MotionHistory:
    """Bodies that sway about random offsets, with velocities that are the derivatives of their positions.

    The state is `from_positions @ positions + from_velocities @ velocities`. Each body's sway is a sum of
    sines with frequencies in `band` and a root mean square of `sway`.
    """

    from_positions: Array
    from_velocities: Array
    sway: float
    offset: float
    band: tuple[float, float]
    terms: int = 4

    @classmethod
    def of_sizes(cls, sizes: Sequence[float | None], sway: float, band: tuple[float, float]) -> "MotionHistory":
        """Each state lies up to its size from rest, and sways by the share `sway` of it. None marks the rate of the
        state before.
        """
        positions = np.diag([size or 0.0 for size in sizes])
        velocities = np.roll(positions, 1, axis=0) * np.array([size is None for size in sizes])[:, None]
        moving = positions.any(0)
        return cls(positions[:, moving], velocities[:, moving], sway, 1.0, band)

    @property
    def draw_size(self) -> int:
        return self.from_positions.shape[1] * (2 * self.terms + 1)

    @property
    def bandwidth(self) -> float:
        return self.band[1]

    def values(self, draws: Array, theta: Array) -> Array:
        """Sines are slow, so a batch takes them at only as many points as interpolate to rounding error."""
        half = np.ptp(theta) / 2
        count = int((reach := self.bandwidth * half) + 12 * reach ** (1 / 3)) + 6
        if not half or len(draws) * (len(theta) - count) < 1_000:
            return self._at(draws, theta)
        points, middle = chebyshev.chebpts1(count), theta.min() + half
        weights = chebyshev.chebvander((theta - middle) / half, count - 1) @ np.linalg.inv(
            chebyshev.chebvander(points, count - 1)
        )
        return np.tensordot(weights, self._at(draws, middle + half * points), 1)

    def _at(self, draws: Array, theta: Array) -> Array:
        draws = draws.reshape(len(draws), -1, 2 * self.terms + 1).T
        frequencies = np.interp(draws[1::2], np.array([-1.0, 1.0]), np.array(self.band))
        angles = theta[:, None, None, None] * frequencies + np.pi * draws[2::2]
        amplitude = self.sway * np.sqrt(2 / self.terms)
        positions = amplitude * np.sin(angles).sum(1) + self.offset * draws[0]
        if not self.from_velocities.any():
            return self.from_positions @ positions
        velocities = amplitude * (frequencies * np.cos(angles)).sum(1)
        return self.from_positions @ positions + self.from_velocities @ velocities
