"""Seeded machines with hidden states, loads and sensor noise, and the exact cost of a controller on them.

They are sampled every second. Nothing here uses the learners' code or the project's solvers.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are, solve_discrete_lyapunov

from agents.deploy.controller import Controller
from tddp_gym.validation import Array

from .plant import Plant, between, closed_loop

KINDS = (
    "lags",
    "dead time",
    "integrator",
    "inverse response",
    "resonance",
    "state delay",
    "unstable",
    "2 × 2",
    "3 × 3",
)


@dataclass(frozen=True, eq=False)
class Machine:
    """A load of the deviation `load` is added to each input, and keeps the share `persistence` a step.

    The log's input is ±1, drawn anew every `hold` steps. An unstable or drifting plant is logged under `feedback`.
    """

    plant: Plant
    load: float
    persistence: float
    noise: Array
    hold: int
    R: float
    feedback: bool

    @cached_property
    def _loaded(self) -> tuple[Array, Array, Array, Array]:
        """A, B and C with the loads as states, and the covariance that drives them."""
        plant, m = self.plant, self.plant.B.shape[1]
        A = np.block([[plant.A, plant.B], [np.zeros_like(plant.B.T), self.persistence * np.eye(m)]])
        W = block_diag(0 * plant.A, self.load**2 * (1 - self.persistence**2) * np.eye(m))
        return A, np.pad(plant.B, ((0, m), (0, 0))), np.pad(plant.C, ((0, 0), (0, m))), W

    def _lqg(self, R: float) -> tuple[Array, Array, float]:
        """The regulator's and the filter's gain, and their mean cost a step."""
        A, B, C, W = self._loaded
        P = solve_discrete_are(A, B, C.T @ C, R * np.eye(B.shape[1]))
        S = solve_discrete_are(A.T, C.T, W, np.diag(self.noise**2))
        curvature = R * np.eye(B.shape[1]) + B.T @ P @ B
        K, L = np.linalg.solve(curvature, B.T @ P @ A), np.linalg.solve(C @ S @ C.T + np.diag(self.noise**2), C @ S).T
        return K, L, float(np.vdot(P, W) + np.vdot(K.T @ curvature @ K, S - L @ C @ S))

    def log(self, rows: int, seed: int) -> tuple[Array, Array]:
        """Outputs and inputs from the middle of a run, about an operating point."""
        (A, B, C, W), random, start = self._loaded, np.random.default_rng(seed), 300
        K, L, _ = self._lqg(10 * self.R) if self.feedback else (0 * B.T, 0 * C.T, 0)
        u = random.choice([-1.0, 1.0], ((rows + start) // self.hold + 1, B.shape[1])).repeat(self.hold, 0)[
            : rows + start
        ]
        y, x, estimate = self.noise * random.standard_normal((len(u), len(C))), np.zeros(len(A)), np.zeros(len(A))
        for k, gust in enumerate(np.sqrt(np.diag(W)) * random.standard_normal((len(u), len(A)))):
            y[k] += C @ x
            if self.feedback:
                estimate += L @ (y[k] - C @ estimate)
                u[k] -= K @ estimate
                estimate = A @ estimate + B @ u[k]
            x = A @ x + B @ u[k] + gust
        return y[start:] + random.uniform(-20, 20, len(C)), u[start:] + random.uniform(0, 5, B.shape[1])

    def excess(self, controller: Controller) -> float:
        """Of the mean of y'y + R u'u over that of the Kalman filter and regulator; infinite for an unstable loop."""
        A, B, C, W = self._loaded
        transition, y, u = closed_loop(Plant(A, B, C), controller)
        size, errors = len(transition), slice(len(transition), len(transition) + len(C))
        if np.abs(np.linalg.eigvals(transition[:, :size])).max() >= 1:
            return np.inf
        forcing = transition[:, errors] * self.noise**2 @ transition[:, errors].T + np.pad(W, (0, size - len(W)))
        spread = block_diag(solve_discrete_lyapunov(transition[:, :size], forcing), np.diag(self.noise**2))
        signals = np.vstack([y, np.sqrt(self.R) * u])[:, : len(spread)]
        return float(np.vdot(signals @ spread, signals)) / self._lqg(self.R)[2] - 1


def _plant(kind: str, random: np.random.Generator) -> tuple[Plant, float]:
    """And the steps that it takes to respond."""

    gain, slow, fast, late = (
        between(random, 0.1, 10) * random.choice([-1, 1]),
        between(random, 8, 80),
        between(random, 1, 8),
        int(between(random, 1, 16)),
    )
    if kind == "lags":
        return Plant.lags(gain, slow, fast, between(random, 0.5, 4)).delayed(late), late + fast
    if kind == "dead time":
        return Plant.lags(gain, between(random, 3, 60), fast).delayed(late := int(random.integers(20, 51))), late + fast
    if kind == "integrator":
        return Plant.sampled([gain / slow], [fast, 1, 0]).delayed(late), late + fast
    if kind == "inverse response":
        zero = between(random, 2, 15)
        return Plant.sampled([-gain * zero, gain], np.polymul([slow, 1], [fast, 1])).delayed(late), late + zero
    if kind == "resonance":
        omega = between(random, 0.08, 0.6)
        return Plant.sampled([gain * omega**2], [1, 2 * between(random, 0.02, 0.3) * omega, omega**2]).delayed(
            late
        ), 1 / omega
    if kind == "state delay":
        # A recycle: part of the output comes back to the input.
        inner, echo = Plant.lags(1.0, slow / 4, fast / 2), int(random.integers(8, 36))
        A = block_diag(inner.A, np.eye(echo, k=-1))
        A[2, :2], A[:2, -1:] = inner.C, random.choice([-1, 1]) * random.uniform(0.4, 0.9) * inner.B
        looped = Plant(A, np.pad(inner.B, ((0, echo), (0, 0))), gain * np.pad(inner.C, ((0, 0), (0, echo))))
        return looped.delayed(late // 3), late // 3 + fast
    if kind == "unstable":
        return Plant.sampled([gain], np.polymul([slow, -1], [fast / 2, 1])).delayed(
            late := int(slow * between(random, 0.03, 0.3))
        ), late + fast
    size = int(kind[0])
    gains = np.where(np.eye(size), 1, random.uniform(-0.7, 0.7, (size, size)))
    entries = [
        [Plant.lags(gain * share, between(random, 5, 50), between(random, 0.5, 4)) for share in row] for row in gains
    ]
    return Plant.grid(entries, random.integers(0, 3 * late + 3, (size, size))), 1.5 * late + fast


def random_machine(seed: int) -> tuple[str, Machine]:
    """The kinds take turns. R puts the loop's bandwidth near what the plant's dead time allows."""
    kind, random = KINDS[seed % len(KINDS)], np.random.default_rng([seed, 12])
    plant, slowness = _plant(kind, random)
    load, persistence, share, pace = np.exp(
        random.uniform(np.log([0.1, 0.01, 0.01, 0.4]), np.log([0.4, 0.1, 0.1, 1.5]))
    )
    reach = np.abs(plant.response(pace / (slowness + 1))).max(1)
    hold = int(np.clip(slowness * random.uniform(0.3, 1.5), 1, 20))
    feedback = kind == "unstable" or (kind == "integrator" and seed % 2 == 0)
    return kind, Machine(plant, load, 1 - persistence, share * reach, hold, 0.3 * float(reach.mean()) ** 2, feedback)
