"""The file of a saved agent: a zip of `agent.json` and NumPy arrays. Nothing in it is a pickle."""

import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tddp_gym import TddpError
from tddp_gym.errors import InvalidInputError

from .files import PathLike, atomic_path, check_format

# Version 2 adds `log`: where the agent logs, and how much it prints. It also adds a learner's `tolerance`, its
# report's `margins` and the task's `units`.
# From version 2 on, an SB3Agent's `normalize` setting is read as rl-zoo3 reads it.
# Version 3 adds `track`, a learner's `goal` and an optimum's `reference`. Its task may have `outputs_only`, `n_phases`
# and several input delays.
# Version 4 adds the report's `processes` and `process_role`, the `feedforward` of measured `disturbances`, and the
# data's `setpoints`, `disturbances`, `turns`, `rewards` and `age_changes`. It also adds ADP's `method` and `modes`, a
# PlanningAgent's `step`, and the task's `input_window` and `action_memory`.
# Version 5 lists its `arrays`, and adds the task's `stamps`.
FORMAT, VERSION = "tddp-gym agent", 5
_HEADER = "agent.json"


def with_zip_suffix(path: PathLike) -> Path:
    path = Path(path)
    return path if path.suffix.lower() == ".zip" else path.with_name(f"{path.name}.zip")


def write_agent(path: PathLike, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Path:
    target = with_zip_suffix(path)
    with atomic_path(target) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(
            _HEADER, json.dumps({"format": FORMAT, "version": VERSION, "arrays": list(arrays), **header}, indent=1)
        )
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
    return target


@contextmanager
def read_agent(path: PathLike) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """The header and arrays. A part that the block finds missing or malformed is reported as damage."""
    source = Path(path) if Path(path).is_file() else with_zip_suffix(path)
    if not source.is_file():
        raise FileNotFoundError(f"There is no saved agent at {path}.")
    try:
        with zipfile.ZipFile(source) as archive:
            names = archive.namelist()
            header: Any = json.loads(archive.read(_HEADER)) if _HEADER in names else None
            check_format(header, FORMAT, VERSION, source)
            arrays = {
                name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name), allow_pickle=False)
                for name in names
                if name.endswith(".npy")
            }
        if missing := [name for name in header["arrays"] if name not in arrays] if header["version"] >= 5 else ():
            raise KeyError(f"{missing[0]}.npy is missing")
        yield header, arrays  # type: ignore[misc]
    except TddpError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise InvalidInputError(
            f"{source} is truncated, damaged or not a saved tddp-gym agent ({type(error).__name__}: {error}). "
            "Copy or save it again."
        ) from None
