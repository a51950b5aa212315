"""Rows of cells under a header, whatever file they come from, and their columns by name or number."""

import itertools
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from tddp_gym import TddpWarning
from tddp_gym.errors import InvalidInputError

from .cells import tidy

Row = tuple[int, list[str]]
_SAMPLE_ROWS = 200


@lru_cache(maxsize=1 << 14)
def plain(name: str) -> str:
    """A name without its case, spacing and decoration."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip("#%'\"\ufeff\u200b ")


def words(name: str) -> list[str]:
    """The plain words of a name such as `Time [s]`, `time_ms` or `timeMs`."""
    return re.findall(r"[^\W_]+", plain(re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=\bt)(?=[A-Z])", " ", name)))


def name_and_unit(cell: str) -> tuple[str, str]:
    """The plain name, and what stands in brackets after it."""
    cell = cell.strip()
    opening = {"]": "[", ")": "("}.get(cell[-1:])
    if opening is None or opening not in cell:
        return plain(cell), ""
    name, _, unit = cell[:-1].partition(opening)
    return plain(name), unit.strip()


def _last_part(cell: str) -> str | None:
    """Return the name that ends a tag such as TC7.PV or plant/tank/level."""
    tag = re.fullmatch(r"\S+[./\\]([^\W\d]\w*)", name_and_unit(cell)[0].replace(" ", "_"))
    return tag and plain(tag[1])


def matches(header: Sequence[str], name: str) -> list[int]:
    """The columns that `name` fits best: exactly, but for case, but for a unit, or as the last part of a tag."""
    loose = ((spell, plain(name)) for spell in (plain, lambda cell: name_and_unit(cell)[0], _last_part))
    for spell, wanted in ((str.strip, name), *loose):
        if found := [index for index, cell in enumerate(header) if spell(cell) == wanted]:
            return found
    return []


def is_column_number(name: str) -> bool:
    return re.fullmatch(r"[0-9]{1,9}", name) is not None


def listed(names: Sequence[str]) -> str:
    return ", ".join(repr(name.strip()[:40]) for name in names[:20]) or "nothing"


def some_rows(lines: Sequence[int] | np.ndarray) -> str:
    if len(lines) == 1:
        return f"row {lines[0]}"
    more = f" and {len(lines) - 5:,} more" if len(lines) > 5 else ""
    return f"rows {', '.join(map(str, lines[:5]))}{more}"


@dataclass(frozen=True)
class Table:
    """`rows_after(line)` gives the number and the cells of each later row. `place` names the table in messages.

    `delimiter` is that of a text file, and `groups` are further names for one column or several. A `long` table has
    one reading in each row, in any order.
    """

    place: str
    rows_after: Callable[[int], Iterator[Row]]
    delimiter: str | None = None
    header: Sequence[str] = ()
    header_line: int = 0
    groups: Mapping[str, list[int]] = field(default_factory=dict)
    long: bool = False

    def rows(self) -> Iterator[Row]:
        return self.rows_after(self.header_line)

    @cached_property
    def first_rows(self) -> list[list[str]]:
        """The first rows that are not blank."""
        filled = (cells for _, cells in self.rows() if "".join(cells).strip())
        return list(itertools.islice(filled, _SAMPLE_ROWS))

    def sample(self, column: int) -> list[str]:
        """A column's first cells, tidied."""
        return [tidy(cells[column]) for cells in self.first_rows if column < len(cells)]

    def columns(self, name: str) -> list[int]:
        """The columns of this name, or else the one of this number, counted from 1."""
        if name in self.groups:
            return self.groups[name]
        found = matches(self.header, name)
        if len(found) > 1:
            raise self.error(
                self.header_line,
                f"{len(found)} columns are named {name!r}: {listed([self.header[column] for column in found])}. "
                "Give the whole name or the number of one.",
            )
        return found or ([int(name) - 1] if self.has(name) else [])

    def column(self, name: str) -> int | None:
        if len(found := self.columns(name)) > 1:
            raise self.error(0, f"{name!r} has {len(found)} columns. Choose one, such as {self.header[found[0]]!r}.")
        return found[0] if found else None

    def has(self, name: str) -> bool:
        numbered = is_column_number(name) and 1 <= int(name) <= len(self.header)
        return numbered or name in self.groups or bool(matches(self.header, name))

    def labels(self, name: str) -> list[str]:
        """What to call the columns that the user chose by `name`."""
        columns = self.columns(name)
        if len(columns) == 1 and not (is_column_number(name) and not matches(self.header, name)):
            return [name]
        return list(map(self.label, columns))

    def label(self, column: int) -> str:
        return self.header[column].strip() or f"column{column + 1}"

    def error(self, line: int, cause: str) -> InvalidInputError:
        return InvalidInputError(f"{self.place}, row {line}: {cause}" if line else f"{self.place}: {cause}")

    def notice(self, text: str) -> None:
        warnings.warn(f"{self.place}: {text}", TddpWarning, stacklevel=4)
