"""Trajectories from the text logs that loggers and spreadsheets write."""

import itertools
import math
import warnings
from array import array
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from tddp_gym import TddpWarning, validation
from tddp_gym.errors import InvalidInputError
from tddp_gym.validation import Array

from ..io.files import PathLike
from ..io.tables import write_csv
from .cells import Clock, decimal_marks, is_comment, is_missing, parse_number, tidy
from .sampling import IrregularSamplingError, find_sampling
from .text_table import TextTable, name_and_unit, open_table, plain
from .trajectories import Episode, Trajectories

_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "usec", "microseconds"), 1e-6),
    **dict.fromkeys(("min", "minutes"), 60.0),
    **dict.fromkeys(("h", "hours"), 3600.0),
    "ns": 1e-9,
}
_TIME_NAMES = ("time", "timestamp", "time stamp", "datetime", "date time", "date/time", "t", "seconds", "zeit")
_LEAD_IN = "lead_in"
_SAMPLE_ROWS = 5_000
_Parser = Callable[[str], float | None]


@dataclass(frozen=True, eq=False)
class _Rows:
    """The complete rows. `joined[k]` says that nothing but time stands between rows k and k + 1."""

    values: Array
    lines: np.ndarray
    joined: np.ndarray
    units: list[str]
    incomplete: list[int]


def _time_column(table: TextTable, taken: list[int]) -> int | None:
    names = (*_TIME_NAMES, *(f"{name} {unit}" for name in ("time", "timestamp", "t") for unit in _SECONDS))
    return next((column for name in names if (column := table.column(name)) not in (None, *taken)), None)


def _parsers(table: TextTable, columns: list[int], decimal: str | None) -> list[_Parser]:
    """How to read each column, decided on the first rows; a later cell that disagrees is an error."""
    rows = [(line, cells) for line, cells in itertools.islice(table.rows(), _SAMPLE_ROWS) if len(cells) > max(columns)]
    samples = [[tidy(cells[column]) for _, cells in rows] for column in columns]
    proven = [decimal_marks(sample) for sample in samples]
    everywhere = set().union(*proven) or ({"."} if table.delimiter == "," else set())
    parsers: list[_Parser] = []
    for sample, own in zip(samples, proven, strict=True):
        marks = {decimal} if decimal else own or everywhere
        if sum(map(Clock.reads, sample)) > len(sample) / 2:
            parsers.append(Clock())
            continue
        if len(marks) != 1:
            for (line, _), cell in zip(rows, sample, strict=True):
                readings = {parse_number(cell, mark) for mark in ".,"}
                if len(readings) > 1 and None not in readings:
                    raise table.error(line, f"{cell!r} is ambiguous. Say which mark is the decimal one with --decimal.")
        mark = max(marks or ".", key=lambda mark: sum(parse_number(cell, mark) is not None for cell in sample))
        parsers.append(partial(parse_number, decimal=mark))
    return parsers


def _read_rows(table: TextTable, columns: list[int], episode: int | None, timed: bool, decimal: str | None) -> _Rows:
    parsers, width, header = _parsers(table, columns, decimal), len(table.header), list(map(plain, table.header))
    lengths = [len(cells) for _, cells in itertools.islice(table.rows(), 200) if "".join(cells).strip()]
    shortest = max(min(int(np.median(lengths)), width), max(*columns, episode or 0) + 1)
    blank_rows_split = not timed and len(lengths) > 0.6 * sum(1 for _ in itertools.islice(table.rows(), 200))
    units = [name_and_unit(table.header[column])[1] for column in columns]
    values, lines, joined, incomplete = array("d"), array("q"), array("b"), []
    label, unbroken, footer = None, False, None
    emptiest: Counter[int] = Counter()
    for line, cells in table.rows():
        if not (text := tidy("".join(cells))) or is_comment(text):
            unbroken &= not blank_rows_split
            continue
        if "".join(cells[width:]).strip():
            raise table.error(
                line,
                f"there are {len(cells)} cells under a header of {width}. "
                "If the numbers have decimal commas, separate the cells with semicolons.",
            )
        wanted = [tidy(cells[column]) if column < len(cells) else "" for column in columns]
        row = [parse(cell) for parse, cell in zip(parsers, wanted, strict=True)]
        words = [index for index, value in enumerate(row) if value is None and not is_missing(wanted[index])]
        if words and not lines and len(words) + sum(map(is_missing, wanted)) == len(row):
            units = [unit or cell.strip("[]() ") for unit, cell in zip(units, wanted, strict=True)]
        elif list(map(plain, cells)) == header:
            unbroken = False
        elif words:
            name = table.header[columns[words[0]]].strip()
            cause = f"{wanted[words[0]]!r} in column {name!r} is not a finite number. Correct it or empty the cell."
            footer = footer or (line, cause)
            if not ((timed and words[0] == 0) or all(value is None for value in row)):
                raise table.error(line, cause)
        elif None in row or len(cells) < shortest:
            incomplete.append(line)
            emptiest.update(column for column, value in zip(columns, row, strict=True) if value is None)
            unbroken = False
        elif footer:
            raise table.error(*footer)
        else:
            current = label if episode is None else tidy(cells[episode]) or label
            values.extend(row)  # type: ignore[arg-type]
            lines.append(line)
            joined.append(unbroken and current == label)
            label, unbroken = current, True
    if footer and lines:
        _notice(table, f"ignored the text from row {footer[0]} on, below the data.")
    if emptiest and not any(joined):
        name = table.header[emptiest.most_common(1)[0][0]].strip()
        raise table.error(incomplete[0], f"column {name!r} is empty so often that no two complete rows are left.")
    if not any(joined):
        raise table.error(
            *footer or (table.header_line + 1, "the log is too short: no two complete rows follow each other.")
        )
    shaped = np.frombuffer(values).reshape(len(lines), -1)
    return _Rows(shaped, np.frombuffer(lines, np.int64), np.frombuffer(joined, bool)[1:], units, incomplete)


def _notice(table: TextTable, text: str) -> None:
    warnings.warn(f"{table.path}: {text}", TddpWarning, stacklevel=4)


def _some_rows(lines: Sequence[int]) -> str:
    return f"row{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:5]))}" + f" and {len(lines) - 5} more" * (
        len(lines) > 5
    )


def _timing(table: TextTable, rows: _Rows, column: int, dt: float | None) -> tuple[float, np.ndarray]:
    """The period in seconds, and which neighbouring rows are one period apart."""
    try:
        sampling = find_sampling(rows.values[:, 0], rows.joined)
    except IrregularSamplingError as error:
        raise table.error(rows.lines[error.index], str(error)) from None
    if sampling.gaps.any():
        _notice(table, f"split the log at a gap in time before {_some_rows(rows.lines[1:][sampling.gaps].tolist())}.")
    if sampling.coarse:
        _notice(table, "the time stamps are coarser than the sampling, so a missing row may go unnoticed.")
    unit = plain(rows.units[0]) or plain(table.header[column]).rpartition(" ")[2]
    period = float(f"{sampling.period * _SECONDS.get(unit, 1.0):.15g}")
    units = [1.0] if unit in _SECONDS else [*_SECONDS.values(), 86_400.0, dt or 1.0]
    if dt is not None and not any(math.isclose(period * size, dt, rel_tol=2e-3) for size in units):
        raise table.error(rows.lines[1], f"the time stamps are {period:g} apart, but dt is given as {dt:g} s.")
    return dt or period, rows.joined & ~sampling.gaps


def read_log(
    path: PathLike,
    states: Sequence[str],
    inputs: Sequence[str],
    *,
    time: str | None = None,
    episode: str | None = None,
    dt: float | None = None,
    decimal: str | None = None,
) -> Trajectories:
    """Read the named columns of a delimited text file. Each row's input is held until the next row.

    Columns named like "time" and "episode" are found by themselves. `dt` serves a log without time stamps or
    with stamps in an unnamed unit, and `decimal` ("." or ",") one whose numbers leave the mark open.
    Gaps and empty cells split the log, with a warning.
    """
    states, inputs = ([names] if isinstance(names, str) else list(names) for names in (states, inputs))
    if not states or not inputs or len({*states, *inputs}) < len(states) + len(inputs):
        raise InvalidInputError("Name at least one column of states and one of inputs, each once.")
    if decimal not in (None, ".", ","):
        raise InvalidInputError(f"decimal must be '.' or ',', got {decimal!r}.")
    dt = None if dt is None else validation.number("dt", dt, positive=True)
    table = open_table(Path(path), [*states, *inputs, *filter(None, (time, episode))])
    signals = [column for name in (*states, *inputs) if (column := table.column(name)) is not None]
    clock, flags = table.column(time) if time else _time_column(table, signals), table.column(_LEAD_IN)
    if clock is None and dt is None:
        raise table.error(
            table.header_line, "no column is named time. Name it with --time, or give the period with --dt."
        )
    columns = [column for column in (clock, *signals, flags) if column is not None]
    rows = _read_rows(table, columns, table.column(episode or "episode"), clock is not None, decimal)
    if rows.incomplete:
        _notice(table, f"split the log at empty cells in {_some_rows(rows.incomplete)}.")
    period, joined = (dt or 0.0, rows.joined) if clock is None else _timing(table, rows, clock, dt)

    first, n = int(clock is not None), len(states)
    episodes = tuple(
        Episode(run[:, :n], run[:, n : len(signals)], int(np.count_nonzero(run[:, len(signals) :])))
        for run in np.split(rows.values[:, first:], np.flatnonzero(~joined) + 1)
    )
    units = tuple(rows.units[first : first + len(signals)])
    return Trajectories(episodes, period, tuple(states), tuple(inputs), units=units)


def write_log(path: PathLike, data: Trajectories) -> None:
    """A CSV file that `read_log` reads back exactly. `lead_in` marks the rows of each initial history."""
    rows = (
        [number, f"{row * data.dt:.12g}", *x, *u, int(row < run.lead_in)]
        for number, run in enumerate(data.episodes)
        for row, (x, u) in enumerate(zip(run.states.tolist(), run.inputs.tolist(), strict=True))
    )
    write_csv(path, ["episode", "time", *data.signal_names, _LEAD_IN], rows)
