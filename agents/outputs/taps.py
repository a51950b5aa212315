"""A controller, by lag, as the taps of a task."""

from dataclasses import replace

import numpy as np

from tddp_gym import Task
from tddp_gym.validation import Array


def refined(control_law: Array, p: int, stride: int) -> Array:
    """Make a controller for the means of `stride` rows act at every row. A moving average stands for its hold."""
    if stride == 1:
        return control_law
    fine = np.zeros((stride * (len(control_law) + 1) - 1, *control_law.shape[1:]))
    for lag in range(stride):
        fine[lag : lag + stride * len(control_law), :, :p] += control_law[:, :, :p].repeat(stride, 0)
        fine[lag + 1 : lag + 1 + stride * (len(control_law) - 1), :, p:] += control_law[1:, :, p:].repeat(stride, 0)
    return fine / stride**2


def coarsened(control_law: Array, p: int, stride: int) -> Array:
    """Move each tap to its nearest lag in a model of the means of `stride` rows."""
    if stride == 1:
        return control_law
    coarse = np.zeros((len(control_law) // stride + 2, *control_law.shape[1:]))
    # A mean of outputs is `stride` − 1 rows older than the mean of inputs in its row.
    for columns, older in ((slice(p), stride - 1), (slice(p, None), 0)):
        # Halfway between two lags, a tap goes half to each.
        for nudge in (-0.25, 0.25):
            lags = np.maximum(np.round((np.arange(len(control_law)) - older + nudge) / stride).astype(int), 0)
            np.add.at(coarse[:, :, columns], lags, control_law[:, :, columns] / 2)
    return coarse


def with_controller(task: Task, control_law: Array) -> tuple[Task, Array]:
    """The task, with a window that holds the controller, and the controller as its taps."""
    p, samples = task.n_states, max(len(control_law), task.n_samples)
    oldest_first = np.pad(control_law, ((0, samples - len(control_law)), (0, 0), (0, 0)))[::-1].swapaxes(0, 1)
    parts = oldest_first[:, :, :p], oldest_first[:, :-1, p:]
    taps = np.hstack([part.reshape(task.n_inputs, -1) for part in parts])
    return replace(task, window=(samples - 1) * task.dt), taps
