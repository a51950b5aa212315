"""The sheets of Excel workbooks as tables."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import date, datetime, time, timedelta
from functools import partial
from pathlib import Path
from typing import IO, Any

from tddp_gym.errors import InvalidInputError

from .cells import Formula, StoredNumber
from .header import HEAD_ROWS, around_values, find_header
from .limits import require_archive_size
from .long_form import long_table
from .table import Row, Table, listed
from .text_table import not_a_log

_MOST_ROWS = 2**20
# Excel counts days from here. A time of day or a duration is a date within the first two months.
_DAY_ZERO, _LONGEST_DURATION = datetime(1899, 12, 31), timedelta(days=60)
# Strict Open XML differs from the usual kind in its namespaces.
_USUAL_NAMESPACES = {
    b"purl.oclc.org/ooxml/spreadsheetml/main": b"schemas.openxmlformats.org/spreadsheetml/2006/main",
    b"purl.oclc.org/ooxml/officeDocument/rel": b"schemas.openxmlformats.org/officeDocument/2006/rel",
}
# Libraries that write formulas leave their values out, or put 0.
_CALCULATED = re.compile(rb"[/:]f>\s*<(?:\w+:)?v>(?!0?<)")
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
    if isinstance(value, datetime) and value.replace(tzinfo=None) - _DAY_ZERO < _LONGEST_DURATION:
        value = value.replace(tzinfo=None) - _DAY_ZERO
    if isinstance(value, timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        return f"{'-' * (value < timedelta())}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, date | time):
        return value.isoformat()
    return "" if value is None else value if isinstance(value, str) else str(value)


def _rows_after(path: Path, sheet: _Sheet, skipped: int) -> Iterator[Row]:
    with _reading(path):
        for line, values in enumerate(itertools.islice(sheet(), skipped, _MOST_ROWS), skipped + 1):
            cells = list(map(_cell, values))
            while cells and not cells[-1]:
                cells.pop()
            yield line, cells


def _with_usual_namespaces(archive: zipfile.ZipFile) -> IO[bytes]:
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as rewritten:
        for name in archive.namelist():
            content = archive.read(name)
            for strict, usual in _USUAL_NAMESPACES.items():
                content = content.replace(strict, usual)
            rewritten.writestr(name, content)
    return copy


def _xlsx_sheets(path: Path, stack: ExitStack) -> dict[str, _Sheet]:
    import openpyxl

    # Given a file in place of a name, openpyxl does not mind the suffix.
    file: IO[bytes] = stack.enter_context(path.open("rb"))
    archive = zipfile.ZipFile(file)
    if any(name.endswith(("workbook.bin", "content.xml")) for name in archive.namelist()):
        raise InvalidInputError(f"{path} is a binary or OpenDocument workbook. Save it as .xlsx or as CSV.")
    if not (books := [name for name in archive.namelist() if name.endswith("workbook.xml")]):
        raise not_a_log(path)
    require_archive_size(path, archive)
    calculated = any(_CALCULATED.search(archive.read(name)) for name in archive.namelist() if "worksheets/" in name)
    if any(strict in archive.read(books[0]) for strict in _USUAL_NAMESPACES):
        file = _with_usual_namespaces(archive)
    # It warns of styles and extensions that it drops, none of which holds data.
    stack.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("ignore", module="openpyxl")
    book = openpyxl.load_workbook(file, read_only=True, data_only=calculated)
    stack.callback(book.close)
    sheets: list[Any] = sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")

    def rows(sheet: Any) -> Iterator[list[Any]]:
        # Some programs state a wrong extent, which would cut the rows short.
        sheet.reset_dimensions()
        for row in sheet.iter_rows():
            yield [Formula(cell.value) if cell.data_type == "f" else cell.value for cell in row]

    return {sheet.title: partial(rows, sheet) for sheet in sheets}


def _xls_sheets(path: Path, stack: ExitStack) -> dict[str, _Sheet]:
    import xlrd

    book = stack.enter_context(xlrd.open_workbook(path, logfile=io.StringIO(), ragged_rows=True))

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE and cell.value < _LONGEST_DURATION.days:
            return timedelta(milliseconds=round(86_400_000 * cell.value))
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
        for reading in readings:
            if (around := around_values([reading])) and (long := long_table(around[0], names)):
                return long
        # Searching all the sheets together fails too, and names the closest header among them.
        return find_header(readings, names)
    first, *others = found
    if others:
        found[first].notice(f"left out {listed(others)}, with the same columns. Choose a sheet with --sheet.")
    return found[first]
