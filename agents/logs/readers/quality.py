"""Columns in which a log says that a row's readings are bad."""

import re
from collections.abc import Callable, Sequence
from functools import partial

from .cells import SWITCH_WORDS, is_fault, is_number, parse_number, tidy
from .table import Table, words

_QUALITY_WORDS = frozenset(("quality", "qual", "qualität", "status", "statuscode", "flag", "flags", "qc", "qf"))
_GOOD_WORDS = frozenset(("valid", "validity", "good", "ok"))
_BAD_WORDS = frozenset(("bad", "invalid", "fault", "questionable"))
_FILLERS = frozenset(("is", "data", "opc", "ua", "code", "value", "sensor"))
_DOUBT = re.compile(r"questionable|suspect|stale|nok|not ok|schlecht|(?:bad|uncertain)\w*", re.IGNORECASE)
# OPC's quality is good from here on.
_OPC_GOOD = 192
# In OPC UA's status codes of 32 bits, these two say bad and uncertain.
_OPC_UA_SEVERITY = 0xC0000000


def _number(cell: str) -> float | None:
    return SWITCH_WORDS.get(cell.lower(), parse_number(cell.replace(",", "."), "."))


def _says_bad(cell: str) -> bool:
    if re.fullmatch(r"0x[0-9a-f]{8}|-?[1-9]\d{9}", cell, re.IGNORECASE):
        return bool(int(cell, 0) & _OPC_UA_SEVERITY)
    return bool(is_fault(cell) or _DOUBT.fullmatch(cell))


def _test(kind: set[str], sample: list[str]) -> Callable[[str], bool]:
    """What marks a bad row in a column whose name has the words `kind`, and that begins with `sample`."""
    if kind & _GOOD_WORDS:
        return lambda cell: _number(cell) == 0 or _says_bad(cell)
    if kind & _BAD_WORDS:
        return lambda cell: _number(cell) == 1 or _says_bad(cell)
    if any(is_number(cell) and _number(cell) == _OPC_GOOD for cell in sample):
        return lambda cell: _says_bad(cell) if (quality := _number(cell)) is None else quality < _OPC_GOOD
    return _says_bad


def _is_bad(column: int, test: Callable[[str], bool], cells: list[str]) -> bool:
    return column < len(cells) and test(tidy(cells[column]))


def quality_flags(table: Table, signals: Sequence[int]) -> list[Callable[[list[str]], bool]]:
    """For each column of flags that is about the whole row or one of `signals`, whether it calls a row bad."""
    spelled = [set(words(cell)) for cell in table.header]
    flags: list[Callable[[list[str]], bool]] = []
    for column, name in enumerate(spelled):
        kind = name & (_QUALITY_WORDS | _GOOD_WORDS | _BAD_WORDS)
        if not kind or column in signals:
            continue
        if subject := name - kind - _FILLERS:
            ours = any(subject <= spelled[signal] for signal in signals)
        else:
            # Where every tag has a column of one name, each is about the tag before it.
            ours = spelled.count(name) == 1 or column - 1 in signals
        if ours:
            flags.append(partial(_is_bad, column, _test(kind, table.sample(column))))
    return flags
