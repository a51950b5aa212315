"""Rows of cells under a header, whatever file they come from, and finding columns by name or number."""

import itertools
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from tddp_gym import TddpWarning
from tddp_gym.errors import InvalidInputError

from .cells import is_missing, is_value, tidy

Row = tuple[int, list[str]]
HEAD_ROWS = 500
_UNIT = re.compile(r"(.*?)\s*(?:\[(.*)\]|\((.*)\))")


def plain(name: str) -> str:
    """A name without its case, spacing and decoration."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip("#%'\"\ufeff\u200b ")


def name_and_unit(cell: str) -> tuple[str, str]:
    match = _UNIT.fullmatch(cell.strip())
    return (plain(match[1]), (match[2] or match[3] or "").strip()) if match else (plain(cell), "")


def _matches(header: Sequence[str], name: str) -> list[int]:
    """The columns that `name` fits best: exactly, but for case, or but for a unit."""
    for spell, wanted in ((str.strip, name), (plain, plain(name)), (lambda c: name_and_unit(c)[0], plain(name))):
        if found := [index for index, cell in enumerate(header) if spell(cell) == wanted]:
            return found
    return []


def _is_column_number(name: str) -> bool:
    return re.fullmatch(r"[0-9]{1,9}", name) is not None


@dataclass(frozen=True)
class Table:
    """`rows_after(line)` gives the number and the cells of each later row. `place` names the table in messages.

    `delimiter` is that of a text file, and `groups` are names that stand for several columns.
    """

    place: str
    rows_after: Callable[[int], Iterator[Row]]
    delimiter: str | None = None
    header: Sequence[str] = ()
    header_line: int = 0
    groups: Mapping[str, list[int]] = field(default_factory=dict)

    def rows(self) -> Iterator[Row]:
        return self.rows_after(self.header_line)

    def columns(self, name: str) -> list[int]:
        """The columns of this name, or else the one of this number, counted from 1."""
        if name in self.groups:
            return self.groups[name]
        found = _matches(self.header, name)
        if len(found) > 1:
            raise self.error(
                self.header_line, f"{len(found)} columns are named {name!r}. Rename all but one, or give its number."
            )
        return found or ([int(name) - 1] if self.has(name) else [])

    def column(self, name: str) -> int | None:
        if len(found := self.columns(name)) > 1:
            raise self.error(0, f"{name!r} has {len(found)} columns. Choose one, such as {self.header[found[0]]!r}.")
        return found[0] if found else None

    def has(self, name: str) -> bool:
        numbered = _is_column_number(name) and 1 <= int(name) <= len(self.header)
        return numbered or name in self.groups or bool(_matches(self.header, name))

    def labels(self, name: str) -> list[str]:
        """What to call the columns that the user chose by `name`."""
        columns = self.columns(name)
        if len(columns) == 1 and not (_is_column_number(name) and not _matches(self.header, name)):
            return [name]
        return list(map(self.label, columns))

    def label(self, column: int) -> str:
        return self.header[column].strip() or f"column{column + 1}"

    def error(self, line: int, cause: str) -> InvalidInputError:
        return InvalidInputError(f"{self.place}{f', row {line}' * bool(line)}: {cause}")

    def notice(self, text: str) -> None:
        warnings.warn(f"{self.place}: {text}", TddpWarning, stacklevel=4)


# One way to split a file into cells, as a table with no header yet, and its first rows.
Reading = tuple[Table, list[Row]]


def find_header(readings: Iterable[Reading], names: Sequence[str]) -> Table:
    """The first table whose header holds all of `names`; with numbers alone, the one that has most values."""
    readings = list(readings)
    if all(map(_is_column_number, names)):
        return _numbered(readings, names)
    closest, best_rank = readings[0][0], (-1, 0)
    lines = (
        replace(table, header=cells, header_line=line) for table, head in readings for line, cells in head if cells
    )
    for table in sorted(lines, key=lambda table: table.header_line):
        found = sum(table.has(name) for name in names)
        if found == len(names) and _heads_data(table):
            return table
        words = sum(cell.strip()[:1].isalpha() for cell in table.header) * (table.delimiter != " ")
        if (found, words) > best_rank:
            closest, best_rank = table, (found, words)
    if not (missing := [name for name in names if not closest.has(name)]):
        raise closest.error(closest.header_line, "no rows of numbers follow the header.")
    if (bare := _around_values(readings)) and not bare[1]:
        raise closest.error(
            0,
            f"there is no header, and so no column {missing[0]!r}. "
            f"Choose the columns by number, from 1 to {len(bare[0].header)}.",
        )
    raise closest.error(
        closest.header_line,
        f"there is no column {missing[0]!r}. The likeliest header holds {listed(closest.header)}.",
    )


def listed(names: Sequence[str]) -> str:
    return ", ".join(repr(name.strip()[:40]) for name in names[:20]) or "nothing"


def _heads_data(table: Table) -> bool:
    """A title can mention every column too, but the rows below it do not have its shape."""
    below = [cells for _, cells in itertools.islice(table.rows(), 200) if "".join(cells).strip()]
    width = len(table.header) - (not table.header[-1].strip()) if table.delimiter else 1
    numeric = [cells for cells in below if len(cells) >= width and re.search(r"\d", "".join(cells))]
    named = [cell for cell in table.header if cell.strip()]
    repeats = below and below[0] != table.header and sum(bool(_matches(below[0], cell)) for cell in named) > 1
    return bool(numeric) and not repeats


def _value_columns(cells: list[str]) -> tuple[int, ...]:
    return tuple(index for index, cell in enumerate(cells) if is_value(tidy(cell)))


def _around_values(readings: list[Reading]) -> tuple[Table, bool] | None:
    """The table that starts where the rows of values do, and whether a header stands above them."""
    best, best_rank = None, (False, 0.0, 0)
    for table, head in readings:
        if shapes := Counter(filter(None, (_value_columns(cells) for _, cells in head))):
            columns, count = shapes.most_common(1)[0]
            sample = next(cells for _, cells in head if _value_columns(cells) == columns)
            # Split at its decimal commas, 1,5;2,5 has two values too, but leaves a piece that is none.
            leftovers = sum(bool(re.fullmatch(r"[-+\d.,;|\seE]+", cell.strip())) for cell in sample) - len(columns)
            if (rank := (len(columns) > 1, -max(leftovers, 0), count)) > best_rank or best is None:
                best, best_rank = (table, head, columns), rank
    if best is None:
        return None
    table, head, columns = best
    filled = [(line, cells) for line, cells in head if len(cells) > columns[-1] and "".join(cells).strip()]

    def all_are(test: Callable[[str], bool], cells: list[str]) -> bool:
        return all(test(tidy(cells[column])) for column in columns)

    def is_data(cells: list[str]) -> bool:
        return all_are(lambda cell: is_value(cell) or is_missing(cell), cells)

    first = next(index for index, (_, cells) in enumerate(filled) if is_data(cells) and _value_columns(cells))
    width = max(len(cells) for _, cells in filled[first:])
    # Of two rows of words, the lower one holds the units.
    for line, cells in filled[max(first - 2, 0) : first]:
        worded = all_are(bool, cells) and not is_data(cells)
        if worded and len(cells) <= width and line >= filled[first][0] - 3:
            return replace(table, header=cells + [""] * (width - len(cells)), header_line=line), True
    header = [f"column{index + 1}" for index in range(width)]
    return replace(table, header=header, header_line=filled[first][0] - 1), False


def _numbered(readings: list[Reading], names: Sequence[str]) -> Table:
    if (found := _around_values(readings)) is None:
        raise readings[0][0].error(0, "there are no rows of numbers.")
    table, headed = found
    line, cells = next(table.rows())
    first = [tidy(cell) for cell in cells]
    # pandas heads unnamed columns 0, 1, 2, …, and some loggers head them with channel numbers.
    counts = first in ([str(start + index) for index in range(len(first))] for start in (0, 1))
    if not headed and set(names) <= set(first) and (counts or not all(map(table.has, names))):
        table = replace(table, header=first, header_line=line)
        if counts and first[0] == "0":
            table.notice(f"took row {line} for a header, so the columns are numbered from 0.")
    if missing := [name for name in names if not table.has(name)]:
        raise table.error(0, f"there is no column {missing[0]}. The columns are numbered 1 to {len(table.header)}.")
    return table
