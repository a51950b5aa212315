"""Trajectories from arrays, and NPZ files."""

import os
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np

from agents.common.data.trajectories import Episode, Trajectories
from agents.common.io.files import PathLike, atomic_path, check_format
from tddp_gym import validation
from tddp_gym.errors import InvalidInputError
from tddp_gym.validation import Array

from .limits import require_archive_size

# In version 2 the task may have `units`, `outputs_only`, `n_phases` and several input delays.
FORMAT, VERSION = "tddp-gym data", 2


def _runs(name: str, value: Any) -> list[Array]:
    """One (rows, width) array for each episode, from one array, a list of them, or a 3-D array."""
    listed = isinstance(value, Sequence) and len(value) and np.ndim(value[0]) == 2
    parts = [validation.finite_array(name, part) for part in (value if listed else [value])]
    if parts[0].ndim == 3:
        parts = list(parts[0])
    parts = [part[:, None] if part.ndim == 1 else part for part in parts]
    if not parts or any(part.ndim != 2 or not part.size or part.shape[1] != parts[0].shape[1] for part in parts):
        raise InvalidInputError(f"{name} must have shape (rows, count), with the same count in every episode.")
    return parts


def from_arrays(states: Any, inputs: Any, dt: float | None) -> Trajectories:
    if inputs is None or dt is None:
        raise InvalidInputError("An array of states needs its `inputs` and `dt`.")
    state_runs, input_runs = _runs("states", states), _runs("inputs", inputs)
    if len(state_runs) != len(input_runs):
        raise InvalidInputError(f"There are {len(state_runs)} episodes of states but {len(input_runs)} of inputs.")
    episodes = []
    for x, u in zip(state_runs, input_runs, strict=True):
        if len(x) - len(u) not in (0, 1):
            raise InvalidInputError(
                f"inputs must have a row for each of the {len(x)} rows of states, or one fewer; got {len(u)}."
            )
        episodes.append(Episode(x, u if len(u) == len(x) else np.vstack([u, u[-1]])))
    return Trajectories(tuple(episodes), validation.number("dt", dt, positive=True))


def write_npz(path: PathLike, data: Trajectories) -> None:
    arrays: dict[str, Any] = {"format": FORMAT, "version": VERSION, **data.to_arrays()}
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **arrays)


def read_npz(path: PathLike, dt: float | None = None) -> Trajectories:
    """A file that `tddp collect` wrote, or any with `states`, `inputs`, and optionally `dt` and `episode`."""
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            require_archive_size(path, zipfile.ZipFile(file))
            arrays = {name: np.asarray(member) for name, member in archive.items()}
    except InvalidInputError:
        raise
    except Exception as error:  # NumPy and zipfile raise errors of many classes for a damaged file.
        if not os.path.isfile(path):
            raise
        raise InvalidInputError(f"{path} is truncated or not an NPZ file of plain arrays ({error!s:.200}).") from None
    if "format" in arrays:
        check_format({"format": str(arrays["format"]), "version": arrays.get("version")}, FORMAT, VERSION, path)
    if missing := [name for name in ("states", "inputs") if name not in arrays]:
        raise InvalidInputError(f"{path} has no array named {missing[0]!r}; it holds {', '.join(arrays)}.")
    try:
        states, inputs = (validation.finite_array(name, arrays[name]) for name in ("states", "inputs"))
        if "format" in arrays:
            return Trajectories.from_arrays(arrays)
        dt = arrays["dt"].item() if "dt" in arrays else dt
        if dt is None:
            raise ValueError("it holds no sampling period, so give `dt`.")
        if "episode" not in arrays:
            return from_arrays(states, inputs, dt)
        labels = arrays["episode"].reshape(len(states))
        cuts = np.flatnonzero(labels[1:] != labels[:-1]) + 1
        state_runs, input_runs = (np.split(array.reshape(len(labels), -1), cuts) for array in (states, inputs))
        return from_arrays(state_runs, input_runs, dt)
    except (KeyError, TypeError, ValueError) as error:
        raise InvalidInputError(f"{path} cannot be used: {error}") from None
