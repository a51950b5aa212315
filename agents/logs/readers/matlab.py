"""The variables of a MATLAB file as a table."""

import re
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tddp_gym.errors import InvalidInputError, MissingExtraError, TddpError
from tddp_gym.validation import Array

from .cells import StoredNumber
from .limits import require_size
from .matlab_check import check_elements
from .table import Row, Table, is_column_number, listed, plain

_DEEPEST = 16


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    """The arrays in a variable, as `run.y` and `out.signals2.values`. Simulink's signals go by their labels too."""
    if hasattr(value, "_fieldnames"):
        value = {key: getattr(value, key) for key in value._fieldnames}
    if isinstance(value, dict):
        for key, field in value.items():
            yield from _leaves(f"{name}.{key}" if name else key, field)
        if isinstance(label := value.get("label"), str) and label and isinstance(value.get("values"), np.ndarray):
            yield f"{name.rpartition('.')[0]}.{label.strip('<>')}", value["values"]
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        for index, entry in enumerate(value if isinstance(value, list) else value.flat, 1):
            yield from _leaves(f"{name}{index}", entry)
    elif isinstance(value, np.ndarray):
        yield name, value


def _hdf5_variables(path: Path) -> dict[str, Any]:
    """What `loadmat` gives for the earlier versions."""
    try:
        import h5py
    except ImportError:
        raise MissingExtraError.naming("matlab", f"{path} is a MATLAB 7.3 file; reading it") from None
    size = 0

    def load(item: Any, depth: int) -> Any:
        nonlocal size
        size += 1024 + getattr(item, "nbytes", 0)
        require_size(path, size, unpacked=True)
        if depth > _DEEPEST or "MATLAB_object_decode" in item.attrs:
            return None
        if isinstance(item, h5py.Group):
            # Names that start with # hold the insides of cells and objects. Links are not followed.
            own = [key for key in item if key[0] != "#" and isinstance(item.get(key, getlink=True), h5py.HardLink)]
            fields = {key: load(item[key], depth + 1) for key in own}
            if depth and fields and all(isinstance(field, list) for field in fields.values()):
                return [dict(zip(fields, entry, strict=True)) for entry in zip(*fields.values(), strict=False)]
            return fields
        if item.external or item.is_virtual or "MATLAB_empty" in item.attrs:
            return None
        if h5py.check_ref_dtype(item.dtype):
            return [load(item.file[reference], depth + 1) for reference in item[()].flat]
        if item.attrs.get("MATLAB_class") == b"char":
            return "".join(map(chr, item[()].flat))
        return np.squeeze(item[()]).T

    with h5py.File(path, "r") as file:
        return load(file, 0)


def _signals(path: Path) -> dict[str, Array]:
    """Each real vector and matrix, with time along its longer side."""
    from scipy.io import matlab

    try:
        version = matlab.matfile_version(str(path), appendmat=False)[0]
        if version == 1:
            check_elements(path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stored = (
                _hdf5_variables(path) if version == 2 else matlab.loadmat(path, appendmat=False, simplify_cells=True)
            )
    except TddpError:
        raise
    except Exception:  # SciPy and h5py raise errors of many classes for a damaged file.
        raise InvalidInputError(
            f"{path} is damaged or no MATLAB file. Save it again, or save the log as CSV."
        ) from None
    matrices = {
        name: array.reshape(len(array), -1)
        for name, array in _leaves("", stored)
        if array.dtype.kind in "biuf" and array.ndim in (1, 2) and array.size > 1 and not name.startswith("__")
    }
    return {name: matrix if len(matrix) >= matrix.shape[1] else matrix.T for name, matrix in matrices.items()}


def _rows_after(columns: list[Array], skipped: int) -> Iterator[Row]:
    for start in range(skipped, len(columns[0]), 256):
        block = np.array([column[start : start + 256] for column in columns], dtype=float).T
        for line, values in enumerate(block.tolist(), start + 1):
            yield line, list(map(StoredNumber, values))


def _columns(name: str, matrix: Array) -> dict[str, Array]:
    """Column 2 of the matrix `x` is `x:2`."""
    if matrix.shape[1] == 1:
        return {name: matrix[:, 0]}
    return {f"{name}:{index}": column for index, column in enumerate(matrix.T, 1)}


def _held(signals: dict[str, Array]) -> str:
    shapes = ", ".join(f"{name} ({len(array)} × {array.shape[1]})" for name, array in list(signals.items())[:20])
    return f"It holds {shapes}. Choose a variable by its name, or a column as in {next(iter(signals))}:1."


def _chosen(path: Path, signals: dict[str, Array], name: str) -> dict[str, Array]:
    """The columns that `name` stands for. A whole name comes before a field's, and the exact case before any other."""
    stem, _, number = re.sub(r"\((\d+)\)", r"\1", name).partition(":")
    for spell in (str, plain):
        whole = [variable for variable in signals if spell(variable) == spell(stem)]
        found = whole or [variable for variable in signals if spell(variable).endswith(f".{spell(stem)}")]
        if len(found) > 1:
            raise InvalidInputError(f"{path} has several variables named {name!r}. Choose from {listed(found)}.")
        if found and not number:
            return _columns(found[0], signals[found[0]])
        if found and is_column_number(number) and 1 <= int(number) <= signals[found[0]].shape[1]:
            return {f"{found[0]}:{int(number)}": signals[found[0]][:, int(number) - 1]}
    raise InvalidInputError(f"{path} has no column {name!r}. {_held(signals)}")


def _table(path: Path, columns: dict[str, Array], groups: dict[str, list[int]]) -> Table:
    return Table(str(path), partial(_rows_after, list(columns.values())), header=list(columns), groups=groups)


def _numbered_table(path: Path, signals: dict[str, Array], names: Sequence[str]) -> Table:
    """The longest variables of equal length, side by side, that have all the columns."""
    named = {name: list(_chosen(path, signals, name)) for name in names if not is_column_number(name)}
    numbers = [int(name) for name in names if is_column_number(name)]
    lowest, highest = min(numbers), max(numbers)
    for length in sorted({len(matrix) for matrix in signals.values()}, reverse=True):
        alike = {name: matrix for name, matrix in signals.items() if len(matrix) == length}
        columns = {key: column for name, matrix in alike.items() for key, column in _columns(name, matrix).items()}
        header = list(columns)
        if 0 < lowest <= highest <= len(header) and all(key in columns for keys in named.values() for key in keys):
            table = _table(path, columns, {name: list(map(header.index, keys)) for name, keys in named.items()})
            if len(alike) > 1:
                table.notice(f"numbered the columns in the order {listed(header)}.")
            return table
    raise InvalidInputError(f"{path} has no columns {listed(names)} of one length. {_held(signals)}")


def matlab_table(path: Path, names: Sequence[str]) -> Table:
    """The columns `names`, and the vectors of their length, among which the clock may be."""
    if not (signals := _signals(path)):
        raise InvalidInputError(
            f"{path} holds no vectors or matrices of real numbers. Tables and time series can only be read by "
            "MATLAB: save their columns as plain arrays, or write a CSV file with writetable."
        )
    if any(map(is_column_number, names)):
        return _numbered_table(path, signals, names)
    chosen = {name: _chosen(path, signals, name) for name in names}
    columns = {key: column for group in chosen.values() for key, column in group.items()}
    first = next(iter(columns))
    if len({len(column) for column in columns.values()}) > 1:
        raise InvalidInputError(f"{path} has no columns {listed(names)} of one length. {_held(signals)}")
    groups = {name: [list(columns).index(key) for key in group] for name, group in chosen.items()}
    others = [name for name, matrix in signals.items() if matrix.shape == (len(columns[first]), 1)]
    # Of two fields named `time`, the one in the signals' own structure counts.
    for name in sorted(others, key=lambda name: (not first.startswith(name.rpartition(".")[0]), -name.count("."))):
        if name not in columns:
            columns.setdefault(name.rpartition(".")[2], signals[name][:, 0])
    return _table(path, columns, groups)
