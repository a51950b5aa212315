"""Finding named columns in a text file, whatever its encoding, delimiter and preamble."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from tddp_gym.errors import InvalidInputError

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
_HEAD_BYTES = 1 << 16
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


def _rows(lines: Iterator[str], delimiter: str) -> Iterator[list[str]]:
    lines = (line.strip() for line in lines) if delimiter == " " else lines
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


@dataclass(frozen=True)
class TextTable:
    path: Path
    encoding: str
    delimiter: str
    header: list[str]
    header_line: int

    def column(self, name: str) -> int | None:
        found = _matches(self.header, name)
        if len(found) > 1:
            raise self.error(self.header_line, f"{len(found)} columns are named {name!r}. Rename all but one.")
        return found[0] if found else None

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The line number and the cells of each row below the header."""
        with self.path.open(encoding=self.encoding, errors="replace") as file:
            reader, line = (_rows(itertools.islice(file, self.header_line, None), self.delimiter), self.header_line)
            try:
                for cells in reader:
                    yield line + 1, cells
                    line = self.header_line + reader.line_num  # type: ignore[attr-defined]
            except csv.Error as error:
                raise self.error(line + 1, f"the row cannot be split into cells ({error}). Check its quotes.") from None

    def error(self, line: int, cause: str) -> InvalidInputError:
        return InvalidInputError(f"{self.path}, row {line}: {cause}")


def _encodings(head: bytes, path: Path) -> Sequence[str]:
    if not head.strip():
        raise InvalidInputError(f"{path} is empty.")
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InvalidInputError(f"{path} is a workbook or an archive, not text. Save the log as CSV.")
    if marked := [encoding for mark, encoding in _MARKS if head.startswith(mark)]:
        return marked[:1]
    if head.count(0) > len(head) / 4:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    return _CODE_PAGES


def open_table(path: Path, names: Sequence[str]) -> TextTable:
    """The table whose header is the first line that holds all of `names`."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    closest: tuple[tuple[int, int], int, list[str], list[str]] = ((-1, 0), 1, [], list(names))
    for encoding in _encodings(head, path)[: 1 if head.isascii() else None]:
        lines = io.StringIO(head.decode(encoding, errors="replace").replace("\0", ""), newline=None)
        for (number, line), delimiter in itertools.product(enumerate(itertools.islice(lines, 500), 1), _DELIMITERS):
            header = next(_rows(iter([line.lstrip("#%")]), delimiter), [])
            missing = [name for name in names if not _matches(header, name)]
            table = TextTable(path, encoding, delimiter, header, number)
            if not missing and _heads_data(table):
                return table
            rank = (len(names) - len(missing), sum(cell.strip()[:1].isalpha() for cell in header) * (delimiter != " "))
            closest = max(closest, (rank, number, header, missing), key=lambda entry: entry[0])
    _, number, header, missing = closest
    if not missing:
        raise InvalidInputError(f"{path}, row {number}: no rows of numbers follow the header.")
    raise InvalidInputError(
        f"{path}, row {number}: there is no column {missing[0]!r}. "
        f"The likeliest header holds {', '.join(repr(cell.strip()) for cell in header[:20])}."
    )


def _heads_data(table: TextTable) -> bool:
    """A title can mention every column too, but the rows below it do not have its shape."""
    below = [cells for _, cells in itertools.islice(table.rows(), 200) if "".join(cells).strip()]
    width = len(table.header) - (not table.header[-1].strip())
    numeric = [cells for cells in below if len(cells) >= width and re.search(r"\d", "".join(cells))]
    repeats = below and below[0] != table.header and sum(bool(_matches(below[0], cell)) for cell in table.header) > 1
    return bool(numeric) and not repeats
