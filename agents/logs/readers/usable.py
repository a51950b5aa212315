"""Leaving out the rows that hold no readings, and putting the others in order, with a notice of each."""

from collections.abc import Sequence

import numpy as np

from .cells import FAULT
from .fault_codes import find_codes
from .rows import TOO_SHORT, Contents, Rows
from .table import Table, some_rows

# A column is written on change, or more slowly than the others, if this share of its values has a blank after it.
_SPARSE = 0.25


def _mark_faults(table: Table, contents: Contents, names: Sequence[str], n: int, codes: Sequence[float] | None) -> None:
    """Put `FAULT` in place of every reading that is none. The first `n` of the signals `names` are measured."""
    rows = contents.rows
    runs = np.append(0, np.cumsum(~rows.joined))
    for index, name in enumerate(names):
        signal = rows.values[:, 1 + index]
        if (worded := signal == FAULT).any():
            table.notice(f"left out {some_rows(rows.lines[worded])}, where {name!r} reports a fault.")
        read = np.isfinite(signal) & ~contents.flagged
        suspects = find_codes(signal[read], np.diff(runs[read]) == 0, index < n) if codes is None else codes
        for code in suspects:
            if (coded := read & (signal == code)).any():
                hint = " If it is a reading, give --fault-codes none." if codes is None else ""
                table.notice(
                    f"left out {some_rows(rows.lines[coded])}, where {name!r} has the fault code {code:g}.{hint}"
                )
                signal[coded] = FAULT
        signal[contents.flagged & ~np.isnan(signal)] = FAULT
    if contents.flagged.all():
        raise table.error(rows.lines[0], "the log flags every row as bad.")
    if contents.flagged.any():
        table.notice(f"left out {some_rows(rows.lines[contents.flagged])}, which the log flags as bad.")


def _in_order(table: Table, rows: Rows) -> Rows:
    if table.long:
        order = np.argsort(rows.values[:, 0], kind="stable")
        return Rows(rows.values[order], rows.lines[order], np.ones_like(rows.joined))
    steps = np.diff(rows.values[:, 0])[rows.joined]
    if np.sum(steps < 0) > 10 * np.sum(steps > 0):
        table.notice("the newest row comes first, so the log was read from its end.")
        return rows.reversed()
    return rows


def _is_sparse(rows: Rows) -> bool:
    written = ~np.isnan(rows.values[:, 1:])
    before_blank = (written[:-1] & ~written[1:]).sum(0)
    return bool(written.any(0).all() and ((before_blank > _SPARSE * written.sum(0)) & (written.mean(0) < 0.8)).any())


def usable_rows(table: Table, contents: Contents, names: Sequence[str], n: int, codes: Sequence[float] | None) -> Rows:
    """The rows in the order of time. They are complete, unless the log writes a value only now and then.

    `names` are those of the signals, of which the first `n` are measured. `codes` are the fault codes, if known.
    """
    _mark_faults(table, contents, names, n, codes)
    rows = contents.rows
    untimed = ~(np.abs(rows.values[:, 0]) < 1e30)
    blank = np.isnan(rows.values).any(1) | untimed
    if (table.long or _is_sparse(rows)) and np.sum(~untimed) > 1:
        if untimed.any():
            table.notice(f"left out {some_rows(rows.lines[untimed])}, without a time.")
        return _in_order(table, rows.without(untimed, split=False))
    complete = rows.without(blank | (rows.values == FAULT).any(1), split=True)
    if not complete.joined.any():
        counts = (~np.isfinite(rows.values)).sum(0)
        if not counts.any():
            raise table.error(table.header_line + 1, TOO_SHORT)
        emptiest = int(np.argmax(counts))
        line = rows.lines[np.argmin(np.isfinite(rows.values[:, emptiest]))]
        column = f"column {names[emptiest - 1]!r}" if emptiest else "the time"
        raise table.error(line, f"{column} is empty or faulty so often that no two complete rows are left.")
    if blank.any():
        table.notice(f"split the log at empty cells in {some_rows(rows.lines[blank])}.")
    return _in_order(table, complete)
