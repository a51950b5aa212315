"""Readying a log for a window of bounded length: the rest before a step test, and rows that come too often."""

from dataclasses import replace

import numpy as np
from scipy.linalg import cholesky

from tddp_gym.validation import Array

from ...data import Episode, Trajectories

_MOST_LAGS, _MOST_REGRESSORS = 128, 520
_STEP_TEST_MOVES = 3
# Lags are averaged in bins that grow by this factor, and lags count as needless once what lies beyond them tells
# less than this share of what the inputs do.
_BIN_GROWTH, _FAR_SHARE = 1.3, 0.2
_CHUNK_ROWS = 10_000


def _moves(data: Trajectories) -> list[np.ndarray]:
    """For each run, which inputs jump by a tenth of their range after each row."""
    span = np.ptp(np.vstack([run.inputs for run in data.episodes]), axis=0)
    return [np.abs(np.diff(run.inputs, axis=0)) > 0.1 * span for run in data.episodes]


def is_step_test(data: Trajectories) -> bool:
    counts = sum(moves.sum(0) for moves in _moves(data))
    return bool(np.min(counts) >= 1 and np.max(counts) <= _STEP_TEST_MOVES)


def with_rest_before(data: Trajectories) -> Trajectories | None:
    """A step test with more of the rest before it, so that the window does not use up the rows with the step.

    None if the outputs move before the inputs do.
    """
    runs = []
    for run, moves in zip(data.episodes, _moves(data), strict=True):
        before = run.states[: np.argmax(np.append(moves.any(1), True)) + 1]
        halves = [part.mean(0) for part in np.array_split(before, min(2, len(before)))]
        if moves.any() and (np.ptp(halves, axis=0) > 0.1 * np.ptp(run.states, axis=0)).any():
            return None
        rows = max(len(run.states) // 2, _MOST_LAGS)
        states = np.vstack([np.tile(before.mean(0), (rows, 1)), run.states])
        runs.append(Episode(states, np.pad(run.inputs, ((rows, 0), (0, 0)), "edge"), rows + run.lead_in))
    return replace(data, episodes=tuple(runs))


def _affordable(data: Trajectories, lags: int) -> bool:
    return data.usable_steps(lags - 1) >= max(3 * lags, 0.7 * data.steps)


def most_lags(data: Trajectories) -> int:
    """The longest window that leaves most of the rows to learn from, and that can be fitted in seconds."""
    longest = min(_MOST_LAGS, max(_MOST_REGRESSORS // (data.n_states + data.n_inputs), 4))
    return next((lags for lags in range(longest, 1, -1) if _affordable(data, lags)), 1)


def usual_lags(data: Trajectories) -> int:
    """Where the window takes its rows from a short log, a shorter one predicts better."""
    lags = most_lags(data)
    return min(lags, data.steps // 7) if data.usable_steps(lags) < data.steps else lags


def _binned_scatter(data: Trajectories, edges: list[int]) -> tuple[Array, float]:
    """Of [each signal's mean in each bin of lags, nearest first; the next outputs], and the number of rows."""
    p, sums, origin = data.n_states, np.zeros(1), np.hstack([data.episodes[0].states[0], data.episodes[0].inputs[0]])
    for run in data.episodes:
        signals = np.hstack([run.states, run.inputs]) - origin
        totals = np.pad(np.cumsum(signals, axis=0), ((1, 0), (0, 0)))
        for first in range(max(run.lead_in, edges[-1] - 1) + 1, len(signals), _CHUNK_ROWS):
            last = min(first + _CHUNK_ROWS, len(signals))
            ends = [totals[first - edge : last - edge] for edge in edges]
            means = [(ends[i] - ends[i + 1]) / (edges[i + 1] - edges[i]) for i in range(len(edges) - 1)]
            table = np.hstack([*means, signals[first:last, :p], np.ones((last - first, 1))])
            sums = sums + table.T @ table
    scatter = sums[:-1, :-1] - np.outer(sums[-1, :-1], sums[-1, :-1]) / sums[-1, -1]
    return scatter + np.diag(1e-11 * np.diag(sums)[:-1] + 1e-300), sums[-1, -1]


def choose_stride(data: Trajectories) -> int:
    """How many rows to average into one, so that the window reaches as far back as the outputs depend."""
    p, width, lags, edges = data.n_states, data.n_states + data.n_inputs, most_lags(data), [0, 1]
    while _affordable(data, edge := max(int(_BIN_GROWTH * edges[-1]), edges[-1] + 1)):
        edges.append(edge)
    if edges[-1] <= lags:
        return 1
    scatter, rows = _binned_scatter(data, edges)
    columns = np.arange(len(scatter) - p)

    def misfit(causes: np.ndarray) -> float:
        """Akaike's criterion."""
        kept = np.append(causes, np.arange(-p, 0))
        return rows * np.log(np.diag(cholesky(scatter[np.ix_(kept, kept)]))[-p:]).sum() + p * len(causes)

    best = misfit(columns)
    allowed = best + _FAR_SHARE * max(misfit(columns[columns % width < p]) - best, 0)
    reach = next(edge for count, edge in enumerate(edges) if misfit(columns[: count * width]) <= allowed)
    return max(round(1.5 * reach / lags), 1)


def averaged(data: Trajectories, stride: int) -> Trajectories:
    """A row's outputs are the mean of the `stride` readings up to it, and its inputs that of those from it on."""
    runs = []
    for run in data.episodes if stride > 1 else ():
        if (rows := (len(run.states) + 1) // stride - 1) > 0:
            states, inputs = run.states[: rows * stride], run.inputs[stride - 1 :][: rows * stride]
            means = (signal.reshape(rows, stride, -1).mean(1) for signal in (states, inputs))
            runs.append(Episode(next(means), next(means), run.lead_in // stride))
    return replace(data, episodes=tuple(runs), dt=data.dt * stride) if runs else data
