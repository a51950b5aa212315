"""Trajectories from the logs that loggers, spreadsheets and MATLAB write."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tddp_gym import validation
from tddp_gym.errors import InvalidInputError

from ...io.files import PathLike
from ...io.tables import write_csv
from ..trajectories import Episode, Trajectories
from .formats import open_table
from .rows import read_rows
from .table import Table, plain
from .timing import SECONDS, even_runs

_TIME_NAMES = ("time", "timestamp", "time stamp", "datetime", "date time", "date/time", "t", "seconds", "zeit", "tout")
_LEAD_IN = "lead_in"
Column = str | int


def _time_column(table: Table, taken: list[int]) -> int | None:
    names = (*_TIME_NAMES, *(f"{name} {unit}" for name in ("time", "timestamp", "t") for unit in SECONDS))
    # In a MATLAB file, T may well be a matrix of temperatures.
    single = (name for name in names if len(table.columns(name)) == 1)
    return next((column for name in single if (column := table.column(name)) not in taken), None)


def _names(columns: Column | Sequence[Column] | None) -> list[str]:
    if columns is None:
        return []
    return [str(columns)] if isinstance(columns, str | int | np.integer) else list(map(str, columns))


def read_log(
    path: PathLike,
    states: Column | Sequence[Column],
    inputs: Column | Sequence[Column],
    *,
    time: Column | None = None,
    episode: Column | None = None,
    dt: float | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Trajectories:
    """Read columns of a text file, an Excel workbook or a MATLAB file. Each row's input is held until the next row.

    A column is given by its name, or by its number counted from 1. Columns named like "time" and "episode" are
    found by themselves. `dt` serves a log without time stamps, with uneven ones or with ones in an unnamed unit,
    and `decimal` ("." or ",") one whose numbers leave the mark open. Whatever is split, dropped or resampled
    is told in a warning.
    """
    states, inputs, times, labels = _names(states), _names(inputs), _names(time), _names(episode)
    if not states or not inputs:
        raise InvalidInputError("Name at least one column of states and one of inputs, each once.")
    if decimal not in (None, ".", ","):
        raise InvalidInputError(f"decimal must be '.' or ',', got {decimal!r}.")
    dt = None if dt is None else validation.number("dt", dt, positive=True)
    with open_table(Path(path), [*states, *inputs, *filter(None, times + labels)], sheet) as table:
        signals = [column for name in (*states, *inputs) for column in table.columns(name)]
        if len(set(signals)) < len(signals):
            raise table.error(0, "a column is chosen twice. Name the columns of states and of inputs each once.")
        clock = table.column(times[0]) if any(times) else _time_column(table, signals)
        if clock is None and dt is None:
            raise table.error(
                table.header_line, "no column is named time. Choose it with --time, or give the period with --dt."
            )
        columns = [column for column in (clock, *signals, table.column(_LEAD_IN)) if column is not None]
        runs_column = table.column(labels[0] if any(labels) else "episode")
        rows = read_rows(table, columns, runs_column, clock is not None, decimal)

    state_names, input_names = ([label for name in part for label in table.labels(name)] for part in (states, inputs))
    first, n, width = int(clock is not None), len(state_names), len(signals)
    if clock is None:
        period, runs = dt or 0.0, np.split(rows.values, np.flatnonzero(~rows.joined) + 1)
    else:
        unit = plain(rows.units[0]) or plain(table.header[clock]).rpartition(" ")[2]
        period, runs = even_runs(table, rows, state_names, len(input_names), SECONDS.get(unit), dt)
    episodes = tuple(Episode(run[:, :n], run[:, n:width], int(np.count_nonzero(run[:, width:]))) for run in runs)
    units = tuple(rows.units[first : first + width])
    return Trajectories(episodes, period, tuple(state_names), tuple(input_names), units=units)


def write_log(path: PathLike, data: Trajectories) -> None:
    """A CSV file that `read_log` reads back exactly. `lead_in` marks the rows of each initial history."""
    rows = (
        [number, f"{row * data.dt:.12g}", *x, *u, int(row < run.lead_in)]
        for number, run in enumerate(data.episodes)
        for row, (x, u) in enumerate(zip(run.states.tolist(), run.inputs.tolist(), strict=True))
    )
    write_csv(path, ["episode", "time", *data.signal_names, _LEAD_IN], rows)
