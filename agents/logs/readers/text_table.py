"""A table in a text file, whatever its encoding, delimiter and preamble."""

import codecs
import contextlib
import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from tddp_gym.errors import InvalidInputError

from .header import HEAD_ROWS, Reading, around_values, find_header
from .key_values import Lines, key_value_table
from .long_form import long_table
from .table import Row, Table, is_column_number

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Digits are the same in all of these, so the one in which the wanted names appear is the right one.
_CODE_PAGES = ("utf-8", "cp1252", "cp1250", "cp1251", "cp932", "gbk", "cp850", "mac_roman")
_DELIMITERS = ("\t", ";", ",", "|", " ")
_HEAD_CHARACTERS, _FEWEST_HEAD_ROWS = 1 << 16, 20
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


def not_a_log(path: Path) -> InvalidInputError:
    return InvalidInputError(f"{path} is not text, an Excel workbook or a MATLAB file. Save the log as CSV.")


def _split(lines: Iterator[str], delimiter: str) -> Iterator[list[str]]:
    lines = (line.strip() for line in lines) if delimiter == " " else lines
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _rows_after(path: Path, encoding: str, delimiter: str, skipped: int) -> Iterator[Row]:
    with path.open(encoding=encoding, errors="replace") as file:
        reader, line = _split(itertools.islice(file, skipped, None), delimiter), skipped
        try:
            for cells in reader:
                yield line + 1, cells
                line = skipped + reader.line_num  # type: ignore[attr-defined]
        except csv.Error as error:
            raise InvalidInputError(
                f"{path}, row {line + 1}: the row cannot be split into cells ({error}). Check its quotes."
            ) from None


def _encodings(head: bytes) -> Sequence[str]:
    if marked := [encoding for mark, encoding in _MARKS if head.startswith(mark)]:
        return marked[:1]
    written = head.rstrip(b"\0")
    if written.count(0) > len(written) / 4:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    return _CODE_PAGES[: 1 if head.isascii() else None]


def _is_binary(head: bytes) -> bool:
    """Stray control characters, and the zeros that pad a logger's file, still count as text."""
    text = head.decode(_encodings(head)[0], errors="replace").rstrip("\0")
    return not text or len(_CONTROL.findall(text)) > len(text) / 100


def _lines_after(path: Path, encoding: str, skipped: int) -> Iterator[tuple[int, str]]:
    with path.open(encoding=encoding, errors="replace") as file:
        for number, line in enumerate(itertools.islice(file, skipped, None), skipped + 1):
            yield number, line.replace("\0", "")


def _first_lines(lines: Lines) -> list[tuple[int, str]]:
    """The lines that may hold the header; fewer of them where they are very long."""
    first, size = [], 0
    for number, line in itertools.islice(lines(0), HEAD_ROWS):
        first.append((number, line))
        size += len(line)
        if size > _HEAD_CHARACTERS and number >= _FEWEST_HEAD_ROWS:
            break
    return first


def _lines_naming(lines: Lines, names: Sequence[str]) -> list[tuple[int, str]]:
    """The first lines of the whole file that mention all of `names`."""
    wanted = [re.compile(rf"(?<!\w){re.escape(name)}(?!\w)", re.IGNORECASE) for name in names]
    naming = (line for line in lines(0) if all(pattern.search(line[1]) for pattern in wanted))
    return list(itertools.islice(naming, _FEWEST_HEAD_ROWS))


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        if delimiter == " ":
            # A unit belongs to the name before it.
            line = re.sub(r"(?<=\w) +(?=[(\[]\S*[)\]](?!\S))", "\xa0", line)
        return next(_split(iter([line.lstrip("#%")]), delimiter), [])
    except csv.Error:  # With the wrong delimiter, a long line is one cell that is too large.
        return []


def _readings(path: Path, encoding: str, lines: list[tuple[int, str]]) -> list[Reading]:
    return [
        (
            Table(str(path), partial(_rows_after, path, encoding, delimiter), delimiter),
            [(number, _cells(line, delimiter)) for number, line in lines],
        )
        for delimiter in _DELIMITERS
    ]


def text_table(path: Path, head: bytes, names: Sequence[str]) -> Table:
    """The table that holds the columns `names`, in the file that begins with `head`."""
    failures = []
    for encoding in _encodings(head):
        lines = partial(_lines_after, path, encoding)
        readings = _readings(path, encoding, _first_lines(lines))
        try:
            return find_header(readings, names)
        except InvalidInputError as error:
            if _is_binary(head):
                raise not_a_log(path) from None
            failures.append((error, encoding, lines, readings))
    failure, encoding, lines, readings = next((f for f in failures if "\ufffd" not in str(f[0])), failures[0])
    if all(map(is_column_number, names)):
        raise failure
    with contextlib.suppress(InvalidInputError):
        return find_header(_readings(path, encoding, _lines_naming(lines, names)), names)
    if table := key_value_table(str(path), lines, names):
        return table
    if (around := around_values(readings)) and (table := long_table(around[0], names)):
        return table
    raise failure
