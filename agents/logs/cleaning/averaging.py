"""Fewer rows from a log that is sampled more often than its plant needs."""

from dataclasses import replace

from agents.common.data.trajectories import Trajectories
from tddp_gym.validation import Array


def averaged(data: Trajectories, stride: int) -> Trajectories:
    """A row's states are the mean of the `stride` readings up to it, and its held signals that of those from it on."""
    if stride == 1:
        return data

    def means(signal: Array, first: int, rows: int) -> Array:
        return signal[first:][: rows * stride].reshape(rows, stride, -1).mean(1)

    runs = []
    for run in data.episodes:
        if (rows := (len(run.states) + 1) // stride - 1) > 0:
            parts = {name: means(part, 0 if name == "states" else stride - 1, rows) for name, part in run.parts.items()}
            runs.append(replace(run, **parts, lead_in=run.lead_in // stride))
    return replace(data, episodes=tuple(runs), dt=data.dt * stride) if runs else data
