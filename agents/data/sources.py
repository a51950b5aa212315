"""One door for every kind of recorded data."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from tddp_gym import Task
from tddp_gym.errors import InvalidInputError

from .readers.arrays import from_arrays, read_npz
from .readers.frames import frame_columns, has_time_index, is_frame
from .readers.logs import read_log
from .readers.minari_data import from_minari, open_minari
from .trajectories import Trajectories

_LOG_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".log", ".xlsx", ".xlsm", ".xls", ".mat")


def is_table(path: Path) -> bool:
    """Whether a name stands for a log, rather than an NPZ file or a Minari data set."""
    return path.suffix.lower() != ".npz" and (path.is_file() or path.suffix.lower() in _LOG_SUFFIXES)


def _are_names(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(isinstance(entry, str) for entry in value)
    return isinstance(value, str)


def _from_columns(measured: Any, inputs: Any, dt: float | None) -> Trajectories:
    """Two series or frames, which keep their names. An index of times is the clock."""
    parts = [frame_columns(measured), frame_columns(inputs)]
    states, held = (tuple(name for name, _ in part) for part in parts)
    named = all(name and not name.isdecimal() for name in states + held) and len({*states, *held}) == len(states + held)
    if not has_time_index(measured) or len(measured) != len(inputs):
        data = from_arrays(measured, inputs, dt)
    else:
        columns = {f"column{index}": values for index, (_, values) in enumerate(parts[0] + parts[1])}
        keys = list(columns)
        data = read_log(columns | {"time": measured.index}, keys[: len(states)], keys[len(states) :], dt=dt)
    return replace(data, state_names=states if named else (), input_names=held if named else ())


def load_data(
    data: Any, inputs: Any = None, *, dt: float | None = None, task: Task | None = None, columns: Any = None
) -> Trajectories:
    """See `Learner.from_data`. With `columns`, the names of the measured ones, `data` is a data frame or a log."""
    dt = task.dt if dt is None and task is not None else dt
    if columns is not None:
        if not (_are_names(columns) and _are_names(inputs)):
            raise InvalidInputError(
                "Give either the states, as the first argument, or outputs=. "
                "With a data frame or a log as the first argument, `outputs` and `inputs` name its columns."
            )
        return read_log(data, columns, inputs, dt=dt)
    if is_frame(data) and _are_names(inputs):
        raise InvalidInputError("Name the data frame's measured columns too, with `outputs`.")
    if all(hasattr(part, "to_frame") or hasattr(part, "columns") for part in (data, inputs)):
        return _from_columns(data, inputs, dt)
    if isinstance(data, str | os.PathLike):
        if is_table(Path(data)):
            raise InvalidInputError(
                f"Name the columns of a log first: agents.data.read_log({str(data)!r}, states=[...], inputs=[...])."
            )
        data = read_npz(data, dt) if Path(data).suffix.lower() == ".npz" else open_minari(str(data))
    if hasattr(data, "iterate_episodes"):
        data = from_minari(data, task)
    if not isinstance(data, Trajectories):
        return from_arrays(data, inputs, dt)
    if not data.episodes:
        raise InvalidInputError("The data hold no episodes.")
    if dt is not None and abs(dt - data.dt) > 1e-3 * data.dt:
        raise InvalidInputError(f"The data are sampled every {data.dt:g} s, but dt is given as {dt:g}.")
    return data


def combine(parts: Sequence[Trajectories], names: Sequence[str]) -> Trajectories:
    """The episodes of several sources, which must agree in their sampling and their signals."""
    first = parts[0]
    for name, part in zip(names, parts, strict=True):
        if abs(part.dt - first.dt) > 1e-3 * first.dt:
            raise InvalidInputError(
                f"{name} is sampled every {part.dt:g} s, but {names[0]} every {first.dt:g} s. Fit them apart."
            )
        if (part.n_states, part.n_inputs) != (first.n_states, first.n_inputs):
            raise InvalidInputError(f"{name} and {names[0]} differ in their numbers of states or inputs.")
        for signal, ours, theirs in zip(first.signal_names, first.units, part.units, strict=False):
            if ours and theirs and ours != theirs:
                raise InvalidInputError(f"{name} has {signal} in {theirs}, but {names[0]} in {ours}. Convert one.")
    return replace(first, episodes=tuple(episode for part in parts for episode in part.episodes))
