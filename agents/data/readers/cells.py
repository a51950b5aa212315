"""Numbers and clock times as people write them."""

import math
import re
from collections.abc import Iterable

_MISSING = frozenset(("", "-", "--", "?", "nan", "na", "n/a", "null", "none"))
_SHEET_ERROR = re.compile(r"#(?:N/A|NV|[A-Z/0]+[!?])")
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{mark} '’]\d{{3}})+(?!\d)") for mark in ".,"}
_OTHER = {".": ",", ",": "."}
_TIDY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\0": None, "\x1a": None})
_CLOCK = re.compile(
    r"(?:(?P<date>.+?)[T\s,_]+)??(?:(?P<hours>\d+):)?(?P<minutes>\d\d?):(?P<seconds>\d\d(?:[.,]\d+)?)"
    r"\s*(?P<half>[AP]M)?\s*(?:Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?",
    re.IGNORECASE,
)
_DAY = 86_400


class StoredNumber(str):
    """A cell that its file stores as a number, so that no decimal mark is in doubt."""

    __slots__ = ()


def tidy(cell: str) -> str:
    if isinstance(cell, StoredNumber):
        return cell
    return (cell if cell.isascii() and cell.isprintable() else cell.translate(_TIDY)).strip().strip("'\"=")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or _SHEET_ERROR.fullmatch(cell) is not None


def is_comment(row: str) -> bool:
    return row.startswith("#") and not _SHEET_ERROR.match(row)


def parse_number(cell: str, decimal: str) -> float | None:
    """The value of a tidy cell with this decimal mark, or None if it is no finite number."""
    if isinstance(cell, StoredNumber) or (decimal == "." and _NUMBER.fullmatch(cell)):
        return value if math.isfinite(value := float(cell)) else None
    if grouped := _GROUPED[_OTHER[decimal]].match(cell):
        cell = re.sub(r"[^\d+-]", "", grouped[0]) + cell[grouped.end() :]
    if _OTHER[decimal] in cell or not _NUMBER.fullmatch(cell := cell.replace(",", ".")):
        return None
    return value if math.isfinite(value := float(cell)) else None


def is_value(cell: str) -> bool:
    """Whether a tidy cell is a number, with either decimal mark, or a time stamp."""
    return any(parse_number(cell, mark) is not None for mark in ".,") or Clock.reads(cell)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell can only be read with; 1,234 proves nothing."""
    readings = ([mark for mark in ".," if parse_number(cell, mark) is not None] for cell in cells)
    return {marks[0] for marks in readings if len(marks) == 1}


class Clock:
    """Seconds from time stamps such as 2024-02-01T13:00:00.05, read in order.

    A date counts only as "the same day" or "a later one", so the order of day and month never matters.
    """

    def __init__(self) -> None:
        self._date: str | None = None
        self._days, self._last = 0, -math.inf

    @staticmethod
    def reads(cell: str) -> bool:
        return _CLOCK.fullmatch(cell) is not None

    def __call__(self, cell: str) -> float | None:
        if not (stamp := _CLOCK.fullmatch(cell)):
            return None
        hours, minutes, seconds = (
            int(stamp["hours"] or 0),
            int(stamp["minutes"]),
            float(stamp["seconds"].replace(",", ".")),
        )
        if stamp["half"]:
            hours = hours % 12 + 12 * (stamp["half"].upper() == "PM")
        time = 3600 * hours + 60 * minutes + seconds
        self._days += stamp["date"] != self._date if stamp["date"] else time < self._last - _DAY / 2
        self._date, self._last = stamp["date"], time
        zone = 3600 * int(stamp["zone_hours"] or 0) + 60 * int(stamp["zone_minutes"] or 0)
        return time + _DAY * self._days + (zone if stamp["sign"] == "-" else -zone)
