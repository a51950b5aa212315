"""A look at a MATLAB file of version 5 to 7 before SciPy reads it, which a damaged one can crash."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from .limits import require_size

_HEADER_BYTES, _PIECE_BYTES = 128, 1 << 14
# The types of data element, and the classes of array, in MathWorks' "MAT-File Format".
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = frozenset((1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18))
_SPARSE, _CHARACTERS_AND_NUMBERS, _COMPLEX = 5, range(4, 16), 0x800


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the data of each element."""
    while content:
        kind, length = struct.unpack_from(f"{order}II", content)
        start = 8
        if kind >> 16:  # A small element shares its eight bytes with its tag.
            kind, length, start = kind & 0xFFFF, kind >> 16, 4
        if start + length > len(content):
            raise ValueError("An element is cut short.")
        yield kind, content[start : start + length]
        padding = 0 if kind == _COMPRESSED else -(start + length) % 8
        content = content[start + length + padding :]


def _check_matrix(content: memoryview, order: str) -> None:
    parts = list(_elements(content, order))
    if not parts:
        return
    flags = struct.unpack(f"{order}II", parts[0][1])[0]
    kinds = {kind for kind, _ in parts}
    if flags & 0xFF in _CHARACTERS_AND_NUMBERS:
        # Flags, shape, name and values; and then indices, or an imaginary part.
        needed = (6 if flags & 0xFF == _SPARSE else 4) + (1 if flags & _COMPLEX else 0)
        if len(parts) < needed or len(parts[1][1]) < 8 or not kinds <= _PLAIN_TYPES:
            raise ValueError("An array lacks a part.")
    for kind, part in parts:
        if kind == _MATRIX:
            _check_matrix(part, order)


def check_elements(path: Path) -> None:
    """Raise some exception if the file is damaged, and a `TddpError` if it unpacks to too much."""
    content = memoryview(path.read_bytes())
    order, total = "<" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">", 0
    for kind, element in _elements(content[_HEADER_BYTES:], order):
        if kind == _MATRIX:
            _check_matrix(element, order)
        elif kind == _COMPRESSED:
            stream = zlib.decompressobj()
            for start in range(0, len(element), _PIECE_BYTES):
                total += len(stream.decompress(element[start : start + _PIECE_BYTES]))
                require_size(path, total, unpacked=True)
            if not stream.eof:
                # No checksum vouches for it. Some programs write such streams, so it may yet be whole.
                for _, matrix in _elements(memoryview(zlib.decompressobj().decompress(element)), order):
                    _check_matrix(matrix, order)
