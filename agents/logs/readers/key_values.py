"""Logs whose lines name their own values: `t=1 y=20.5`, `y:20.5,u:70`, JSON lines, or `Stats 1.0: bed: y=20.5`."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from .cells import is_value
from .header import HEAD_ROWS
from .table import Row, Table, listed, matches

Lines = Callable[[int], Iterator[tuple[int, str]]]

_KEY = r"(?<![\w.:-])\"?(?P<key>[^\W\d][\w.]{0,60})\"? ?[=:]"
# A key that another key follows opens a section.
_ENTRY = re.compile(rf"{_KEY}(?: ?(?:\"(?P<quoted>[^\"]*)\"|(?P<bare>[^\s,;{{}}=]*[^\s,;{{}}=:])(?![^\s,;}}])))?")


def _entries(line: str) -> dict[str, str]:
    """The values by their keys, as `section.key` within a section. A number or a stamp before them is the time."""
    entries, section = {}, ""
    found = list(_ENTRY.finditer(line))
    lead = line[: found[0].start()].strip(" \t:,;[]{->|") if found else ""
    for time in (lead, lead.rpartition(" ")[2], lead.rpartition(" ")[0]):
        if is_value(time):
            entries["time"] = time
            break
    for entry in found:
        if (value := entry["quoted"] or entry["bare"]) is None:
            section = f"{entry['key']}."
        else:
            entries[section + entry["key"]] = value
    return entries


def _rows_after(lines: Lines, keys: list[str], skipped: int) -> Iterator[Row]:
    for number, line in lines(skipped):
        entries = _entries(line)
        # Lines of any other kind have few of the keys, or none.
        if len(entries.keys() & keys) > len(keys) / 2:
            yield number, [entries.get(key, "") for key in keys]


def key_value_table(place: str, lines: Lines, names: Sequence[str]) -> Table | None:
    """The table of a file's keys, or None if its lines do not repeat the same ones."""
    early = itertools.islice(lines(0), 20 * HEAD_ROWS)
    counts = Counter(key for _, line in early if len(entries := _entries(line)) > 1 for key in entries)
    most = max(counts.values(), default=0)
    if most < 10:
        return None
    keys = [key for key, count in counts.items() if count > most / 2]
    groups = {name: matches(keys, name) for name in names}
    table = Table(place, partial(_rows_after, lines, keys), header=keys, groups=groups)
    for name, columns in groups.items():
        if len(columns) != 1:
            choices = listed([keys[column] for column in columns] or keys)
            raise table.error(
                0, f"the lines hold JSON or key=value pairs, and no one key is {name!r}. Choose from {choices}."
            )
    return table
