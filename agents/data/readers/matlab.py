"""The variables of a MATLAB file as a table."""

import struct
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tddp_gym.errors import InvalidInputError, MissingExtraError, TddpError
from tddp_gym.validation import Array

from .cells import StoredNumber
from .limits import require_size
from .table import Row, Table, listed

_HEADER_BYTES, _COMPRESSED = 128, 15


def _require_unpacked_size(path: Path) -> None:
    """Count what the compressed variables of a version 7 file unpack to, without keeping it."""
    with path.open("rb") as file:
        order, total = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">", 0
        while len(tag := file.read(8)) == 8:
            kind, length = struct.unpack(f"{order}II", tag)
            end, stream = file.tell() + length, zlib.decompressobj()
            while kind == _COMPRESSED and (packed := file.read(min(end - file.tell(), 1 << 14))):
                total += len(stream.decompress(packed))
                require_size(path, total, unpacked=True)
            file.seek(end)


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    """The arrays in a variable, with the fields of structures named as MATLAB names them."""
    if isinstance(value, dict):
        for key, field in value.items():
            yield from _leaves(f"{name}.{key}" if name else key, field)
    elif isinstance(value, list):
        for index, entry in enumerate(value, 1):
            yield from _leaves(f"{name}{index}", entry)
    elif isinstance(value, np.ndarray):
        yield name, value


def _hdf5_arrays(path: Path) -> dict[str, Array]:
    try:
        import h5py
    except ImportError:
        raise MissingExtraError.naming("matlab", f"{path} is a MATLAB 7.3 file; reading it") from None
    datasets = {}

    def visit(name: str, item: Any) -> None:
        # Names that start with # hold the insides of cells and objects. Data kept in other files are not followed.
        own = isinstance(item, h5py.Dataset) and not (name.startswith("#") or item.external or item.is_virtual)
        if own and item.attrs.get("MATLAB_class") != b"char" and "MATLAB_object_decode" not in item.attrs:
            datasets[name.replace("/", ".")] = item

    with h5py.File(path, "r") as file:
        file.visititems(visit)
        require_size(path, sum(dataset.nbytes for dataset in datasets.values()), unpacked=True)
        return {name: np.squeeze(dataset[()]).T for name, dataset in datasets.items()}


def _signals(path: Path) -> dict[str, Array]:
    """Each real vector and matrix, with time along its longer side."""
    from scipy.io import matlab

    try:
        version = matlab.matfile_version(str(path), appendmat=False)[0]
        if version == 1:
            _require_unpacked_size(path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stored = _hdf5_arrays(path) if version == 2 else matlab.loadmat(path, appendmat=False, simplify_cells=True)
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


def _rows_after(matrices: list[Array], skipped: int) -> Iterator[Row]:
    for start in range(skipped, len(matrices[0]), 256):
        block = np.hstack([matrix[start : start + 256] for matrix in matrices], dtype=float)
        for line, values in enumerate(block.tolist(), start + 1):
            yield line, list(map(StoredNumber, values))


def _side_by_side(path: Path, signals: dict[str, Array]) -> Table:
    """Column 2 of the matrix `x` is `x:2`. A field goes by its own name too, where no other has it."""
    fields = Counter(name.rpartition(".")[2] for name in signals)
    header: list[str] = []
    groups = {}
    for name, matrix in signals.items():
        short, width = field if fields[field := name.rpartition(".")[2]] == 1 else name, matrix.shape[1]
        groups[name] = groups[short] = list(range(len(header), len(header) + width))
        groups |= {f"{name}:{index + 1}": [column] for index, column in enumerate(groups[name])}
        header += [short] if width == 1 else [f"{short}:{index + 1}" for index in range(width)]
    return Table(str(path), partial(_rows_after, list(signals.values())), header=header, groups=groups)


def matlab_table(path: Path, names: Sequence[str]) -> Table:
    """The longest variables of equal length that hold the columns `names`."""
    if not (signals := _signals(path)):
        raise InvalidInputError(
            f"{path} holds no vectors or matrices of real numbers. Tables and time series can only be read by "
            "MATLAB: save their columns as plain arrays, or write a CSV file with writetable."
        )
    for length in sorted({len(matrix) for matrix in signals.values()}, reverse=True):
        alike = {name: matrix for name, matrix in signals.items() if len(matrix) == length}
        table = _side_by_side(path, alike)
        if all(map(table.has, names)):
            if len(alike) > 1 and any(name.isdecimal() for name in names):
                table.notice(f"numbered the columns in the order {listed(table.header)}.")
            return table
    shapes = ", ".join(f"{name} ({len(array)} × {array.shape[1]})" for name, array in list(signals.items())[:20])
    raise InvalidInputError(
        f"{path} has no columns {listed(names)} of one length. It holds {shapes}. "
        f"Choose a variable by its name, or a column as in {next(iter(signals))}:1."
    )
