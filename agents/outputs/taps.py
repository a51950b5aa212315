"""A law, by lag, as the taps of a task."""

from dataclasses import replace

import numpy as np

from tddp_gym import Task
from tddp_gym.validation import Array


def refined(law: Array, p: int, stride: int) -> Array:
    """A law for the means of `stride` rows, as one that acts at every row. A moving average stands for its hold."""
    if stride == 1:
        return law
    fine = np.zeros((stride * (len(law) + 1) - 1, *law.shape[1:]))
    for lag in range(stride):
        fine[lag : lag + stride * len(law), :, :p] += law[:, :, :p].repeat(stride, 0)
        fine[lag + 1 : lag + 1 + stride * (len(law) - 1), :, p:] += law[1:, :, p:].repeat(stride, 0)
    return fine / stride**2


def coarsened(law: Array, p: int, stride: int) -> Array:
    """A law that acts at every row, as a model of the means of `stride` rows meets it: each tap at its nearest lag."""
    if stride == 1:
        return law
    coarse = np.zeros((len(law) // stride + 2, *law.shape[1:]))
    # A mean of outputs is `stride` − 1 rows older than the mean of inputs in its row.
    for columns, older in ((slice(p), stride - 1), (slice(p, None), 0)):
        # Halfway between two lags, a tap goes half to each.
        for nudge in (-0.25, 0.25):
            lags = np.maximum(np.round((np.arange(len(law)) - older + nudge) / stride).astype(int), 0)
            np.add.at(coarse[:, :, columns], lags, law[:, :, columns] / 2)
    return coarse


def with_law(task: Task, law: Array) -> tuple[Task, Array]:
    """The task, with a window that holds the law, and the law as its taps."""
    p, samples = task.n_states, max(len(law), task.n_samples)
    oldest_first = np.pad(law, ((0, samples - len(law)), (0, 0), (0, 0)))[::-1].swapaxes(0, 1)
    parts = oldest_first[:, :, :p], oldest_first[:, :-1, p:]
    taps = np.hstack([part.reshape(task.n_inputs, -1) for part in parts])
    return replace(task, window=(samples - 1) * task.dt), taps
