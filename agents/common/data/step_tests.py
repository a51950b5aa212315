"""Recognising a step test, and the rest before it."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from tddp_gym.validation import Array

from .trajectories import Episode, Trajectories

# With more steps in a run, the first one is not needed, and so nothing has to be assumed of the time before it.
_MOST_STEPS = 3
# From so many steps on, their sharp edges stand out of the noise.
_MANY_STEPS = 15
# A test signal switches in at least this share of the rows, by this many times its moves in the rows next to those.
_SWITCHING_SHARE, _SUDDEN = 0.05, 3
# A signal that moves by less than this share of its range stands still.
_STILL = 0.1
# Resampling makes a step ring for about this many rows on each side.
_RINGING = 2
# A random input in a very short run also has few steps.
_FEWEST_ROWS = 30


def _steps(inputs: Array, span: Array) -> np.ndarray | None:
    """Which inputs start a step after each row, or None if they also move between their steps."""
    levels = median_filter(inputs, (2 * _RINGING + 1, 1), mode="nearest")
    changes = np.diff(levels, axis=0)
    directions = np.where(np.abs(changes) > _STILL * span, np.sign(changes), 0)
    jumps = directions != 0
    near = maximum_filter1d(jumps, 2 * _RINGING + 1, axis=0)
    wander, flicker = np.cumsum(np.where(near, 0, changes), axis=0), np.where(near, 0, (inputs - levels)[1:])
    if (np.maximum(np.abs(wander), np.abs(flicker)) > _STILL * span).any():
        return None
    return jumps & (np.diff(directions, axis=0, prepend=0) != 0)


def first_steps(data: Trajectories) -> list[int] | None:
    """For each run of a step test, the last row before its first step. None if the data are no step test.

    In a step test every input is stepped, but only a few times in a run, and otherwise stands still.
    """
    if max(len(run.states) for run in data.episodes) < _FEWEST_ROWS:
        return None
    span = np.ptp(np.vstack([run.inputs for run in data.episodes]), axis=0)
    rows, stepped = [], np.zeros(data.n_inputs, bool)
    for run in data.episodes:
        steps = _steps(run.inputs, span)
        if steps is None or steps.sum(0).max() > _MOST_STEPS:
            return None
        stepped |= steps.any(0)
        rows.append(int(np.argmax(np.append(steps.any(1), True))))
    return rows if stepped.all() else None


def is_step_test(data: Trajectories) -> bool:
    return first_steps(data) is not None


def has_sharp_moves(data: Trajectories) -> bool:
    """Whether every input jumps often enough to show how the plant responds at high frequencies."""
    span = np.ptp(np.vstack([run.inputs for run in data.episodes]), axis=0)
    jumps = sum(np.count_nonzero(np.abs(np.diff(run.inputs, axis=0)) > _STILL * span, axis=0) for run in data.episodes)
    return bool(np.min(jumps) >= _MANY_STEPS)


def is_switched(data: Trajectories) -> bool:
    """Whether every input jumps from one row to the next as often as only a test signal on the log's clock does."""
    moves = np.vstack([np.abs(np.diff(run.inputs[run.lead_in :], axis=0)) for run in data.episodes])
    span = np.ptp(np.vstack([run.inputs for run in data.episodes]), axis=0)
    sudden = moves[1:-1] > np.maximum(_STILL * span, _SUDDEN * np.maximum(moves[:-2], moves[2:]))
    return bool(sudden.mean(0).min() >= _SWITCHING_SHARE)


def with_rest_before(data: Trajectories, rows: int) -> Trajectories | None:
    """A step test with `rows` more of the rest before it as lead-in, so that no history uses up its first step.

    None if the data are no step test, or if the states move before the inputs do.
    """
    if (firsts := first_steps(data)) is None:
        return None
    span, runs = np.ptp(np.vstack([run.states for run in data.episodes]), axis=0), []
    for run, first in zip(data.episodes, firsts, strict=True):
        before = run.states[: first + 1]
        halves = [half.mean(0) for half in np.array_split(before, min(2, len(before)))]
        if (np.ptp(halves, axis=0) > _STILL * span).any():
            return None
        longer: Episode = run[np.maximum(np.arange(-rows, len(run.states)), 0)]
        longer.states[:rows] = before.mean(0)
        runs.append(replace(longer, lead_in=rows + run.lead_in))
    return replace(data, episodes=tuple(runs))
