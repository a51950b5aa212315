"""Evenly sampled rows from a log that writes each value only when it changes, or at a pace of its own."""

import numpy as np

from tddp_gym.validation import Array

from .rows import TOO_SHORT, Rows
from .sampling import JITTER, Sampling, find_sampling
from .table import Table

# A sensor that is silent for this many times its usual longest wait has stopped.
_SILENCE = 20
_MOST_ROWS = 10**7


def _written(times: Array, signal: Array) -> tuple[Array, Array]:
    """The times and the values of a signal's own entries. Of two at one time, the later counts."""
    filled = ~np.isnan(signal)
    times, signal = times[filled], signal[filled]
    last = np.diff(times, append=np.inf) > 0
    return times[last], signal[last]


def output_sampling(table: Table, rows: Rows, n: int) -> Sampling:
    """The pace at which the most frequent of the `n` measured signals is written when it moves."""
    times = max((_written(rows.values[:, 0], signal)[0] for signal in rows.values.T[1 : 1 + n]), key=len)
    if len(times) < 3:
        raise table.error(table.header_line + 1, TOO_SHORT)
    steps = np.diff(times)
    return find_sampling(times, steps <= 1.5 * np.quantile(steps, 0.25))


def _held(times: Array, values: Array, at: Array) -> Array:
    """The latest value at each of the times `at`, or NaN before the first."""
    return np.append(np.nan, values)[np.searchsorted(times, at, side="right")]


def _readings(times: Array, values: Array, grid: Array, period: float) -> Array:
    """Between readings that are a period apart the signal moves evenly. A longer wait means that it stood still."""
    waits = np.diff(times)
    long = np.flatnonzero(waits > 1.5 * period)
    silent = long[waits[long] > _SILENCE * np.quantile(waits, 0.95)] if len(long) else long
    known = np.where(np.isfinite(values), values, np.nan)
    standing = np.where(np.isin(long, silent), np.nan, known[long])
    readings = np.interp(
        grid, np.insert(times, long + 1, times[long + 1] - period), np.insert(known, long + 1, standing)
    )
    # On time, a reading counts as it is, even beside a fault.
    nearest = np.searchsorted(times, grid - 1e-3 * period).clip(max=len(times) - 1)
    readings = np.where(np.abs(times[nearest] - grid) <= 1e-3 * period, known[nearest], readings)
    return np.where(grid < times[0] - JITTER * period, np.nan, readings)


def _means(times: Array, values: Array, grid: Array, period: float) -> Array:
    """A held signal's mean over the step that follows each point of the grid."""
    margin = JITTER * period
    first, last = _held(times, values, grid + margin), _held(times, values, grid + period - margin)
    changes = np.searchsorted(times, grid + period - margin, "right") - np.searchsorted(times, grid + margin, "right")
    ends = np.append(times, max(times[-1], grid[-1]) + period)
    areas = np.append(0, np.cumsum(np.nan_to_num(values, posinf=0) * np.diff(ends)))
    means = np.diff(np.interp(np.append(grid, grid[-1] + period), ends, areas)) / period
    return np.where(np.isfinite(first) & np.isfinite(last), np.where(changes > 0, means, first), np.nan)


def held_runs(table: Table, rows: Rows, n: int, period: float) -> list[Array]:
    """Each run's signals every `period`, in the unit of the stamps. The first `n` are measured."""
    runs, latest = [], np.full(rows.values.shape[1] - 1, np.nan)
    for part in np.split(rows.values, np.flatnonzero(~rows.joined) + 1):
        times, signals = part[:, 0] - part[0, 0], part[:, 1:].copy()
        # What is held need not be written again after a break.
        signals[0, n:] = np.where(np.isnan(signals[0, n:]), latest[n:], signals[0, n:])
        entries = [_written(times, signal) for signal in signals.T]
        if not all(len(stamps) for stamps, _ in entries):
            continue
        latest = np.array([values[-1] for _, values in entries])
        start = max(stamps[0] for stamps, _ in entries[:n])
        end = max(stamps[-1] for stamps, _ in entries[:n])
        if (count := (end - start) / period + JITTER) > _MOST_ROWS:
            raise table.error(0, f"the log spans more than {_MOST_ROWS:,} periods. Give a longer one with --dt.")
        grid = start + period * np.arange(int(count) + 1)
        columns = [(_readings if index < n else _means)(*entry, grid, period) for index, entry in enumerate(entries)]
        sampled = np.column_stack(columns)
        complete = np.isfinite(sampled).all(1)
        pieces = np.split(sampled, np.flatnonzero(np.diff(complete)) + 1)
        runs += [piece for piece in pieces if len(piece) > 1 and np.isfinite(piece).all()]
    if not runs:
        raise table.error(0, "at no time are all the columns known together.")
    return runs
