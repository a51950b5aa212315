"""LabVIEW's measurement files, whose segments each have a header that gives their start and their period."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from .cells import StoredNumber
from .table import Row, Table

_SEGMENT_START, _HEADING = "Channels", "X_Value"


def _rows_after(table: Table, skipped: int) -> Iterator[Row]:
    """Yield the rows of data alone, with the time filled in where the file leaves it out."""
    timing, count, is_data = {"X0": 0.0, "Delta_X": 0.0}, 0, False
    for line, cells in table.rows_after(0):
        key, value, *_ = *cells, "", ""
        if key in timing:
            try:
                timing[key], count = float(value.replace(",", ".")), 0
            except ValueError:
                raise table.error(line, f"{key} must be a number, got {value[:80]!r}.") from None
        elif key in (_SEGMENT_START, _HEADING):
            is_data = key == _HEADING
        elif is_data and "".join(cells).strip():
            time = StoredNumber(timing["X0"] + count * timing["Delta_X"])
            count += 1
            if line > skipped:
                yield line, [key or time, *cells[1:]]


def labview_table(table: Table) -> Table:
    """Return the table that was found in such a file, without the headers between its segments."""
    return replace(table, rows_after=partial(_rows_after, table)) if table.header[:1] == [_HEADING] else table
