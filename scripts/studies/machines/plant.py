"""A plant that is sampled every second, and the truth about a controller on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, expm, schur
from scipy.signal import tf2ss

from agents.logs.deploy.controller import Controller
from tddp_gym.validation import Array

Random = np.random.Generator
# Frequencies are taken from a transform of this length: evenly, for long controllers, and densely near zero.
_PERIOD = 2**19
_BINS = np.union1d(np.arange(32, _PERIOD // 2 + 1, 32), np.geomspace(1, 4096, 600).astype(int))


def between(random: Random, low: float, high: float) -> float:
    """Even in the logarithm."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


@dataclass(frozen=True, eq=False)
class Plant:
    """x⁺ = Ax + Bu, y = Cx."""

    A: Array
    B: Array
    C: Array

    @classmethod
    def sampled(cls, numerator: Array | list[float], denominator: Array | list[float], dead_time: float = 0) -> "Plant":
        A, B, C, _ = tf2ss(numerator, denominator)
        generator, (whole, part) = np.vstack([np.hstack([A, B]), np.zeros(len(A) + 1)]), divmod(dead_time, 1)
        step = expm(generator)
        if part:
            # The input before is a state, and acts for the first part of a step.
            later = expm((1 - part) * generator)[:, -1:]
            A = np.vstack([np.hstack([step[:-1, :-1], (step[:, -1:] - later)[:-1]]), np.zeros(len(step))])
            prompt = cls(A, later, np.pad(C, ((0, 0), (0, 1))))
        else:
            prompt = cls(step[:-1, :-1], step[:-1, -1:], C)
        return prompt.delayed(int(whole)) if whole else prompt

    @classmethod
    def lags(cls, gain: float, *time_constants: float) -> "Plant":
        return cls.sampled([gain / np.prod(time_constants)], np.poly(-1 / np.array(time_constants)))

    @classmethod
    def grid(cls, entries: list[list["Plant"]], delays: np.ndarray) -> "Plant":
        """Output i is the sum of `entries`[i][j] on input j, `delays`[i, j] steps late."""
        (p, m), flat, depth = delays.shape, [entry for row in entries for entry in row], int(delays.max())
        inner = sum(len(entry.A) for entry in flat)
        size = inner + depth * m
        # The inputs of each lag, as rows on [x; u].
        past = np.vstack([np.eye(m, size + m, size), np.eye(depth * m, size + m, inner)])
        arriving = past[(delays * m + np.arange(m)).ravel()]
        lags = block_diag(*(entry.A for entry in flat)) @ np.eye(inner, size + m)
        step = np.vstack([lags + block_diag(*(entry.B for entry in flat)) @ arriving, past[:-m]])
        C = np.kron(np.eye(p), np.ones(m)) @ block_diag(*(entry.C for entry in flat)) @ np.eye(inner, size)
        return cls(step[:, :size], step[:, size:], C)

    def delayed(self, steps: int) -> "Plant":
        return Plant.grid([[self]], np.array([[steps]]))

    def response(self, frequency: float) -> Array:
        return self.C @ np.linalg.solve(np.exp(1j * frequency) * np.eye(len(self.A)) - self.A, self.B)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """At each of `_BINS`, the response and det(I − A / z). Schur's form makes both products of few factors."""
        T, U = schur(self.A, output="complex")
        z, driven = np.exp(2j * np.pi / _PERIOD * _BINS), U.conj().T @ self.B
        states = np.zeros((len(T), len(z), self.B.shape[1]), complex)
        for row in reversed(range(len(T))):
            later = np.tensordot(T[row, row + 1 :], states[row + 1 :], 1)
            states[row] = (driven[row] + later) / (z - T[row, row])[:, None]
        return np.tensordot(self.C @ U, states, 1).swapaxes(0, 1), np.prod(1 - np.diag(T) / z[:, None], axis=1)

    def peak_sensitivity(self, controller: Controller, units: Array | float = 1.0) -> float:
        """At the inputs, each times its entry of `units`. It is infinite where Nyquist's criterion fails."""
        (gains, open_loop), (m, p) = self._spectrum, self.B.shape[1:] + self.C.shape[:1]
        on_y, on_u = np.split(np.fft.rfft(controller.weights, _PERIOD, axis=0)[_BINS], [p], axis=2)
        difference = np.eye(m) - on_u - on_y @ gains
        phase = np.unwrap(np.angle(open_loop * np.linalg.det(difference)))
        if max(abs(phase[0]), abs(phase[-1])) > np.pi / 2:
            return np.inf
        sensitivity = np.linalg.solve(difference, np.eye(m) - on_u) * np.outer(units, 1 / units)
        return float(np.linalg.svd(sensitivity, compute_uv=False).max())
