"""Data frames as tables: those of pandas and polars, Arrow's tables, and dictionaries of columns."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np

from tddp_gym.errors import InvalidInputError

from .cells import StoredNumber
from .long_form import long_table
from .table import Row, Table, listed

_PLACE, _BLOCK_ROWS = "The data frame", 1024


def collected(value: Any) -> Any:
    """Return a lazy frame, as of polars, with its values."""
    return value.collect() if callable(getattr(type(value), "collect", None)) else value


def is_frame(value: Any) -> bool:
    return isinstance(value, Mapping) or hasattr(value, "columns")


def has_time_index(value: Any) -> bool:
    """Whether `value` is a series or a frame of pandas whose index holds times."""
    return getattr(getattr(getattr(value, "index", None), "dtype", None), "kind", None) in ("m", "M")


def frame_columns(frame: Any) -> list[tuple[str, Any]]:
    """The names and the values of the columns. A series of pandas is one."""
    if hasattr(frame, "to_frame"):
        frame = frame.to_frame("" if frame.name is None else frame.name)
    if hasattr(frame, "items"):
        pairs = frame.items()
    else:
        pairs = ((name, frame[name]) for name in getattr(frame, "column_names", frame.columns))
    return [(" ".join(map(str, name)) if isinstance(name, tuple) else str(name), values) for name, values in pairs]


def _array(values: Any) -> np.ndarray:
    """Times with a zone become UTC."""
    zoned = getattr(getattr(values, "dtype", None), "tz", None) is not None
    try:
        return np.asarray(values, dtype="datetime64[ns]" if zoned else None)
    except ValueError:  # Its cells are lists, which is no fault of a column that is not read.
        return np.fromiter(values, object)


def _cell(value: Any) -> str:
    if isinstance(value, int | float | np.number) and not isinstance(value, bool):
        return StoredNumber(value)
    return f"{value.total_seconds()} s" if isinstance(value, timedelta) else "" if value is None else str(value)


def _cells(values: np.ndarray) -> list[str]:
    if values.dtype.kind == "M":
        return np.datetime_as_string(values).tolist()
    if values.dtype.kind == "m":
        return [f"{seconds:.9f} s" if seconds == seconds else "" for seconds in values / np.timedelta64(1, "s")]
    return list(map(_cell, values.tolist()))


def _rows_after(columns: list[np.ndarray], skipped: int) -> Iterator[Row]:
    for start in range(skipped, len(columns[0]), _BLOCK_ROWS):
        block = [_cells(column[start : start + _BLOCK_ROWS]) for column in columns]
        yield from enumerate(map(list, zip(*block, strict=True)), start + 1)


def frame_table(frame: Any, names: Sequence[str]) -> Table:
    """The frame's columns, and after them an index that has a name or holds times."""
    pairs = frame_columns(frame)
    if has_time_index(frame):
        pairs.append(("time", frame.index))
    elif isinstance(getattr(getattr(frame, "index", None), "name", None), str):
        pairs.append((frame.index.name, frame.index))
    header, columns = [name for name, _ in pairs], [_array(values) for _, values in pairs]
    if len({column.shape for column in columns}) != 1 or columns[0].ndim != 1:
        raise InvalidInputError(f"{_PLACE} must have columns of one length, with one value in each row.")
    table = Table(_PLACE, partial(_rows_after, columns), header=header)
    if not (missing := [name for name in names if not table.has(name)]):
        return table
    if long := long_table(table, names):
        return long
    raise table.error(0, f"there is no column {missing[0]!r}. It holds {listed(header)}.")
