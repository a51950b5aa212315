"""Telling a log's format by its first bytes."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tddp_gym.errors import InvalidInputError

from .json_logs import json_table
from .labview import labview_table
from .limits import require_size
from .matlab import matlab_table
from .table import Table
from .text_table import not_a_log, text_table
from .workbooks import workbook_table

_HEAD_BYTES = 1 << 16
_ZIP, _OLE, _GZIP, _PDF = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF"
_FRAME_FILES = {b"PAR1": "Parquet", b"ARROW1": "Feather", b"\x89HDF": "HDF5", b"SQLite format": "SQLite"}


def _is_matlab(path: Path, head: bytes) -> bool:
    # Version 4 has no signature, but begins with a small binary number.
    return (head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI")) or (
        path.suffix.lower() == ".mat" and 0 in head[:4]
    )


@contextmanager
def open_table(path: Path, names: Sequence[str], sheet: str | None = None) -> Iterator[Table]:
    """The table that holds the columns `names`, in a text file, a workbook or a MATLAB file."""
    require_size(path, path.stat().st_size)
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head.strip():
        raise InvalidInputError(f"{path} is empty.")
    if head.startswith((_GZIP, _PDF)):
        raise not_a_log(path)
    for signature, kind in _FRAME_FILES.items():
        if head.startswith(signature) and 0 in head:
            raise InvalidInputError(
                f"{path} is a {kind} file. Load it as a data frame and give that to from_data, or save it as CSV."
            )
    if head.startswith((_ZIP, _OLE)):
        with ExitStack() as stack:
            yield workbook_table(path, head.startswith(_ZIP), names, sheet, stack)
    elif _is_matlab(path, head):
        yield matlab_table(path, names)
    elif head.lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n\0")[:1] in (b"{", b"[") and (table := json_table(path, names)):
        yield table
    else:
        yield labview_table(text_table(path, head, names))
