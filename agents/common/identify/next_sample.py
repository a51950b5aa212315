"""Plain least squares from a window and an input to the next sample."""

from collections.abc import Sequence

import numpy as np

from tddp_gym import Task
from tddp_gym.validation import Array

from ..data import Trajectories
from ..data.lagged import windows

# A delayed state is read from the samples within this many steps of it.
_NEAR = 2.5


def step_table(task: Task, data: Trajectories) -> tuple[Array, Array, np.ndarray]:
    """Return the rows [window; u], the samples that followed, and a label that the steps of one block share."""
    x, u, labels = map(np.concatenate, zip(*windows(data, task.n_samples - 1, task.inputs_in_flight), strict=True))
    return np.hstack([x[:, :-1].reshape(len(x), -1), u.reshape(len(u), -1)]), x[:, -1], labels


def causes(task: Task) -> np.ndarray:
    """Return the entries of [window; u] that the next sample depends on. An output depends on them all."""
    if task.outputs_only:
        return np.arange(task.window_size + task.n_inputs)

    def near(count: int, delays: Sequence[float], reach: float) -> Array:
        distances = np.abs(np.subtract.outer(np.arange(count)[::-1], np.divide(delays, task.dt)))
        return distances.min(1, initial=np.inf) < reach

    states = near(task.n_samples, [delay - task.dt / 2 for delay in task.delays if delay], _NEAR)
    states[-1] = True
    inputs = near(task.inputs_in_flight + 1, task.input_delays, 1 - 1e-9)
    return np.flatnonzero(np.append(states.repeat(task.n_states), inputs.repeat(task.n_inputs)))
