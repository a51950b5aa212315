"""Machines with hidden states, loads and sensor noise, under a random input."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from agents.logs.deploy.controller import Controller
from tddp_gym.validation import Array

from .noisy import NoisyPlant
from .plant import Plant, between

_SETTLING_ROWS = 300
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

    def noisy(self, R: float) -> NoisyPlant:
        """With the loads as states, and the cost y'y + R u'u."""
        plant, (p, n), m = self.plant, self.plant.C.shape, self.plant.B.shape[1]
        A = np.block([[plant.A, plant.B], [np.zeros((m, n)), self.persistence * np.eye(m)]])
        B, C = np.pad(plant.B, ((0, m), (0, 0))), np.pad(plant.C, ((0, 0), (0, m)))
        G = np.pad(self.load * np.sqrt(1 - self.persistence**2) * np.eye(m), ((n, 0), (0, p)))
        return NoisyPlant(A, B, C, G, np.pad(np.diag(self.noise), ((0, 0), (m, 0))), block_diag(C.T @ C, R * np.eye(m)))

    def log(self, rows: int, seed: int) -> tuple[Array, Array]:
        """Outputs and inputs from the middle of a run, about an operating point."""
        gentle, random, steps = self.noisy(10 * self.R), np.random.default_rng(seed), rows + _SETTLING_ROWS
        (p, n), m = gentle.C.shape, gentle.B.shape[1]
        gains = (gentle.regulator()[1], gentle.kalman_filter()[1]) if self.feedback else None
        test = random.choice([-1.0, 1.0], (steps // self.hold + 1, m)).repeat(self.hold, 0)
        errors = self.noise * random.standard_normal((steps, p))
        _, y, u = gentle.run(test, gentle.G.sum(1) * random.standard_normal((steps, n)), errors, gains)
        return y[-rows:] + random.uniform(-20, 20, p), u[-rows:] + random.uniform(0, 5, m)

    def excess(self, controller: Controller) -> float:
        """See `NoisyPlant.steady_excess`."""
        return self.noisy(self.R).steady_excess(controller)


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
