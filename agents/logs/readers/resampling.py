"""Putting rows that were sampled at uneven times onto an even grid."""

from collections.abc import Sequence

import numpy as np
import scipy

from agents.common.data.trajectories import Episode
from tddp_gym.validation import Array

_LAGS, _MOST_ROWS = 4, 20_000


def follows_stamps(runs: Sequence[Episode], times: Sequence[Array], period: float) -> bool:
    """Whether the signals were sampled when the stamps say, rather than evenly and stamped late.

    If they were, a state moves further in a longer step. Its change divided by the step is then easier to
    predict from the past than the change itself.
    """
    misfits = []
    for by_stamps in (False, True):
        blocks, room = [], _MOST_ROWS
        for run, stamps in zip(runs, times, strict=True):
            rows = min(len(stamps), room)
            if rows > _LAGS + 1:
                steps = np.maximum(np.diff(stamps[:rows]) / period, 0.01)[:, None] if by_stamps else 1.0
                signals = np.hstack([np.diff(run.states[:rows], axis=0) / steps, run.inputs[: rows - 1]])
                lagged = [signals[_LAGS - lag : rows - 1 - lag] for lag in range(_LAGS + 1)]
                blocks.append(np.hstack([*lagged, run.states[_LAGS : rows - 1]]))
                room -= rows
        if not blocks:
            return True
        table = np.vstack(blocks)
        table -= table.mean(0)
        rates, causes = np.hsplit(table, [runs[0].states.shape[1]])
        causes = causes / (causes.std(0) + 1e-300)
        left = rates - causes @ np.linalg.lstsq(causes, rates)[0]
        misfits.append(np.log(left.var(0) + 1e-12 * rates.var(0) + 1e-300).sum())
    return bool(misfits[1] < misfits[0])


def resample(run: Episode, times: Array, period: float) -> Episode:
    """The states every `period`, and the mean of the held input over each new step."""
    # Of two readings that nearly coincide, a spline would take the noise for a steep slope.
    kept = np.append(np.diff(times) > 0.2 * min(period, (times[-1] - times[0]) / len(times)), True)
    if kept.sum() < 2:
        return Episode(run.states[-1:], run.inputs[-1:])
    times = times - times[0]
    grid = period * np.arange(int(times[-1] / period + 1e-6) + 1)
    areas = np.cumsum((run.inputs[:-1] - run.inputs[0]) * np.diff(times)[:, None], axis=0)
    areas = np.vstack([np.zeros_like(areas[0]), areas])
    # The states integrate the input, so one spline for both makes the same errors in both, and keeps their relation.
    states, areas = (scipy.interpolate.CubicSpline(times[kept], signal[kept])(grid) for signal in (run.states, areas))
    inputs = np.vstack([run.inputs[0] + np.diff(areas, axis=0) / period, run.inputs[-1]])
    lead_in = int(np.searchsorted(grid, times[min(run.lead_in, len(times) - 1)]))
    return Episode(states, inputs, lead_in)
