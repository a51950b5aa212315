"""What all stored files share: atomic writing and a versioned header."""

import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from tddp_gym.errors import InvalidInputError

PathLike: TypeAlias = str | os.PathLike[str]


def is_same_file(first: PathLike, second: PathLike) -> bool:
    """Also through links, and where the file system ignores letter case."""
    if Path(first).exists() and Path(second).exists():
        return Path(first).samefile(second)
    return Path(first).resolve() == Path(second).resolve()


def require_writable(path: PathLike, sources: Sequence[PathLike] = ()) -> None:
    """Fail before long work, not after it, and never overwrite what the work reads."""
    target = Path(path)
    if any(is_same_file(target, source) for source in sources):
        raise InvalidInputError(f"{path} is one of the files being read. Write to another.")
    target.parent.mkdir(parents=True, exist_ok=True)
    if target.is_dir() or not os.access(target.parent, os.W_OK):
        raise InvalidInputError(f"Cannot write {path}: it is a folder, or its folder is read-only.")


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """A scratch path with the same suffix, moved to `path` once the block succeeds."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def check_format(header: Any, name: str, version: int, source: PathLike) -> None:
    """Refuse a file of another kind, or one that a later release wrote."""
    if not isinstance(header, dict) or header.get("format") != name:
        raise InvalidInputError(f"{source} is not a {name} file. Use a file that tddp-gym wrote.")
    if header.get("version") not in range(1, version + 1):
        raise InvalidInputError(
            f"{source} has format version {header.get('version')}, and this release reads up to {version}. "
            "Upgrade tddp-gym."
        )
