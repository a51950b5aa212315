"""Tables for spreadsheets and terminals, in which users' text stays text."""

import csv
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from .files import PathLike, atomic_path


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky and not re.fullmatch(r"-[\d.e+-]+%?", cell) else cell


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """An aligned table that reads well in a terminal too."""
    lines = [[cell.replace("|", "\\|").replace("<", "\\<") for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def publish(path: PathLike, rows: Sequence[Mapping[str, str]]) -> str:
    """Write rows that are keyed by column as CSV, and return them as Markdown."""
    cells = [list(row.values()) for row in rows]
    write_csv(path, list(rows[0]), cells)
    return markdown(list(rows[0]), cells)
