"""Tables for spreadsheets, terminals and papers, in which users' text stays text."""

import csv
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from .files import PathLike, atomic_path

# An underscore within a word, or a bracket that starts no link, means nothing to Markdown and reads better as it is.
_MARKUP = re.compile(r"[\\|<*`$~]|&(?=#?\w+;)|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[])")
_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {sign: f"{{{sign}}}" for sign in "[]*"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"<": "$<$", ">": "$>$", "≤": r"$\leq$", "×": r"$\times$", "−": "$-$", "–": "--", "→": r"$\to$"}


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky and not re.fullmatch(r"-[\d.e+-]+%?", cell) else cell


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)


def _one_line(text: str) -> str:
    """Replace line breaks and the characters that control a terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text)


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return an aligned table that reads well in a terminal too."""
    lines = [[_MARKUP.sub(r"\\\g<0>", _one_line(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def latex(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a `tabular` that needs no package."""
    cells = ([_one_line(cell).translate(str.maketrans(_LATEX)) for cell in row] for row in (header, *rows))
    first, *others = (" & ".join(row) + r" \\" for row in cells)
    begin = rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}"
    return "\n".join([begin, r"\hline", first, r"\hline", *others, r"\hline", r"\end{tabular}"])


def write_latex(path: PathLike, tables: Mapping[str, tuple[Sequence[str], Iterable[Sequence[str]]]]) -> None:
    """Write each table under its title, which is a comment."""
    with atomic_path(path) as scratch:
        blocks = (f"% {_one_line(title)}\n{latex(*table)}\n" for title, table in tables.items())
        scratch.write_text("\n".join(blocks), encoding="utf-8")


def publish(path: PathLike, rows: Sequence[Mapping[str, str]]) -> str:
    """Write rows that are keyed by column as CSV, and return them as Markdown."""
    cells = [list(row.values()) for row in rows]
    write_csv(path, list(rows[0]), cells)
    return markdown(list(rows[0]), cells)
