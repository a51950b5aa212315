"""The sheets of Excel workbooks as tables."""

import io
import itertools
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import date, time, timedelta
from functools import partial
from pathlib import Path
from typing import Any

from tddp_gym.errors import InvalidInputError

from .cells import StoredNumber
from .limits import require_archive_size
from .table import HEAD_ROWS, Row, Table, find_header, listed
from .text_table import not_a_log

_MOST_ROWS = 2**20
# A function that gives the values in each row of a sheet.
_Sheet = Callable[[], Iterable[Sequence[Any]]]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """The libraries raise errors of many classes for a damaged file."""
    try:
        yield
    except InvalidInputError:
        raise
    except Exception:
        raise InvalidInputError(
            f"{path} is damaged, protected by a password, or no Excel workbook. Save the log as CSV."
        ) from None


def _cell(value: Any) -> str:
    if isinstance(value, int | float):
        return StoredNumber(int(value) if isinstance(value, bool) else value)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, date | time):
        return value.isoformat()
    return "" if value is None else str(value)


def _rows_after(path: Path, sheet: _Sheet, skipped: int) -> Iterator[Row]:
    with _reading(path):
        for line, values in enumerate(itertools.islice(sheet(), skipped, _MOST_ROWS), skipped + 1):
            cells = list(map(_cell, values))
            while cells and not cells[-1]:
                cells.pop()
            yield line, cells


def _xlsx_sheets(path: Path, stack: ExitStack) -> dict[str, _Sheet]:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if not any(name.endswith("workbook.xml") for name in archive.namelist()):
            raise not_a_log(path)
        require_archive_size(path, archive)
    # It warns of styles and extensions that it drops, none of which holds data.
    stack.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("ignore", module="openpyxl")
    # Given a file in place of a name, it does not mind the suffix.
    book = openpyxl.load_workbook(stack.enter_context(path.open("rb")), read_only=True, data_only=True)
    stack.callback(book.close)
    sheets: list[Any] = sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
    for sheet in sheets:
        # Some programs state a wrong extent, which would cut the rows short.
        sheet.reset_dimensions()
    return {sheet.title: partial(sheet.iter_rows, values_only=True) for sheet in sheets}


def _xls_sheets(path: Path, stack: ExitStack) -> dict[str, _Sheet]:
    import xlrd

    book = stack.enter_context(xlrd.open_workbook(path, logfile=io.StringIO(), ragged_rows=True))

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def rows(sheet: Any) -> Iterator[list[Any]]:
        return (list(map(value, row)) for row in sheet.get_rows())

    return {sheet.name: partial(rows, sheet) for sheet in sorted(book.sheets(), key=lambda sheet: sheet.visibility)}


def workbook_table(path: Path, zipped: bool, names: Sequence[str], sheet: str | None, stack: ExitStack) -> Table:
    """The table on `sheet`, or else on the first sheet that has the columns `names`. `stack` closes the file."""
    with _reading(path):
        sheets = (_xlsx_sheets if zipped else _xls_sheets)(path, stack)
    if not (titles := [title for title in sheets if sheet is None or title.casefold() == sheet.casefold()]):
        raise InvalidInputError(f"{path} has no sheet {sheet!r}. It holds {listed(list(sheets))}.")
    readings, found = [], {}
    for title in titles:
        table = Table(f"{path}, sheet {title!r}", partial(_rows_after, path, sheets[title]))
        readings.append((table, list(itertools.islice(table.rows(), HEAD_ROWS))))
        try:
            found[title] = find_header(readings[-1:], names)
        except InvalidInputError:
            continue
    if not found:
        # Searching all the sheets together fails too, and names the closest header among them.
        return find_header(readings, names)
    first, *others = found
    if others:
        found[first].notice(f"left out {listed(others)}, with the same columns. Choose a sheet with --sheet.")
    return found[first]
