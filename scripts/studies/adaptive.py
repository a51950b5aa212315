"""An adaptive delay-equation solver that shares nothing with the simulator: SciPy's DOP853, by the method of steps."""

import bisect
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from tddp_gym import DelaySystem, Task
from tddp_gym.validation import Array

Dynamics = Callable[[float, Array, list[Array], Array], Array]
"""x' from t, x(t), each x(t − τᵢ) and the inputs that arrive after each input delay, joined."""


def linear_dynamics(system: DelaySystem) -> Dynamics:
    def rate(_: float, x: Array, delayed: list[Array], u: Array) -> Array:
        return system.A @ x + sum(map(np.dot, system.delay_matrices, delayed)) + np.hstack([*system.input_matrices]) @ u

    return rate


def solve_adaptively(
    dynamics: Dynamics,
    delays: Sequence[float],
    task: Task,
    history: Callable[[float], Array],
    inputs: Array,
    tolerance: float = 1e-12,
) -> tuple[Array, float]:
    """The state after each of the held `inputs`, and the total cost. Every delay must be positive."""
    starts: list[float] = []
    pieces: list[Any] = []

    def past(time: float) -> Array:
        return history(time) if time <= 0 or not pieces else pieces[bisect.bisect_left(starts, time) - 1](time)[:-1]

    def rate(time: float, y: Array, u: Array) -> Array:
        x = y[:-1]
        return np.append(dynamics(time, x, [past(time - tau) for tau in delays], u), x @ task.Q @ x)

    dt, states = task.dt, []
    # Restart at the input's switches and their first echoes, and before the shortest delay reaches the present.
    kinks = np.add.outer([0, *task.input_delays], [0, *delays]).ravel() / dt
    offsets = np.unique(np.round([*np.linspace(0, 1, int(dt / min(delays)) + 2), *(np.round(kinks, 12) % 1)], 12))
    y = np.append(history(0.0), 0.0)
    for step in range(len(inputs)):
        for start, end in itertools.pairwise(dt * (step + offsets)):
            indices = np.floor(((start + end) / 2 - np.array(task.input_delays)) / dt).astype(int)
            u = np.where(indices[:, None] >= 0, inputs[np.maximum(indices, 0)], 0).ravel()
            solved = solve_ivp(
                rate, (start, end), y, "DOP853", dense_output=True, args=(u,), rtol=tolerance, atol=tolerance
            )
            y = solved.y[:, -1]
            starts.append(start)
            pieces.append(solved.sol)
        states.append(y[:-1])
    return np.array(states), float(y[-1] + dt * np.vecdot(inputs @ task.R, inputs).sum())
