"""From stamped rows to evenly sampled runs, with a notice of all that it takes."""

import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from tddp_gym.validation import Array

from ..cleaning.spikes import without_spikes
from ..trajectories import Episode, Trajectories
from .resampling import follows_stamps, resample
from .rows import Rows, some_rows
from .sampling import JITTER, Sampling, find_sampling, repeated_stamps, roundest
from .table import Table

SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "usec", "microseconds"), 1e-6),
    **dict.fromkeys(("min", "minutes"), 60.0),
    **dict.fromkeys(("h", "hours"), 3600.0),
    "ns": 1e-9,
}
# Even stamps whose period is further than this factor from the given one show a mistake, not a slow loop.
_CONTRADICTION = 1.5


def _split_where_time_runs_back(table: Table, rows: Rows, dt: float | None) -> Rows:
    back = rows.joined & (np.diff(rows.values[:, 0]) < 0)
    if not back.any():
        return rows
    lines = rows.lines[1:][back]
    if back.sum() > rows.joined.sum() / 3:
        raise table.error(lines[0], "time runs backwards. Sort the rows by time, oldest first.")
    if dt is None:
        raise table.error(
            lines[0],
            "time runs backwards. Sort the rows by time, name the column that tells runs apart with --episode, "
            "or give --dt to split the log there.",
        )
    table.notice(f"split the log where time runs backwards, before {some_rows(lines)}.")
    return replace(rows, joined=rows.joined & ~back)


def _without_repeats(table: Table, rows: Rows, n: int, m: int) -> Rows:
    """Of two rows with one stamp, the later holds the input that acts from then on."""
    changes = np.diff(rows.values, axis=0) != 0
    moved, switched = changes[:, 1 : 1 + n].any(1), changes[:, 1 + n : 1 + n + m].any(1)
    repeats = rows.joined & ~changes[:, 0]
    # However many they are, repeats that all come with a switch of the input are no coarse clock.
    if not (switched[repeats].all() and (not moved[repeats].any() or switched[~repeats].mean() < 0.5)):
        repeats = np.zeros_like(repeats)
    repeats |= repeated_stamps(rows.values[:, 0], rows.joined)
    if not repeats.any() or not (rows.joined & ~repeats).any():
        return rows
    table.notice(f"a time stamp is logged twice, at {some_rows(rows.lines[1:][repeats])}; the later row counts.")
    # A step at the very start has only its first row to show the input before it, so that row moves back a period.
    opening = repeats & switched & np.append(True, ~rows.joined[:-1]) & ~np.append(repeats[1:], False)
    values = rows.values.copy()
    values[:-1][opening, 0] -= np.median(np.diff(values[:, 0])[rows.joined & ~repeats])
    kept = np.append(~repeats | opening, True)
    runs = np.append(0, np.cumsum(~rows.joined))[kept]
    return Rows(values[kept], rows.lines[kept], np.diff(runs) == 0, rows.units)


def _counts_days(start: float, period: float) -> bool:
    """Whether the stamps start at a date of our time, and their period is a round one only in days."""

    def is_round(value: float) -> bool:
        return math.isclose(value, float(f"{value:.2g}"), rel_tol=1e-3)

    return 30_000 < start < 70_000 and period < 0.004 and is_round(86_400 * period) and not is_round(period)


def _unit(sampling: Sampling, dt: float | None) -> float:
    """The seconds in one unit of stamps that name none: whatever brings their period closest to `dt`."""
    if dt is None:
        return 1.0
    row_counter = [dt] * (sampling.even and math.isclose(sampling.period, 1, rel_tol=2e-3))
    sizes = [*SECONDS.values(), 86_400.0, *row_counter]
    return min(sizes, key=lambda size: abs(math.log(sampling.period * size / dt)))


def even_runs(
    table: Table, rows: Rows, state_names: list[str], m: int, unit: float | None, dt: float | None
) -> tuple[float, list[Array]]:
    """The period in seconds, and each run's rows without their stamps. `unit` is the stamps', in seconds."""
    n, rows = len(state_names), _split_where_time_runs_back(table, rows, dt)
    if not np.diff(rows.values[:, 0])[rows.joined].any():
        if dt is None:
            raise table.error(rows.lines[1], "the time stamp repeats in every row. Give the period with --dt.")
        table.notice(f"the time stamps stand still; took the rows as {dt:g} s apart.")
        return dt, np.split(rows.values[:, 1:], np.flatnonzero(~rows.joined) + 1)
    rows = _without_repeats(table, rows, n, m)
    sampling = find_sampling(rows.values[:, 0], rows.joined)
    if sampling.gaps.any():
        table.notice(f"split the log at a gap in time before {some_rows(rows.lines[1:][sampling.gaps])}.")
    if sampling.coarse:
        table.notice("the time stamps are coarser than the sampling, so a missing row may go unnoticed.")

    if unit is None and dt is None and _counts_days(rows.values[0, 0], sampling.period):
        raise table.error(
            rows.lines[0],
            "the time stamps look like a spreadsheet's count of days. "
            f"Give the period in seconds with --dt: it is {86_400 * sampling.period:.3g} if they are.",
        )
    unit = unit or _unit(sampling, dt)
    found = float(f"{sampling.period * unit:.15g}")
    period, joined = dt or found, rows.joined & ~sampling.gaps
    mismatch = max(period / found, found / period)
    if (sampling.even and mismatch > _CONTRADICTION) or found > 10 * period:
        raise table.error(
            rows.lines[1], f"the time stamps are {found:g} apart, but dt is given as {dt:g} s. Correct or omit --dt."
        )
    cuts, times = np.flatnonzero(~joined) + 1, (rows.values[:, 0] - rows.values[0, 0]) * unit
    runs, steps = np.split(rows.values[:, 1:], cuts), np.diff(times)[joined]
    if sampling.even and mismatch < 1.002:
        return period, runs

    spread = f"{found:g} s" if sampling.even else f"{steps.min():.4g} to {steps.max():.4g} s"
    # No clock errs by so much for so long: the rows really are at another rate.
    other_rate = mismatch > 1 + JITTER or np.abs(uniform_filter1d(steps, 50) / found - 1).max() > 0.3
    if other_rate or (not sampling.even and np.abs(steps / found - 1).max() > JITTER):
        episodes = tuple(Episode(run[:, :n], run[:, n : n + m], int(np.count_nonzero(run[:, n + m :]))) for run in runs)
        # Interpolation would spread a spike over several rows.
        data, spikes = without_spikes(Trajectories(episodes, found, tuple(state_names)))
        stamps = np.split(times, cuts)
        if other_rate or follows_stamps(data.episodes, stamps, found):
            usual = float(np.median(steps))
            if dt is None and np.mean(np.abs(steps / usual - 1) < JITTER) > 0.5:
                period = roundest(usual, 0.995 * usual, 1.005 * usual)
            for notice in (*spikes, f"the time stamps are {spread} apart; resampled the log every {period:g} s."):
                table.notice(notice)
            even = (resample(run, part, period) for run, part in zip(data.episodes, stamps, strict=True))
            return period, [np.c_[run.states, run.inputs, np.arange(len(run.states)) < run.lead_in] for run in even]
    table.notice(f"the time stamps are {spread} apart; took the rows as evenly spaced, {period:g} s apart.")
    return period, runs
