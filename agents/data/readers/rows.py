"""The numbers in the chosen columns of a table."""

import itertools
from array import array
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from tddp_gym.validation import Array

from .cells import Clock, decimal_marks, is_comment, is_missing, parse_number, tidy
from .table import Table, name_and_unit, plain

_SAMPLE_ROWS = 5_000
_Parser = Callable[[str], float | None]


@dataclass(frozen=True, eq=False)
class Rows:
    """The complete rows. `joined[k]` says that nothing but time stands between rows k and k + 1."""

    values: Array
    lines: np.ndarray
    joined: np.ndarray
    units: list[str]


def _parsers(table: Table, columns: list[int], decimal: str | None) -> list[_Parser]:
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


def read_rows(table: Table, columns: list[int], episode: int | None, timed: bool, decimal: str | None) -> Rows:
    parsers, width, header = _parsers(table, columns, decimal), len(table.header), list(map(plain, table.header))
    lengths = [len(cells) for _, cells in itertools.islice(table.rows(), 200) if "".join(cells).strip()]
    # Only a line of text can be cut short, or be split at a decimal comma.
    usual = min(int(np.median(lengths)), width) if table.delimiter else 0
    shortest = max(usual, max(*columns, episode or 0) + 1)
    blank_rows_split = not timed and len(lengths) > 0.6 * sum(1 for _ in itertools.islice(table.rows(), 200))
    units = [name_and_unit(table.header[column])[1] for column in columns]
    names = [tidy(table.header[column]) for column in columns]
    values, lines, joined, incomplete = array("d"), array("q"), array("b"), []
    label, unbroken, footer = None, False, None
    emptiest: Counter[int] = Counter()
    for line, cells in table.rows():
        if not (text := tidy("".join(cells))) or is_comment(text):
            unbroken &= not blank_rows_split
            continue
        if table.delimiter and "".join(cells[width:]).strip():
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
        elif (words or wanted == names) and list(map(plain, cells)) == header:
            unbroken = False
        elif words:
            name = table.label(columns[words[0]])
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
        table.notice(f"ignored the text from row {footer[0]} on, below the data.")
    if emptiest and not any(joined):
        name = table.label(emptiest.most_common(1)[0][0])
        raise table.error(incomplete[0], f"column {name!r} is empty so often that no two complete rows are left.")
    if not any(joined):
        raise table.error(
            *footer or (table.header_line + 1, "the log is too short: no two complete rows follow each other.")
        )
    shaped = np.frombuffer(values).reshape(len(lines), -1)
    if incomplete:
        table.notice(f"split the log at empty cells in {some_rows(incomplete)}.")
    return Rows(shaped, np.frombuffer(lines, np.int64), np.frombuffer(joined, bool)[1:], units)


def some_rows(lines: Sequence[int] | np.ndarray) -> str:
    more = f" and {len(lines) - 5:,} more" * (len(lines) > 5)
    return f"row{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:5]))}{more}"
