"""Noticing that a historian kept only some readings, and that the export joined them with straight lines."""

from dataclasses import dataclass, replace

import numpy as np

from agents.common.data.trajectories import Trajectories
from tddp_gym.validation import Array

# In steps of the readings' last digit: rounding bends a line by up to the first, and a real slope or corner is beyond
# the second.
_ROUNDING, _CLEAR = 2.5, 5.0
# So large a share of the rows must lie on sloping lines, between at least so many corners.
_ON_LINES, _FEWEST_CORNERS = 0.25, 8
# The lines miss the readings by about this share of the depth of their corners.
_MISS_PER_DEPTH = 0.4


@dataclass(frozen=True)
class Compression:
    """One in `spacing` readings of the state `column` was kept, and the lines miss the others by about `deviation`."""

    column: int
    spacing: float
    deviation: float


def _compression(signal: Array, inputs: Array, column: int) -> Compression | None:
    gaps = np.diff(np.unique(signal))
    digit = max(gaps.min(initial=np.inf), 1e-12 * np.abs(signal).max())
    slopes = np.diff(signal)
    bends = np.abs(np.diff(slopes))
    straight = bends <= _ROUNDING * digit
    corners = 1 + np.flatnonzero(~straight)
    sloping = np.count_nonzero(straight & (np.abs(slopes[1:]) > _CLEAR * digit))
    if len(corners) < _FEWEST_CORNERS or sloping < _ON_LINES * len(signal):
        return None
    # A smooth signal bends a little everywhere, and an integrator draws lines between the steps of its input.
    switches = np.count_nonzero(np.diff(inputs, axis=0).any(1))
    if np.median(bends[~straight]) < 2 * _CLEAR * digit or len(corners) / 2 <= switches <= len(corners):
        return None
    before, at, after = corners[:-2], corners[1:-1], corners[2:]
    chords = signal[before] + (signal[after] - signal[before]) * (at - before) / (after - before)
    return Compression(
        column, len(signal) / len(corners), _MISS_PER_DEPTH * float(np.median(np.abs(signal[at] - chords)))
    )


def find_compression(data: Trajectories) -> tuple[Compression, ...]:
    """In the longest run."""
    run = max(data.episodes, key=lambda run: run.usable_steps(0))
    found = (
        _compression(signal, run.inputs[run.lead_in :], column)
        for column, signal in enumerate(run.states[run.lead_in :].T)
    )
    return tuple(filter(None, found))


def dithered(data: Trajectories, compressions: tuple[Compression, ...]) -> Trajectories:
    """With noise as large as what the lines miss. A line is easy to predict, which a fit would take for knowledge."""
    if not compressions:
        return data
    deviations, random = np.zeros(data.n_states), np.random.default_rng(0)
    for compression in compressions:
        deviations[compression.column] = compression.deviation
    runs = (
        replace(run, states=run.states + deviations * random.standard_normal(run.states.shape)) for run in data.episodes
    )
    return replace(data, episodes=tuple(runs))
