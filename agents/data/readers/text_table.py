"""A table in a text file, whatever its encoding, delimiter and preamble."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from tddp_gym.errors import InvalidInputError

from .table import HEAD_ROWS, Reading, Row, Table, find_header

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


def _readings(path: Path, head: bytes, encoding: str) -> Iterator[Reading]:
    text = head.decode(encoding, errors="replace").replace("\0", "")
    lines = list(enumerate(itertools.islice(io.StringIO(text, newline=None), HEAD_ROWS), 1))
    for delimiter in _DELIMITERS:
        rows = [(number, next(_split(iter([line.lstrip("#%")]), delimiter), [])) for number, line in lines]
        yield Table(str(path), partial(_rows_after, path, encoding, delimiter), delimiter), rows


def text_table(path: Path, head: bytes, names: Sequence[str]) -> Table:
    """The table that holds the columns `names`, in the file that begins with `head`."""
    errors = []
    for encoding in _encodings(head):
        try:
            return find_header(_readings(path, head, encoding), names)
        except InvalidInputError as error:
            if _is_binary(head):
                raise not_a_log(path) from None
            errors.append(error)
    raise next((error for error in errors if "\ufffd" not in str(error)), errors[0])
