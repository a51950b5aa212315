"""Holding set points: the regulator, with an estimate of a constant load that it cancels (offset-free LQG).

The load d is taken to be a random walk plus white noise at the inputs, and a Kalman filter follows it from the errors
of the prediction. The more white noise, the sooner the filter answers; the more walk, the sooner it cancels.
The input is u = −Kz − d + N r. The filter reads the inputs that were applied, so a limit winds nothing up, and it does
not read the set point r, which therefore has a path of its own. Everything here is in units of the signals' sizes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft
from scipy.linalg import block_diag

from tddp_gym.theory.riccati import discrete_riccati
from tddp_gym.validation import Array

from ..loop import loop_of
from .window import WindowState, riccati_solver

# The filter's taps end where this share of their sum is left.
_TAIL = 1e-2
# The search runs over powers of this factor, of R and of the load's variance.
_NOTCH, _FARTHEST = 10**0.25, 48
# A bound that is passed by 1% counts as errors that are larger by this many percent.
_BOUND_PRICE = 30.0
# Motion of the input has a small price too, so that a hundredth less error is not bought with twice the effort.
_EFFORT_PRICE = 0.1
# The search moves on only for this share less error.
_WORTHWHILE = 0.005


@dataclass(frozen=True, eq=False)
class LoadFilter:
    """`responses`[lag] is what [y; u] at k − lag adds to the estimate of [z; d] at k."""

    responses: Array

    @classmethod
    def design(cls, state: WindowState, innovation: Array, walk: float, white: float, most_lags: int) -> "LoadFilter":
        p, driven = state.p, state.from_signals
        size = len(driven)
        # With more inputs than outputs, a lasting load lies along those that move the outputs most.
        directions = np.linalg.svd(state.weights[:, :, p:].sum(0))[2][: p if walk else None].T
        loads = directions.shape[1]
        A = block_diag(np.eye(size, k=p), np.eye(loads) * (walk > 0))
        A[:size, size:] = driven[:, p:] @ directions
        C, noise = np.eye(p, len(A)), innovation @ innovation.T
        weight = block_diag(white * A[:size, size:] @ A[:size, size:].T, walk * np.eye(loads), noise) / np.trace(noise)
        P = discrete_riccati(np.vstack([A, C]).T, weight)
        L = np.linalg.solve(P[:p, :p] + weight[-p:, -p:], P[:p]).T
        corrected, reading = np.eye(len(A)) - L @ C, np.eye(p, driven.shape[1])
        F, pulse = A @ corrected, np.pad(driven, ((0, loads), (0, 0))) + A @ L @ reading
        pulses: list[Array] = []
        left = np.linalg.solve(np.eye(len(A)) - F, pulse)
        slowest = slice(size if walk else 0, None)
        whole = np.abs(left[slowest]).sum(0) + 1e-300
        while len(pulses) < most_lags - 2:
            pulses.append(pulse)
            pulse, left = F @ pulse, left - pulse
            if len(pulses) >= len(state.weights) and (np.abs(left[slowest]).sum(0) < _TAIL * whole).all():
                break
        # The last tap takes the whole tail, which keeps the integral action exact.
        seen = block_diag(A[:size, :size], directions)
        first = seen @ L @ reading + np.pad(driven[:, :p] @ reading, ((0, len(directions)), (0, 0)))
        return cls(np.concatenate([first[None], seen @ corrected @ np.array([*pulses, left])]))

    def law(self, K: Array) -> Array:
        """As `WindowState.law`."""
        return np.hstack([K, np.eye(len(K))]) @ self.responses


def step_responses(plant: Array, law: Array, length: int) -> Array:
    """[y; u] (length, p + m, p + m) after a unit step of each set point, and then of a load at each input."""
    p, loop = plant.shape[1], loop_of(plant, law)
    forces = np.zeros_like(loop)
    forces[0, p:, :p], forces[1 : len(plant) + 1, :p, p:] = law[:, :, :p].sum(0), plant[:, :, p:]
    # A discount, undone afterwards, keeps slow modes from wrapping around the period of the transform.
    period = fft.next_fast_len(2 * max(length, len(loop)))
    discount = np.exp(-12 / period * np.arange(period))[:, None, None]
    spectra = (fft.rfft(part * discount[: len(part)], period, axis=0) for part in (loop, forces))
    return np.cumsum((fft.irfft(np.linalg.solve(*spectra), period, axis=0) / discount)[:length], axis=0)


class Assessment:
    """The figures of a law on some plants, of which the first is the likeliest."""

    def __init__(self, plants: list[Array], innovation: Array, most_lags: int) -> None:
        self.plant, self.innovation, self.p = plants[0], innovation, len(innovation)
        self._period = fft.next_fast_len(max(8 * most_lags, 4096))
        spread = np.geomspace(1, self._period // 2, 300 if self.p == 1 else 120)
        self._bins = np.unique(spread.astype(int))
        waves = np.exp(-2j * np.pi / self._period * np.outer(self._bins, 1 + np.arange(len(self.plant))))
        rows = np.einsum("fl,dlij->dfij", waves, np.array(plants))
        self._whitening = np.eye(self.p) - rows[..., : self.p]
        self._gains = np.linalg.solve(self._whitening, rows[..., self.p :])

    def _feedback(self, law: Array) -> Array:
        rows = fft.rfft(law, self._period, axis=0)[self._bins]
        return np.linalg.solve(np.eye(law.shape[1]) + rows[..., self.p :], rows[..., : self.p])

    def peaks(self, law: Array) -> Array:
        """On each plant, the highest sensitivity or complementary sensitivity, at the inputs or the outputs."""
        feedback, peaks = self._feedback(law), []
        for gain in [feedback @ self._gains, *[self._gains @ feedback] * (law.shape[1] > 1)]:
            S = np.linalg.inv(np.eye(gain.shape[-1]) + gain)
            for matrix in (S, np.eye(gain.shape[-1]) - S):
                squares = (
                    np.abs(matrix) ** 2 if matrix.shape[-1] == 1 else np.linalg.eigvalsh(matrix.conj().mT @ matrix)
                )
                peaks.append(np.sqrt(squares.reshape(len(matrix), -1).max(1)))
        return np.max(peaks, axis=0)

    def jitter(self, law: Array) -> float:
        """The deviation of the inputs' fast motion under the log's noise."""
        feedback, angles = self._feedback(law), 2 * np.pi / self._period * self._bins
        noise = np.linalg.solve(
            self._whitening[0] @ (np.eye(self.p) + self._gains[0] @ feedback), self.innovation[None]
        )
        power = (np.abs(feedback @ noise) ** 2).sum(2) * (1 - np.cos(angles))[:, None]
        return float(np.sqrt(np.trapezoid(power, angles, axis=0).max() / np.pi))

    def errors(self, law: Array) -> tuple[float, float, float]:
        """The integrated absolute errors after the set points' and the loads' steps, and the inputs' total motion."""
        p, responses = self.p, step_responses(self.plant, law, 4 * len(law) + 256)
        errors = np.abs(responses[:, :p] - np.eye(*responses.shape[1:])[:p])
        # What is left at the end counts as lasting as long again.
        totals = (errors.sum(0) + len(errors) * errors[-1]).sum(0)
        return totals[:p].sum(), totals[p:].sum(), np.abs(np.diff(responses[:, p:, :p], axis=0, prepend=0)).sum()


def _descend(score: Callable[[int], float], start: int, steps: tuple[int, ...]) -> int:
    """A local minimum on the whole numbers."""
    for step in steps:
        for move in (step, -step):
            while abs(start + move) <= _FARTHEST and score(start + move) < score(start) - _WORTHWHILE:
                start += move
    return start


def _nested(score: Callable[..., float], steps: tuple[tuple[int, ...], ...]) -> tuple[int, ...]:
    """The best notches, one search within another. A bound makes a ridge, on which moving all at once would stall."""
    latest = [0] * len(steps)

    @cache
    def completed(*given: int) -> tuple[int, ...]:
        if (depth := len(given)) == len(steps):
            return given
        latest[depth] = _descend(lambda notch: score(*completed(*given, notch)), latest[depth], steps[depth])
        return completed(*given, latest[depth])

    return completed()


@dataclass(frozen=True)
class Bounds:
    """On the peak sensitivity of the likeliest plant and of nearly all drawn ones, and on the inputs' jitter."""

    likeliest: float
    drawn: float
    jitter: float


def first_guess(state: WindowState, innovation: Array) -> tuple[float, Array, float]:
    """A bandwidth that suits the plant, its gain there, and the white load for which a filter is that quick."""
    p, weights = state.p, state.weights
    frequency = 0.5 / (state.peak_lag + 2)
    rows = np.tensordot(np.exp(-1j * frequency * (1 + np.arange(len(weights)))), weights, 1)
    white = 10 * (np.linalg.norm(innovation) / np.linalg.norm(rows[:, p:])) ** 2
    return frequency, np.linalg.solve(np.eye(p) - rows[:, :p], rows[:, p:]), float(white)


def search(
    state: WindowState, assessment: Assessment, Q: Array, R: Array, choose_R: bool, bounds: Bounds, most_lags: int
) -> tuple[float, LoadFilter]:
    """The factor on R, and the filter, with the least errors after steps of set point and load, within the bounds."""
    frequency, gain, first_white = first_guess(state, assessment.innovation)
    first_factor = np.vdot(gain, Q @ gain).real / np.trace(R) if choose_R else 1.0

    @cache
    def regulator(notch: int) -> Array:
        return riccati_solver(*state.problem(Q, first_factor * _NOTCH**notch * R))[0]

    @cache
    def load_filter(answer: int, cancel: int) -> LoadFilter:
        white = first_white * _NOTCH**answer
        return LoadFilter.design(state, assessment.innovation, white * frequency**2 * _NOTCH**cancel, white, most_lags)

    @cache
    def score(answer: int, effort: int, cancel: int) -> float:
        try:
            law = load_filter(answer, cancel).law(regulator(effort))
        except np.linalg.LinAlgError:
            return np.inf
        likeliest, *drawn = assessment.peaks(law)
        shares = likeliest / bounds.likeliest, sorted(drawn)[-2] / bounds.drawn
        passed = np.log(max(*shares, 1)) + np.log(max(assessment.jitter(law) / bounds.jitter, 1)) / 10
        return float(np.log(assessment.errors(law)) @ [1, 1, _EFFORT_PRICE] + _BOUND_PRICE * passed)

    # With several outputs each design takes many times as long, so the search is coarser.
    fine = state.p == 1
    answer, effort, cancel = _nested(score, ((4,), (4, 2)[: 1 + fine] * choose_R, (4, 2, 1)[: 2 + fine]))
    return first_factor * _NOTCH**effort, load_filter(answer, cancel)
