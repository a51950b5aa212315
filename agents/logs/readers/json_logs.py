"""Logs in JSON: a list of records, or an object of columns. Either may lie within another object."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from tddp_gym.errors import InvalidInputError

from .frames import frame_table
from .table import Table


def _frames(value: Any, depth: int = 3) -> Iterator[dict[str, list[Any]]]:
    if isinstance(value, list) and value and all(isinstance(record, dict) for record in value):
        keys = dict.fromkeys(key for record in value for key in record)
        yield {key: [record.get(key) for record in value] for key in keys}
    elif isinstance(value, dict) and depth:
        longest = max((len(entry) for entry in value.values() if isinstance(entry, list)), default=0)
        yield {key: entry for key, entry in value.items() if isinstance(entry, list) and len(entry) == longest}
        for entry in value.values():
            yield from _frames(entry, depth - 1)


def json_table(path: Path, names: Sequence[str]) -> Table | None:
    """Return the table that has the columns `names`, or None if the file is not one JSON value."""
    try:
        document = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        return None
    for frame in filter(None, _frames(document)):
        try:
            return replace(frame_table(frame, names), place=str(path))
        except InvalidInputError:
            continue
    raise InvalidInputError(
        f"{path} is JSON, but holds no records or columns with the keys {', '.join(names)}. Save the log as CSV, or "
        "load it yourself and give the arrays to from_data."
    )
