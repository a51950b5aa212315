"""Many controllers against many plants, quickly: their figures on one grid of frequencies."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from agents.common.analysis.loop import solve
from tddp_gym.validation import Array

# The grid is finer than 3% at every frequency with one output, and than 7% with several, which take longer.
_POINTS, _POINTS_WITH_SEVERAL_OUTPUTS = 300, 120
# The lowest frequency has a period of this many times the longest controller, and of at least this many steps.
_PERIODS, _SHORTEST_PERIOD = 8, 4096


def _largest_gains(matrices: Array) -> Array:
    """The largest singular values, in closed form up to 2 × 2."""
    if matrices.shape[-1] == 1:
        return np.abs(matrices[..., 0, 0])
    if matrices.shape[-1] == 2:
        half = (np.abs(matrices) ** 2).sum(axis=(-2, -1)) / 2
        determinant = matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]
        return np.sqrt(half + np.sqrt(np.maximum(half**2 - np.abs(determinant) ** 2, 0)))
    return np.sqrt(np.linalg.eigvalsh(matrices.conj().mT @ matrices)[..., -1])


class Spectra:
    """The frequency responses of some `plants`, for controllers of up to `most_lags`. All are as in `loop_of`.

    `angles` are the frequencies in radians a step, and `gains` (plants, angles, outputs, inputs) the responses.
    """

    def __init__(self, plants: Sequence[Array], most_lags: int) -> None:
        self.p = p = plants[0].shape[1]
        self._period = fft.next_fast_len(max(_PERIODS * most_lags, _SHORTEST_PERIOD))
        spread = np.geomspace(1, self._period // 2, _POINTS if p == 1 else _POINTS_WITH_SEVERAL_OUTPUTS).astype(int)
        # A sharp resonance would fall between those.
        self._bins = np.union1d(spread, self._resonance(plants[0]))
        self.angles = 2 * np.pi / self._period * self._bins
        waves = np.exp(-1j * np.outer(self.angles, 1 + np.arange(max(map(len, plants)))))
        rows = np.array([np.tensordot(waves[:, : len(plant)], plant, 1) for plant in plants])
        self.gains = solve(np.eye(p) - rows[..., :p], rows[..., p:])

    def _resonance(self, plant: Array) -> np.ndarray:
        polynomial = np.concatenate([np.eye(self.p)[None], -plant[:, :, : self.p]])
        sharpest = np.abs(np.linalg.det(fft.rfft(polynomial, self._period, axis=0))).argmin()
        return np.clip(sharpest + np.arange(-8, 9), 1, self._period // 2)

    def response(self, weights: Array) -> Array:
        """Of any weights by lag, at the `angles`."""
        return fft.rfft(weights, self._period, axis=0)[self._bins]

    def feedback(self, control_law: Array) -> Array:
        """The response (angles, inputs, outputs) of −u to the outputs."""
        rows = self.response(control_law)
        return solve(np.eye(control_law.shape[1]) + rows[..., self.p :], rows[..., : self.p])

    def peaks(self, feedback: Array) -> Array:
        """Shape (2, plants): the peak of the sensitivity and of its complement, at the inputs or the outputs."""
        loop_gains = [feedback @ self.gains]
        if feedback.shape[1] > 1:
            loop_gains.append(self.gains @ feedback)
        peaks = []
        for gain in loop_gains:
            identity = np.eye(gain.shape[-1])
            sensitivity = solve(identity + gain, identity)
            peaks.append([_largest_gains(sensitivity).max(1), _largest_gains(identity - sensitivity).max(1)])
        return np.max(peaks, axis=0)

    def jitter(self, feedback: Array, noise: Array) -> float:
        """The deviation of the inputs' fast motion on the first plant. `noise` (angles, p, p) is the response of the
        outputs in open loop to white noise of size one.
        """
        inputs = feedback @ solve(np.eye(self.p) + self.gains[0] @ feedback, noise)
        power = (np.abs(inputs) ** 2).sum(2) * (1 - np.cos(self.angles))[:, None]
        return float(np.sqrt(np.trapezoid(power, self.angles, axis=0).max() / np.pi))
