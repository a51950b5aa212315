"""Finding a table's header among the first rows of a file."""

import heapq
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from .cells import is_empty, is_value, tidy
from .table import Row, Table, is_column_number, listed, matches

HEAD_ROWS = 500
# One way to split a file into cells, as a table with no header yet, and its first rows.
Reading = tuple[Table, list[Row]]


def find_header(readings: Iterable[Reading], names: Sequence[str]) -> Table:
    """The first table whose header holds all of `names`; with numbers alone, the one that has most values."""
    readings = list(readings)
    if all(map(is_column_number, names)):
        return _numbered(readings, names)
    closest, best_rank = readings[0][0], (-1, 0)
    for table in _candidates(readings):
        found = sum(table.has(name) for name in names)
        if found == len(names) and _heads_data(table, names):
            return table
        worded = 0 if table.delimiter == " " else sum(cell.strip()[:1].isalpha() for cell in table.header)
        if (found, worded) > best_rank:
            closest, best_rank = table, (found, worded)
    if not (missing := [name for name in names if not closest.has(name)]):
        raise closest.error(closest.header_line, "no rows of numbers follow the header.")
    if (bare := around_values(readings)) and not bare[1]:
        raise closest.error(
            0,
            f"there is no header, and so no column {missing[0]!r}. "
            f"Choose the columns by number, from 1 to {len(bare[0].header)}.",
        )
    raise closest.error(
        closest.header_line,
        f"there is no column {missing[0]!r}. The likeliest header holds {listed(closest.header)}.",
    )


def _headers(reading: Reading, stacked: bool) -> Iterator[Table]:
    """Each row as a header, or each pair of rows of words."""
    table, head = reading
    for (above_line, above), (line, cells) in itertools.pairwise([(0, []), *head]):
        paired = table.delimiter != " " and above_line == line - 1 and _is_worded(above) and _is_worded(cells)
        if stacked and paired:
            yield _stacked(table, above, cells, line)
        elif paired:
            # A cell that is merged over both rows has its text in the upper one.
            filled = [lower if lower.strip() else upper for upper, lower in _side_by_side(above, cells)]
            yield replace(table, header=filled, header_line=line)
        elif cells and not stacked:
            yield replace(table, header=cells, header_line=line)
            # The header alone may be indented.
            if indented := list(itertools.dropwhile(lambda cell: not cell.strip(), cells)) * (not cells[0].strip()):
                yield replace(table, header=indented, header_line=line)


def _candidates(readings: list[Reading]) -> Iterator[Table]:
    """From the top, and single rows first."""
    for stacked in (False, True):
        yield from heapq.merge(*(_headers(each, stacked) for each in readings), key=lambda table: table.header_line)


def _side_by_side(above: list[str], below: list[str]) -> list[tuple[str, str]]:
    return list(itertools.zip_longest(above, below, fillvalue=""))


def _is_worded(cells: list[str]) -> bool:
    return len(cells) > 1 and bool("".join(cells).strip()) and not any(is_value(tidy(cell)) for cell in cells)


def _stacked(table: Table, above: list[str], below: list[str], line: int) -> Table:
    """Two rows as one header. A cell that is merged over several columns has its text in the first."""
    header, group = [], ""
    groups: dict[str, list[int]] = {}
    for column, (upper, lower) in enumerate(_side_by_side(above, below)):
        group = upper.strip() or group
        header.append(f"{group} {lower.strip()}".strip())
        for name in {upper.strip(), lower.strip()} - {""}:
            groups.setdefault(name, []).append(column)
    unique = {name: columns for name, columns in groups.items() if len(columns) == 1}
    return replace(table, header=header, header_line=line, groups=unique)


def _heads_data(table: Table, names: Sequence[str]) -> bool:
    """A title can mention every column too, but the rows below it do not have its shape."""
    below, width = table.first_rows, len(table.header)
    if table.delimiter is None:
        width = 1
    elif width > 2 and table.delimiter != " ":
        width -= 1  # The last heading may have no cells below it, as LabVIEW's comments do.
    if not any(len(cells) >= width and re.search(r"\d", "".join(cells)) for cells in below):
        return False
    return below[0] == table.header or not all(matches(below[0], name) for name in names)


def _value_columns(cells: list[str]) -> tuple[int, ...]:
    return tuple(index for index, cell in enumerate(cells) if is_value(tidy(cell)))


def around_values(readings: list[Reading]) -> tuple[Table, bool] | None:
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
        return all_are(lambda cell: is_value(cell) or is_empty(cell), cells)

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
    if (found := around_values(readings)) is None:
        raise readings[0][0].error(0, f"there are no numbers in the first {HEAD_ROWS} rows. Name the columns.")
    table, headed = found
    line, cells = next(table.rows(), (0, []))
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
