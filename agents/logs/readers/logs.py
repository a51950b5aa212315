"""Trajectories from the logs that loggers, spreadsheets and MATLAB write."""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from agents.common.data.trajectories import Trajectories
from agents.common.io.files import PathLike
from agents.common.io.tables import write_csv
from tddp_gym import validation
from tddp_gym.errors import InvalidInputError

from .clock import find_clock, given_unit, heading_unit
from .formats import open_table
from .frames import collected, frame_table, is_frame
from .rows import Contents, read_rows
from .span import within
from .table import Table
from .timing import Clock, even_runs
from .usable import usable_rows

_LEAD_IN = "lead_in"
Column = str | int


def _names(columns: Column | Sequence[Column] | None) -> list[str]:
    if columns is None:
        return []
    return [str(columns)] if isinstance(columns, str | int | np.integer) else list(map(str, columns))


def _opened(source: Any, names: list[str], sheet: str | None) -> AbstractContextManager[Table]:
    if isinstance(source, str | os.PathLike):
        return open_table(Path(source), names, sheet)
    if is_frame(source := collected(source)):
        return nullcontext(frame_table(source, names))
    raise InvalidInputError(f"A log is the path of a file, or a data frame; got {type(source).__name__}.")


def _stated_unit(table: Table, clock: int, contents: Contents) -> float | None:
    """The seconds in one unit of the clock, if the log says so."""
    unit = contents.stamp_unit or heading_unit(table.header[clock], contents.units[0])
    ours = table.header[:2] == ["episode", "time"] and table.has(_LEAD_IN)
    return 1.0 if unit is None and ours else unit


def read_log(
    path: Any,
    states: Column | Sequence[Column],
    inputs: Column | Sequence[Column],
    *,
    time: Column | None = None,
    episode: Column | None = None,
    dt: float | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    time_unit: str | None = None,
    fault_codes: Sequence[float] | None = None,
    setpoints: Column | Sequence[Column] | None = None,
    disturbances: Column | Sequence[Column] | None = None,
    start: float | str | None = None,
    end: float | str | None = None,
) -> Trajectories:
    """Read columns of a text file, a JSON file, an Excel workbook, a MATLAB file or a data frame.

    Each row's input is held until the next row. Whatever is assumed, split, dropped or resampled is told in a warning.

    Args:
        path: the file, or the data frame.
        states: the measured columns, by name or by number from 1.
        inputs: the columns of the inputs.
        time: the clock, if it is not found by its name or its stamps.
        episode: the column that tells runs apart, if it is not named so.
        dt: the period in seconds, for a log without time stamps or with uneven ones.
        decimal: "." or ",", if the numbers leave the mark open.
        sheet: a workbook's sheet; by default the first that has the columns.
        time_unit: what the stamps count, if the log does not say: "ns", "us", "ms", "s", "min", "h" or "d".
        fault_codes: the numbers that stand for a failed reading. By default they are found.
        setpoints: the set point of each measured column, for a loop that ran in automatic.
        disturbances: the columns of measured disturbances.
        start, end: the span to read, as the time column writes it. With dates, a number counts seconds from the first
            row, and a time of day alone is the next such time.

    Returns:
        The unbroken runs of the log.

    Example:
        >>> log = read_log({"time (min)": [0, 1, 2], "T": [20.0, 20.5, 21.5], "Q": [0, 50, 50]}, "T", "Q")
        >>> log.dt
        60.0
    """
    states, inputs, times, labels = _names(states), _names(inputs), _names(time), _names(episode)
    if not states or not inputs:
        raise InvalidInputError("Name at least one column of states and one of inputs, each once.")
    if decimal not in (None, ".", ","):
        raise InvalidInputError(f"`decimal` must be '.' or ',', got {decimal!r}.")
    dt = None if dt is None else validation.number("dt", dt, positive=True)
    unit = given_unit(time_unit)
    codes = None if fault_codes is None else validation.finite_array("fault_codes", fault_codes).ravel().tolist()
    kinds = states, inputs, _names(disturbances), _names(setpoints)
    chosen = [name for kind in kinds for name in kind]
    with _opened(path, [*chosen, *filter(None, times + labels)], sheet) as table:
        signals = [column for name in chosen for column in table.columns(name)]
        if len(set(signals)) < len(signals):
            raise table.error(0, "a column is chosen twice. Name the columns of states and of inputs each once.")
        clock = table.column(times[0]) if any(times) else find_clock(table, signals)
        if dt is not None and clock is not None and not any(table.sample(clock)):
            clock = None
        if clock is None and (dt is None or table.long):
            raise table.error(
                table.header_line, "no column is named time. Choose it with --time, or give the period with --dt."
            )
        marks = table.columns(_LEAD_IN)[:1]
        contents = read_rows(
            table, clock, signals + marks, table.column(labels[0] if any(labels) else "episode"), decimal
        )

    contents = within(table, contents, start, end, dt if clock is None and dt else 1.0)
    measured, *held = (tuple(label for name in kind for label in table.labels(name)) for kind in kinds)
    if held[2] and len(held[2]) != len(measured):
        raise InvalidInputError(f"Name one column of `setpoints` for each of the {len(measured)} measured column(s).")
    # Set points and disturbances are read as further inputs.
    all_held = sum(held, ())
    rows = usable_rows(table, contents, [*measured, *all_held, *map(table.label, marks)], len(measured), codes)
    if clock is None:
        unit = dt
    elif contents.stamp_unit or unit is None:
        unit = _stated_unit(table, clock, contents)
    known = Clock(unit, dt, two_fields=contents.stamps is not None, unknown_unit=bool(contents.units[0]))
    data = even_runs(table, rows, measured, all_held, known)
    source = Path(path).name if isinstance(path, str | os.PathLike) else ""
    data = replace(data, units=tuple(contents.units[1 : 1 + len(signals)]), source=source)
    return data.last_inputs_as("setpoints", held[2]).last_inputs_as("disturbances", held[1])


def write_log(path: PathLike, data: Trajectories) -> None:
    """A CSV file that `read_log` reads back exactly, with time in seconds. `lead_in` marks the initial history."""
    rows = (
        [number, f"{row * data.dt:.12g}", *x, *u, int(row < run.lead_in)]
        for number, run in enumerate(data.episodes)
        for row, (x, u) in enumerate(zip(run.states.tolist(), run.inputs.tolist(), strict=True))
    )
    write_csv(path, ["episode", "time", *data.signal_names, _LEAD_IN], rows)
