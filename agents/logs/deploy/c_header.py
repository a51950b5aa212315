"""A controller as one C header."""

import re
import textwrap
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from string import Template
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from agents.common.io.files import atomic_path
from tddp_gym.errors import InvalidInputError

from .actuator import OVERLOAD, Actuator
from .feedforward import SampledFeedforward

CType = Literal["double", "float"]
_BYTES = {"double": 8, "float": 4}
# A long holds this much on every machine.
_LONGEST_COUNT = 2**31 - 1
_COUNTER_BYTES = 12


class Origin(NamedTuple):
    """What a controller was learned from, and the verdict on it."""

    source: str = "unknown"
    verdict: str = "not checked"
    problems: Sequence[str] = ()


class Interface(NamedTuple):
    """What a header holds whatever its controller; see `SampledController`."""

    n_outputs: int
    dt: float
    names: Sequence[str]
    track: bool
    actuator: Actuator
    feedforward: SampledFeedforward
    origin: Origin


class CCode(NamedTuple):
    """A control law: its file in `templates`, the constants that it names, and the count of numbers in its state."""

    template: str
    constants: Mapping[str, ArrayLike]
    state_size: int


@dataclass(frozen=True)
class Footprint:
    """The bytes that a header's state and constants take, to within padding."""

    ram: int
    constants: int
    c_type: CType

    def __str__(self) -> str:
        sizes = f"about {self.ram:,} B of RAM and {self.constants:,} B of constants"
        return sizes if self.c_type == "float" else f"{sizes}, or half of that in float or on an AVR"


def _literal(text: str) -> str:
    """Whatever could end a string or a comment, or start a trigraph, is written as an octal escape."""
    characters = (
        chr(byte) if re.fullmatch(rb"[\w .,;'()\[\]%+=:-]", bytes([byte])) else f"\\{byte:03o}"
        for byte in text.encode(errors="replace")
    )
    return f'"{"".join(characters)}"'


def _initialiser(values: ArrayLike, c_type: CType) -> str:
    """A number or an array of them, within the range of 32 bits, which is all that some compilers give a double."""
    array = np.asarray(values, dtype=float)
    if array.ndim == 3:
        return "{\n" + textwrap.indent(",\n".join(_initialiser(lag, c_type) for lag in array), "    ") + "\n}"
    if array.ndim:
        return "{" + ", ".join(_initialiser(entry, c_type) for entry in array) + "}"
    value = float(array.clip(-OVERLOAD, OVERLOAD))
    if abs(value) < np.finfo(np.float32).tiny:
        value = 0.0
    return repr(value) if c_type == "double" else f"{np.float32(value)!s}f"


def _identifier(path: Path) -> str:
    word = re.sub(r"[^A-Za-z0-9]+", "_", path.stem).strip("_").lower()
    return word if word[:1].isalpha() else f"controller_{word}".rstrip("_")


def _filled_in(template: str, fields: Mapping[str, object]) -> str:
    text = (Path(__file__).parent / "templates" / f"{template}.h.in").read_text(encoding="ascii")
    return Template(text).substitute(fields)


def write_header(path: Path, interface: Interface, control_law: CCode, c_type: CType) -> Footprint:
    if c_type not in _BYTES:
        raise InvalidInputError(f'c_type must be "double" or "float", got {c_type!r:.80}.')
    p, dt, names, track, actuator, feedforward, origin = interface
    m, q = feedforward.gain.shape
    constants = {
        "lowest": actuator.limits[0],
        "highest": actuator.limits[1],
        "reach": actuator.rate * dt,
        "safe": actuator.safe,
        "feedforward_gain": feedforward.gain,
        "feedforward_jump": feedforward.jump,
        "feedforward_share": feedforward.share,
        **control_law.constants,
    }
    state_size = control_law.state_size + 2 * p + 3 * m + q * (1 + feedforward.lags + 2 * m)
    constants_size = sum(np.size(values) for values in constants.values())
    counters = _COUNTER_BYTES * (2 if q else 1)
    footprint = Footprint(state_size * _BYTES[c_type] + counters, constants_size * _BYTES[c_type], c_type)
    name = _identifier(path)
    fields: dict[str, object] = {
        **{key: _initialiser(values, c_type) for key, values in constants.items()},
        **{f"{key}_length": len(np.atleast_1d(values)) for key, values in constants.items()},
        "name": name,
        "NAME": name.upper(),
        "real": c_type,
        "footprint": footprint,
        "outputs": p,
        "inputs": m,
        "disturbances": q,
        "disturbance_lags": feedforward.lags,
        "feedforward_steps": str(feedforward.steps.tolist()).replace("[", "{").replace("]", "}"),
        "period": repr(dt),
        "tracks": int(track),
        "timeout_steps": min(actuator.timeout_steps(dt) or 0, _LONGEST_COUNT),
        "longest_count": _LONGEST_COUNT,
        "overload": _initialiser(OVERLOAD, c_type),
        "source": _literal(origin.source),
        "verdict": _literal(origin.verdict),
        "problems": " \\\n    ".join(_literal(f"{line} ") for line in textwrap.wrap(" ".join(origin.problems), 100))
        or '""',
        "output_names": ", ".join(map(_literal, names[:p])),
        "input_names": ", ".join(map(_literal, names[p : p + m])),
        "disturbance_names": ", ".join(map(_literal, names[p + m :])),
    }
    fields["law"] = _filled_in(control_law.template, fields)
    fields["feedforward_part"] = _filled_in("feedforward" if q else "no_feedforward", fields)
    # Odd, so that it differs from a macro that is not defined.
    fields["fingerprint"] = f"0x{zlib.crc32(repr(fields).encode()) | 1:08x}"
    with atomic_path(path) as scratch:
        scratch.write_text(_filled_in("header", fields), encoding="ascii")
    return footprint
