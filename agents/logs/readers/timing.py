"""From stamped rows to evenly sampled runs, with a notice of all that it takes."""

import logging
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from agents.common.data.trajectories import Episode, Trajectories
from tddp_gym.validation import Array

from ..cleaning.spikes import without_spikes
from .clock import likeliest_unit, unit_for_period
from .on_change import held_runs, output_sampling
from .resampling import follows_stamps, resample
from .rows import Rows
from .sampling import JITTER, Sampling, find_sampling, repeated_stamps, roundest
from .table import Table, some_rows

# Even stamps whose period is further than this factor from the given one show a mistake, not a slow loop.
_CONTRADICTION = 1.5
# Resampling makes at most this many rows of each.
_MOST_NEW_ROWS = 20
# Stamps that are this far apart may as well count milliseconds.
_LIKE_MILLISECONDS = 5


def _split_where_time_runs_back(table: Table, rows: Rows, dt: float | None) -> Rows:
    back = rows.joined & (np.diff(rows.values[:, 0]) < 0)
    if not back.any():
        return rows
    lines = rows.lines[1:][back]
    if back.sum() > rows.joined.sum() / 3:
        raise table.error(lines[0], "time runs back and forth. Sort the rows by time.")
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
    return replace(rows, values=values).without(np.append(repeats & ~opening, False), split=False)


def _with_clock_started(table: Table, rows: Rows) -> Rows:
    """Some loggers write rows before they start their clock. Those are taken to come at the pace of the rest."""
    times = rows.values[:, 0]
    waiting = int(np.argmax(times != times[0]))
    later = np.diff(times[waiting:])[rows.joined[waiting:]]
    if len(later) < waiting or not later.any() or not rows.joined[:waiting].all():
        return rows
    if waiting < 5 * len(later) / np.count_nonzero(later):
        return rows
    table.notice(f"the clock stands still until row {rows.lines[waiting]}; took the rows before as evenly spaced.")
    pace = find_sampling(times[waiting:], rows.joined[waiting:]).period
    values = rows.values.copy()
    values[:waiting, 0] = times[waiting] - pace * np.arange(waiting, 0, -1)
    return replace(rows, values=values)


class Clock(NamedTuple):
    """What is known of a log's time: the seconds in one `unit` of its stamps, and the period `dt` that was given.

    Stamps of `two_fields`, as in 08:30, count in the smaller field. An `unknown_unit` is one such as "ticks".
    """

    unit: float | None
    dt: float | None
    two_fields: bool
    unknown_unit: bool


def _unit_for_period(table: Table, sampling: Sampling, dt: float) -> float:
    """Stamps that name no unit count seconds, unless another unit gives them the period `dt`."""
    unit = unit_for_period(sampling, dt)
    mismatch = abs(math.log(sampling.period * unit / dt))
    if unit == 1 or (sampling.even and mismatch > JITTER):
        return 1.0
    text = f"the time stamps name no unit. To suit the given period, each 1 was taken for {unit:g} s."
    if mismatch > JITTER:
        table.notice(f"{text} Say which unit it is with --time-unit.")
    else:
        # The period confirms it, so this does not stop a program that treats warnings as errors.
        logging.getLogger("tddp").warning("%s: %s", table.place, text)
    return unit


def _unit(table: Table, rows: Rows, sampling: Sampling, clock: Clock) -> float:
    if clock.unit is not None:
        return clock.unit
    if clock.dt is not None:
        return _unit_for_period(table, sampling, clock.dt)
    unit, name = likeliest_unit(rows.values[0, 0], sampling.period, clock.two_fields)
    period = sampling.seconds(unit)
    text = (
        f"the time stamps name no known unit, so they were taken for {name}, with a period of {period:g} s. "
        "Say which it is with --time-unit, or give the period with --dt."
    )
    if name == "seconds" and period < _LIKE_MILLISECONDS and not clock.unknown_unit:
        # The usual case is logged, so that it does not stop a program that treats warnings as errors.
        logging.getLogger("tddp").warning("%s: %s", table.place, text)
    else:
        table.notice(text)
    return unit


def _sparse_runs(table: Table, rows: Rows, n: int, clock: Clock) -> tuple[float, list[Array]]:
    sampling = output_sampling(table, rows, n)
    unit = _unit(table, rows, sampling, clock)
    period = clock.dt or sampling.seconds(unit)
    runs = held_runs(table, rows, n, period / unit)
    split = f", in {len(runs):,} runs" if len(runs) > 1 else ""
    table.notice(f"each value was taken to hold until the next, and the log was sampled every {period:g} s{split}.")
    return period, runs


def _off_the_grid(
    table: Table, data: Trajectories, stamps: list[Array], period: float, sampling: Sampling, given: bool
) -> Trajectories:
    """Runs whose `stamps`, in seconds, are uneven or not `period` apart. Their mean spacing is `data.dt`."""
    found, steps = data.dt, np.concatenate([np.diff(part) for part in stamps])
    spread = f"{found:g} s" if sampling.even else f"{steps.min():.4g} to {steps.max():.4g} s"
    # No clock errs by so much for so long: the rows really are at another rate.
    drifts = np.abs(uniform_filter1d(steps, 50) / found - 1).max() > 0.3
    other_rate = drifts or max(period / found, found / period) > 1 + JITTER
    uneven = not sampling.even and not sampling.coarse and np.abs(steps / found - 1).max() > JITTER
    if other_rate or uneven:
        # Interpolation would spread a spike over several rows.
        smooth, spikes = without_spikes(data)
        if other_rate or follows_stamps(smooth.episodes, stamps, found):
            usual = float(np.median(steps))
            if not given and usual > 0 and np.mean(np.abs(steps / usual - 1) < JITTER) > 0.5:
                period = roundest(usual, 0.995 * usual, 1.005 * usual)
            if steps.sum() > _MOST_NEW_ROWS * period * len(steps):
                raise table.error(0, f"the time stamps are {spread} apart, too uneven to resample every {period:g} s.")
            for notice in (*spikes, f"the time stamps are {spread} apart; resampled the log every {period:g} s."):
                table.notice(notice)
            even = (resample(run, part, period) for run, part in zip(smooth.episodes, stamps, strict=True))
            return replace(data, episodes=tuple(even), dt=period)
    table.notice(f"the time stamps are {spread} apart; took the rows as evenly spaced, {period:g} s apart.")
    return replace(data, dt=period)


def even_runs(table: Table, rows: Rows, states: tuple[str, ...], inputs: tuple[str, ...], clock: Clock) -> Trajectories:
    """The rows hold their time, `states` and `inputs`, and maybe then a mark on the initial history."""
    n, m, dt = len(states), len(inputs), clock.dt

    def trajectories(period: float, runs: list[Array]) -> Trajectories:
        episodes = (Episode(run[:, :n], run[:, n : n + m], int(np.count_nonzero(run[:, n + m :]))) for run in runs)
        return Trajectories(tuple(episodes), period, states, inputs)

    rows = _split_where_time_runs_back(table, rows, dt)
    if not np.isfinite(rows.values).all():
        return trajectories(*_sparse_runs(table, rows, n, clock))
    if not np.diff(rows.values[:, 0])[rows.joined].any():
        if dt is None:
            raise table.error(rows.lines[1], "the time stamp repeats in every row. Give the period with --dt.")
        table.notice(f"the time stamps stand still; took the rows as {dt:g} s apart.")
        return trajectories(dt, np.split(rows.values[:, 1:], np.flatnonzero(~rows.joined) + 1))
    rows = _with_clock_started(table, _without_repeats(table, rows, n, m))
    sampling = find_sampling(rows.values[:, 0], rows.joined)
    if sampling.gaps.any():
        table.notice(f"split the log at a gap in time before {some_rows(rows.lines[1:][sampling.gaps])}.")
    if sampling.coarse:
        table.notice("the time stamps are coarser than the sampling, so a missing row may go unnoticed.")

    unit = _unit(table, rows, sampling, clock)
    found = sampling.seconds(unit)
    period = dt or found
    mismatch = max(period / found, found / period)
    if (sampling.even and mismatch > _CONTRADICTION) or found > 10 * period:
        raise table.error(
            rows.lines[1],
            f"the time stamps are {found:g} apart, but dt is given as {dt:g} s. Correct or omit --dt, or say what the "
            "stamps count with --time-unit.",
        )
    cuts = np.flatnonzero(~rows.joined | sampling.gaps) + 1
    runs = np.split(rows.values[:, 1:], cuts)
    stamps = np.split((rows.values[:, 0] - rows.values[0, 0]) * unit, cuts)
    if sampling.even and mismatch < 1.002:
        data = trajectories(period, runs)
    else:
        data = _off_the_grid(table, trajectories(found, runs), stamps, period, sampling, given=dt is not None)
    return replace(data, first_rows=tuple(round(part[0] / data.dt) for part in stamps))
