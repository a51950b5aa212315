"""The steps of an oscillator whose delayed spring changes periodically, as a milling cutter's does."""

import numpy as np
from scipy.linalg import expm

from ..system import DelaySystem, Task
from ..validation import Array


def periodic_steps(system: DelaySystem, task: Task, stiffness: Array) -> tuple[Array, Array]:
    """Each step's transition and cost on [the last period's samples; u], independently of the simulator.

    `stiffness` (steps, substeps) times x(t − τ) − x adds to the x'' of `system`, whose delay is the period. The delayed
    position is the cubic through its samples and their velocities.
    """
    dt, length, size = task.dt, task.dt / stiffness.shape[1], 2 * len(stiffness) + 2
    # The operands are [x; x'; the delayed position and its three derivatives; u].
    hermite = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [1, dt, dt**2 / 2, dt**3 / 6], [0, 1, dt, dt**2 / 2]])
    entries = np.eye(size + 1)
    start = np.vstack([entries[-3:-1], np.linalg.solve(hermite, entries[:4]), entries[-1:]])
    generator = np.diag([0.0, 0, 1, 1, 1, 0], 1)
    generator[:2, :2], generator[:2, 2], generator[:2, 6] = system.A, system.Ad[:, 0], system.B[:, 0]
    chip = np.outer(np.eye(7)[1], np.eye(7)[2] - np.eye(7)[0])
    transitions, weights = [], []
    for substeps in expm((generator + stiffness[..., None, None] * chip) * length / 2):
        now, weight = start, dt * task.R.item() * np.outer(entries[-1], entries[-1])
        for half in substeps:
            middle = half @ now
            now, weight = half @ middle, weight + length * middle[:2].T @ task.Q @ middle[:2]
        transitions.append(np.vstack([entries[2:-1], now[:2]]))
        weights.append(weight)
    return np.array(transitions), np.array(weights)
