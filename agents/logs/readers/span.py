"""Choosing a span of time from a log."""

from dataclasses import replace

import numpy as np

from .cells import parse_number
from .rows import Contents
from .table import Table

Moment = float | str | None


def _place(table: Table, contents: Contents, moment: float | str, first: float, unit: float) -> float:
    """Return a moment on the log's own clock."""
    number = parse_number(moment, ".") if isinstance(moment, str) else float(moment)
    if number is not None and np.isfinite(number):
        return number / unit if contents.stamps is None else first + number / (contents.stamp_unit or 1.0)
    if contents.stamps is None or (place := contents.stamps.place(str(moment), first)) is None:
        form = "a number" if contents.stamps is None else "a stamp like the log's, or the seconds since its first row"
        raise table.error(0, f"cannot read {moment!r:.80} as a time. Give {form}.")
    return place


def within(table: Table, contents: Contents, start: Moment, end: Moment, unit: float) -> Contents:
    """Return the rows from `start` to `end`. A number is divided by `unit`, where the times only count the rows."""
    times = contents.rows.values[:, 0]
    if (start is None and end is None) or not np.isfinite(times).any():
        return contents
    first, last = times[np.isfinite(times)].min(), times[np.isfinite(times)].max()
    low = first if start is None else _place(table, contents, start, first, unit)
    high = last if end is None else _place(table, contents, end, first, unit)
    outside = ~((times >= low) & (times <= high))
    if np.count_nonzero(~outside) < 2:
        ends = (
            (first * unit, last * unit) if contents.stamps is None else (0, (last - first) * (contents.stamp_unit or 1))
        )
        raise table.error(0, f"the chosen span holds no two rows. The log runs from {ends[0]:.12g} to {ends[1]:.12g}.")
    return replace(contents, rows=contents.rows.without(outside, split=True), flagged=contents.flagged[~outside])
