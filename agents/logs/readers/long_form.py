"""Logs with a row for each reading, as historians and Home Assistant export them: a tag, a value and a time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from .cells import is_number, parse_reading, tidy
from .clock import find_clock
from .table import Row, Table, listed, matches, words

_TAG_WORDS = frozenset(("tag", "tagname", "name", "entity", "variable", "signal", "sensor", "topic", "field", "key"))
_VALUE_WORDS = ("value", "val", "wert", "reading", "state")


def _rows_after(table: Table, tag: int, value: int, places: dict[str, int], skipped: int) -> Iterator[Row]:
    """The rows of the wanted tags, each with its value in that tag's place after the table's own columns."""
    width = len(table.header)
    for line, cells in table.rows_after(skipped):
        if len(cells) > max(tag, value) and (place := places.get(tidy(cells[tag]))) is not None:
            spread = cells[:width] + [""] * (max(width - len(cells), 0) + len(places))
            spread[width + place] = cells[value]
            yield line, spread


def _tag_column(table: Table) -> int | None:
    """The column of words that is headed like tags, or else the first."""
    worded = [
        column
        for column in range(len(table.header))
        if (cells := table.sample(column)) and all(cell and parse_reading(cell, ".") is None for cell in cells)
    ]
    worded = [column for column in worded if any(map(str.isalpha, table.sample(column)[0][:2]))]
    headed = [column for column in worded if _TAG_WORDS.intersection(words(table.header[column]))]
    return next(iter(headed or worded), None)


def _value_column(table: Table) -> int | None:
    columns = range(len(table.header))
    for word in _VALUE_WORDS:
        if headed := [column for column in columns if words(table.header[column])[-1:] == [word]]:
            return headed[0]
    clock = find_clock(table, [])
    numeric = [column for column in columns if column != clock and any(map(is_number, table.sample(column)))]
    return numeric[0] if len(numeric) == 1 else None


def long_table(table: Table, names: Sequence[str]) -> Table | None:
    """The table with a column for each of the tags `names`, or None if it has no row for any of them."""
    # InfluxDB puts a row of types above its header.
    line, cells = next(table.rows(), (0, []))
    if any(words(cell) == ["value"] for cell in cells):
        table = replace(table, header=cells, header_line=line)
    tag, value = _tag_column(table), _value_column(table)
    if tag is None or value is None:
        return None
    tags = list(dict.fromkeys(tidy(cells[tag]) for _, cells in table.rows() if len(cells) > tag))
    found = {name: [tags[index] for index in matches(tags, name)] for name in names}
    found = {name: fitting for name, fitting in found.items() if fitting or not table.has(name)}
    if not any(found.values()) and not _TAG_WORDS.intersection(words(table.header[tag])):
        return None
    for name, fitting in found.items():
        if len(fitting) != 1:
            choices = listed(fitting or tags)
            raise table.error(
                0, f"each row holds one reading, and no one tag is named {name!r}. Choose from {choices}."
            )
    chosen = list(dict.fromkeys(fitting[0] for fitting in found.values()))
    places = {name: place for place, name in enumerate(chosen)}
    groups = {name: [len(table.header) + places[fitting[0]]] for name, fitting in found.items()}
    rows_after = partial(_rows_after, table, tag, value, places)
    return replace(table, rows_after=rows_after, header=[*table.header, *chosen], groups=groups, long=True)
