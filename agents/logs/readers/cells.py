"""Numbers, and the words that stand in their place, as people write them."""

import math
import re
from collections import Counter
from collections.abc import Iterable

from .stamps import is_stamp

# What a cell holds in place of a number: nothing at all, or word that the reading failed.
EMPTY, FAULT = math.nan, math.inf

_EMPTY_WORDS = frozenset(("", "-", "--", "---", "?", "nan", "na", "<na>", "nat", "n/a", "null", "none", "\\n"))
_SHEET_ERROR = re.compile(r"#(?:N/A|NV|[A-Z/0]+[!?])")
_C_NAN = re.compile(r"[+-]?(?:[qs]?nan(?:\(\w*\))?|1[.,]#(?:ind|[qs]nan)\d*)", re.IGNORECASE)
# The words of C libraries, instruments, OPC servers, historians and Home Assistant.
_FAULT_WORDS = re.compile(
    r"[+-]?(?:inf(?:inity)?|∞|1[.,]#inf\d*|ovf|ol|(?:over|under) ?(?:flow|load|range)?|\*{3,}|#{3,}|\?{3,})"
    r"|(?:bad|uncertain|err|fault|fail|invalid)[\w :-]*|(?:comm|calc|scan|sensor) ?(?:fail|off|error)\w*"
    r"|(?:i/o )?time ?out|unavailable|unknown|offline|shutdown|burn ?out|no data|not connect\w*|pt created|configure",
    re.IGNORECASE,
)
SWITCH_WORDS = {
    **dict.fromkeys(("true", "on", "yes", "wahr", "vrai"), 1.0),
    **dict.fromkeys(("false", "off", "no", "falsch", "faux"), 0.0),
}
_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?")
_WITH_UNIT = re.compile(r"[-+.,\d]*\d ?([%°℃℉]\w?|[^\W\d_]{1,4}(?:/[^\W\d_]{1,3})?)")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{mark} '’]\d{{3}})+(?!\d)") for mark in ".,"}
_OTHER = {".": ",", ",": "."}
_TIDY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\0": None, "\x1a": None})
# Full-width digits and signs, as a Japanese or Chinese keyboard types them.
_TIDY |= {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}


class StoredNumber(str):
    """A cell that its file stores as a number, so that no decimal mark is in doubt."""

    __slots__ = ()


class Formula(str):
    """A workbook's formula whose value was not stored."""

    __slots__ = ()


def tidy(cell: str) -> str:
    if isinstance(cell, StoredNumber):
        return cell
    return (cell if cell.isascii() and cell.isprintable() else cell.translate(_TIDY)).strip().strip("'\"=")


def is_empty(cell: str) -> bool:
    return cell.lower() in _EMPTY_WORDS or bool(_SHEET_ERROR.fullmatch(cell) or _C_NAN.fullmatch(cell))


def is_fault(cell: str) -> bool:
    return _FAULT_WORDS.fullmatch(cell) is not None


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


def without_unit(cell: str, unit: str) -> str:
    return cell.removesuffix(unit).rstrip() if unit else cell


def parse_reading(cell: str, decimal: str, unit: str = "") -> float | None:
    """A number, with or without `unit`; a switch's 1 or 0; `EMPTY` or `FAULT`; or None for any other text."""
    if (value := parse_number(without_unit(cell, unit), decimal)) is not None:
        return value
    if is_empty(cell):
        return EMPTY
    return FAULT if is_fault(cell) else SWITCH_WORDS.get(cell.lower())


def written_unit(cells: Iterable[str]) -> str:
    """The unit that follows most of a column's numbers, as in 70%."""
    numbers = (cell for cell in cells if cell.lstrip("+-.,")[:1].isdigit())
    units = Counter(match[1] if (match := _WITH_UNIT.fullmatch(cell)) else "" for cell in numbers)
    return max(units, key=units.__getitem__, default="")


def is_number(cell: str) -> bool:
    return any(parse_number(cell, mark) is not None for mark in ".,")


def is_value(cell: str) -> bool:
    """Whether a tidy cell is a number, with either decimal mark, a switch or a time stamp."""
    return is_number(without_unit(cell, "%" if cell.endswith("%") else "")) or is_switch(cell) or is_stamp(cell)


def is_switch(cell: str) -> bool:
    # "No" and "On" may well head a column.
    return cell.lower() in ("true", "false")


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell can only be read with; 1,234 proves nothing."""
    readings = ([mark for mark in ".," if parse_number(cell, mark) is not None] for cell in cells)
    return {marks[0] for marks in readings if len(marks) == 1}
