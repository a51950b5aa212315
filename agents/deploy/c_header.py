"""A controller as one C header."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from string import Template

import numpy as np

from tddp_gym.validation import Array

from ..io.files import atomic_path

# No limit. It fits a double of 32 bits too, which some microcontrollers have.
_FAR = 3e38


def _literal(text: str) -> str:
    """Whatever could end a string or a comment, or start a trigraph, is written as an octal escape."""
    characters = (
        chr(byte) if re.fullmatch(rb"[\w .,()\[\]%+=:-]", bytes([byte])) else f"\\{byte:03o}"
        for byte in text.encode(errors="replace")
    )
    return f'"{"".join(characters)}"'


def _numbers(values: Iterable[float]) -> str:
    return ", ".join(repr(float(value)) for value in values)


def _identifier(path: Path) -> str:
    word = re.sub(r"[^A-Za-z0-9]+", "_", path.stem).strip("_").lower()
    return word if word[:1].isalpha() else f"controller_{word}".rstrip("_")


def write_header(path: Path, weights: Array, dt: float, names: Sequence[str], track: bool, limits: Array) -> None:
    """See `Controller`."""
    lags, m, size = weights.shape
    name, p, (lowest, highest) = _identifier(path), size - m, np.clip(limits, -_FAR, _FAR)
    rows = ",\n".join("{" + ", ".join(f"{{{_numbers(row)}}}" for row in lag) + "}" for lag in weights)
    text = Template(Path(__file__).with_name("controller.h.in").read_text(encoding="ascii")).substitute(
        name=name,
        NAME=name.upper(),
        outputs=p,
        inputs=m,
        lags=lags,
        period=repr(float(dt)),
        tracks=int(track),
        output_names=", ".join(map(_literal, names[:p])),
        input_names=", ".join(map(_literal, names[p:])),
        lowest=_numbers(lowest),
        highest=_numbers(highest),
        weights=textwrap.indent(rows, "    "),
    )
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="ascii")
