"""The numbers in the chosen columns of a table."""

import itertools
import math
import re
from array import array
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tddp_gym.validation import Array

from .cells import (
    EMPTY,
    Formula,
    decimal_marks,
    is_comment,
    is_empty,
    parse_number,
    parse_reading,
    tidy,
    without_unit,
    written_unit,
)
from .clock import find_dates, holds_stamps, named_unit
from .quality import quality_flags
from .stamps import Stamps, is_date
from .table import Table, name_and_unit, plain, some_rows

TOO_SHORT = "the log is too short: no two complete rows follow each other."
_SAMPLE_ROWS, _MOST_ROWS_BELOW_HEADER, _MOST_SUMMARIES = 5_000, 100, 6
_Parser = Callable[[str], float | None]
_LIKE_A_UNIT = re.compile(r"[\[(].*[\])]|.{0,5}[%°/℃].{0,5}|[munk]?[ACFKNVWmg]|deg ?[CF]?|m?bar|[kM]?Pa|psi|rpm|Hz|pH")
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|summe|gesamt|average|avg|mean|mittelwert|min|max|count)\w{0,4}:?")


@dataclass(frozen=True, eq=False)
class Rows:
    """A row of `values` has its time, then the states, then whatever is held. It may hold `EMPTY` and `FAULT`.

    `joined[k]` says that nothing but time stands between rows k and k + 1.
    """

    values: Array
    lines: np.ndarray
    joined: np.ndarray

    def without(self, dropped: np.ndarray, split: bool) -> "Rows":
        """The other rows. With `split`, those on either side of a dropped one are no longer joined."""
        runs = np.append(0, np.cumsum(~self.joined))
        if split:
            runs = runs + np.cumsum(dropped)
        return Rows(self.values[~dropped], self.lines[~dropped], np.diff(runs[~dropped]) == 0)

    def reversed(self) -> "Rows":
        return Rows(self.values[::-1], self.lines[::-1], self.joined[::-1])


@dataclass(frozen=True, eq=False)
class Contents:
    """`flagged` marks the rows that the log itself calls bad. `units` has one for each column, the clock's first.

    Where the clock holds `stamps`, `stamp_unit` is `Times.unit`. Without a clock, the times count the rows.
    """

    rows: Rows
    flagged: np.ndarray
    units: list[str]
    stamps: Stamps | None = None
    stamp_unit: float | None = None


def _parsers(table: Table, columns: Sequence[int], decimal: str | None) -> tuple[list[_Parser], list[str]]:
    """How to read each column, and any unit in its cells. The first rows decide; a later cell that disagrees fails."""
    rows = list(itertools.islice(table.rows(), _SAMPLE_ROWS))
    samples, units = [], []
    for column in columns:
        sample = {line: cells[column] for line, cells in rows if column < len(cells)}
        if formulas := [line for line, cell in sample.items() if isinstance(cell, Formula)][:-_MOST_SUMMARIES]:
            raise table.error(
                formulas[0],
                f"column {table.label(column)!r} holds formulas without their values. "
                "Open the workbook in a spreadsheet program and save it again.",
            )
        units.append(written_unit(map(tidy, sample.values())))
        samples.append({line: without_unit(tidy(cell), units[-1]) for line, cell in sample.items()})
    proven = [decimal_marks(sample.values()) for sample in samples]
    everywhere = set().union(*proven) or ({"."} if table.delimiter == "," else set())
    parsers: list[_Parser] = []
    for sample, own, unit in zip(samples, proven, units, strict=True):
        marks = {decimal} if decimal else own or everywhere
        if len(marks) != 1:
            for line, cell in sample.items():
                readings = {parse_number(cell, mark) for mark in ".,"}
                if len(readings) > 1 and None not in readings:
                    raise table.error(line, f"{cell!r} is ambiguous. Say which mark is the decimal one with --decimal.")
        counts = {mark: sum(parse_number(cell, mark) is not None for cell in sample.values()) for mark in marks or "."}
        parsers.append(partial(parse_reading, decimal=max(sorted(counts), key=counts.__getitem__), unit=unit))
    return parsers, units


def _units_row(rows: list[list[str]]) -> list[str] | None:
    """Of the rows of words below the header, the one that holds the units."""

    def likeness(cells: list[str]) -> int:
        return sum(bool(_LIKE_A_UNIT.fullmatch(cell) or (len(cell) < 15 and named_unit(cell))) for cell in cells)

    best = max(reversed(rows), key=likeness, default=None)
    return best if best is not None and (likeness(best) or len(rows) == 1) else None


class _Reader:
    """Takes a table's rows one by one, and keeps those that hold data."""

    def __init__(
        self, table: Table, clock: int | None, signals: Sequence[int], episode: int | None, decimal: str | None
    ) -> None:
        self.table, self.episode, self.timed = table, episode, clock is not None
        self.columns = [*signals] if clock is None else [clock, *signals]
        self.names = [tidy(table.header[column]) for column in self.columns]
        self.stamps = Stamps() if clock is not None and holds_stamps(table.sample(clock)) else None
        self.dates = None if clock is None or self.stamps is None else find_dates(table, clock)
        self.parsers, self.cell_units = _parsers(table, signals if self.stamps else self.columns, decimal)
        if self.stamps:
            self.parsers, self.cell_units = [self._stamp, *self.parsers], ["", *self.cell_units]
        self.flags = quality_flags(table, signals)
        # Only a line of text can be cut short, or be split at a decimal comma.
        lengths = [len(cells) for cells in table.first_rows] or [0]
        self.shortest = min(int(np.median(lengths)), len(table.header)) if table.delimiter else 0
        early = [bool("".join(cells).strip()) for _, cells in itertools.islice(table.rows(), 200)]
        self.blank_rows_split = not self.timed and sum(early) > 0.6 * len(early)

        self.values, self.lines, self.joined, self.flagged = array("d"), array("q"), array("b"), array("b")
        self.label, self.unbroken = "", False
        self.last_rows: deque[list[str]] = deque(maxlen=_MOST_SUMMARIES + 1)
        self.below_header: list[list[str]] = []
        # The first row of words since the last one of data, and why it is none.
        self.words: tuple[int, str] | None = None
        self.untimed_readings = 0

    def _stamp(self, cell: str) -> float | None:
        assert self.stamps is not None
        number = self.stamps.add(cell)
        return EMPTY if number is None and is_empty(cell) else number

    def take(self, line: int, cells: list[str]) -> None:
        if not (text := tidy("".join(cells))) or is_comment(text):
            self.unbroken &= not self.blank_rows_split
            return
        wanted = [tidy(cells[column]) if column < len(cells) else "" for column in self.columns]
        repeats_header = wanted == self.names
        if self.dates is not None and self.dates < len(cells) and is_date(date := tidy(cells[self.dates])):
            wanted[0] = wanted[0] and f"{date} {wanted[0]}"
        row: list[Any] = [parse(cell) for parse, cell in zip(self.parsers, wanted, strict=True)]
        if (repeats_header or None in row) and list(map(plain, cells)) == list(map(plain, self.table.header)):
            self.unbroken = False
        elif None in row:
            self._take_words(line, wanted, row)
        else:
            self._take_numbers(line, cells, row)

    def _take_words(self, line: int, wanted: list[str], row: list[Any]) -> None:
        first = row.index(None)
        in_clock = self.timed and first == 0
        name, kind = self.table.label(self.columns[first]), "a time" if in_clock else "a finite number"
        cause = f"{wanted[first][:80]!r} in column {name!r} is not {kind}. Correct it or empty the cell."
        if not in_clock and any(value is not None and math.isfinite(value) for value in row):
            raise self.table.error(line, cause)
        self.words = self.words or (line, cause)
        # A few rows of numbers under words are totals. More are data whose time cannot be read.
        self.untimed_readings += in_clock and all(value is not None and math.isfinite(value) for value in row[1:])
        if self.untimed_readings > _MOST_SUMMARIES and self.lines:
            raise self.table.error(*self.words)
        if not self.lines:
            self.below_header.append(wanted)
        if len(self.below_header) > _MOST_ROWS_BELOW_HEADER:
            raise self.table.error(*self.words)

    def _take_numbers(self, line: int, cells: list[str], row: list[float]) -> None:
        width = len(self.table.header)
        if self.table.delimiter and "".join(cells[width:]).strip():
            raise self.table.error(
                line,
                f"there are {len(cells)} cells under a header of {width}. "
                "If the numbers have decimal commas, separate the cells with semicolons.",
            )
        if self.words and self.lines:
            if all(map(math.isfinite, row)):
                raise self.table.error(*self.words)
            return
        if not self.lines and not any(map(math.isfinite, row)):
            return
        if self.untimed_readings > _MOST_SUMMARIES and self.words:
            raise self.table.error(*self.words)
        if len(cells) < self.shortest:
            row = [EMPTY] * len(row)
        label = tidy(cells[self.episode]) if self.episode is not None and self.episode < len(cells) else ""
        self.values.extend(row)
        self.lines.append(line)
        self.joined.append(self.unbroken and label in ("", self.label))
        self.flagged.append(bool(self.flags) and any(is_bad(cells) for is_bad in self.flags))
        self.label, self.unbroken, self.words = label or self.label, True, None
        self.last_rows.append(cells)
        self.untimed_readings = 0

    def _summary_rows(self, signals: Array) -> int:
        """How many of the last rows sum up the others, by their label or by their values."""
        labels = [set(filter(_SUMMARY.fullmatch, map(plain, cells))) for cells in self.last_rows]
        labelled = len(list(itertools.takewhile(lambda found: found - labels[0], reversed(labels))))
        if labelled or len(signals) < 10:
            return labelled
        others = np.nan_to_num(signals[:-1], posinf=0).clip(-1e30, 1e30)
        stands_out = (np.abs(signals[-1]) > 2 * np.abs(others).max(0)).any()
        return int(stands_out and np.allclose(signals[-1], others.sum(0), rtol=1e-3, atol=0))

    def _units(self) -> list[str]:
        below = _units_row(self.below_header) or [""] * len(self.columns)
        headings = (name_and_unit(self.table.header[column])[1] for column in self.columns)
        sources = zip(headings, self.cell_units, below, strict=True)
        return [heading or written or under.strip("[]() ") for heading, written, under in sources]

    def contents(self) -> Contents:
        table = self.table
        if len(self.lines) < 2:
            raise table.error(*self.words or (table.header_line + 1, TOO_SHORT))
        if self.words:
            table.notice(f"ignored the text from row {self.words[0]} on, below the data.")
        values, units = np.frombuffer(self.values).reshape(len(self.lines), -1), self._units()
        if not self.timed:
            values, units = np.column_stack([np.arange(len(values)), values]), ["", *units]
        end = len(values) - self._summary_rows(values[:, 1:])
        if end < len(values):
            table.notice(f"left out {some_rows(self.lines[end:])}, with totals or other figures of the rows above.")
        rows = Rows(values[:end], np.array(self.lines[:end]), np.array(self.joined[1:end], bool))
        flagged, timed = np.array(self.flagged[:end], bool), np.isfinite(rows.values[:, 0])
        if self.stamps is None or not timed.any():
            return Contents(rows, flagged, units)
        times = self.stamps.times(rows.values[timed, 0], table.notice)
        rows.values[timed, 0] = times.values
        return Contents(rows, flagged, units, stamps=self.stamps, stamp_unit=times.unit)


def read_rows(
    table: Table, clock: int | None, signals: Sequence[int], episode: int | None, decimal: str | None
) -> Contents:
    reader = _Reader(table, clock, signals, episode, decimal)
    for line, cells in table.rows():
        reader.take(line, cells)
    return reader.contents()
