"""One door for every kind of recorded data."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from agents.common.data.trajectories import Trajectories
from tddp_gym import Task
from tddp_gym.errors import InvalidInputError

from .readers.arrays import from_arrays, read_npz
from .readers.frames import collected, frame_columns, has_time_index
from .readers.logs import read_log
from .readers.minari_data import from_minari, open_minari

_LOG_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".log", ".xlsx", ".xlsm", ".xls", ".mat")


def is_table(path: Path) -> bool:
    """Whether a name stands for a log, rather than an NPZ file or a Minari data set."""
    return path.suffix.lower() != ".npz" and (path.is_file() or path.suffix.lower() in _LOG_SUFFIXES)


def _are_names(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(isinstance(entry, str) for entry in value)
    return isinstance(value, str)


def _is_labelled(value: Any) -> bool:
    """Whether it is a series or a frame."""
    return hasattr(value, "to_frame") or hasattr(value, "columns")


def _names_of(value: Any) -> tuple[str, ...]:
    """Return the names in a series or a frame, if all its columns have one of their own."""
    names = tuple(name for name, _ in frame_columns(value)) if _is_labelled(value) else ()
    return names if len(set(names)) == len(names) and all(name and not name.isdecimal() for name in names) else ()


def _with_clock(signals: dict[str, Any], dt: float | None) -> Trajectories:
    """`read_log`'s signals, as series, frames or arrays of one length, where the states have an index of times."""
    frame, keys = {"time": signals["states"].index}, {}
    for kind, value in signals.items():
        columns = (
            [values for _, values in frame_columns(value)]
            if _is_labelled(value)
            else np.atleast_2d(np.transpose(value))
        )
        keys[kind] = [f"{kind} {index + 1}" for index in range(len(columns))]
        frame |= zip(keys[kind], columns, strict=True)
    named: dict[str, Any] = keys
    return read_log(frame, dt=dt, **named)


def load_signals(
    data: Any, inputs: Any, outputs: Any, others: dict[str, Any], *, dt: float | None, task: Task | None
) -> Trajectories:
    """The arguments of `Learner.from_data`, where `others` are its `setpoints` and `disturbances`."""
    data, inputs, outputs = map(collected, (data, inputs, outputs))
    others = {kind: collected(value) for kind, value in others.items() if value is not None}
    dt = task.dt if dt is None and task is not None else dt
    if data is not None and _are_names(outputs) and all(map(_are_names, (inputs, *others.values()))):
        return read_log(data, outputs, inputs, dt=dt, **others)
    if (data is None) == (outputs is None) or any(map(_are_names, (inputs, *others.values()))):
        raise InvalidInputError(
            "Give either the states, as the first argument, or outputs=. Or give a data frame as the first argument, "
            "and name its columns with `outputs`, `inputs` and any others."
        )
    measured = outputs if data is None else data
    if has_time_index(measured) and np.isscalar(others.get("setpoints")):
        others["setpoints"] = np.full(np.shape(measured), others["setpoints"])
    signals = {"states": measured, "inputs": inputs, **others}
    if has_time_index(measured) and all(np.shape(value)[:1] == (len(measured),) for value in signals.values()):
        loaded = _with_clock(signals, dt)
    else:
        loaded = load_data(measured, inputs, dt=dt, task=task)
        loaded = loaded.with_setpoints(others["setpoints"]) if "setpoints" in others else loaded
        loaded = loaded.with_disturbances(others["disturbances"]) if "disturbances" in others else loaded
    if _is_labelled(measured):
        loaded = replace(loaded, state_names=_names_of(measured), input_names=_names_of(inputs))
    if "disturbances" in others:
        numbered = tuple(f"d{index + 1}" for index in range(len(loaded.disturbance_names)))
        loaded = replace(loaded, disturbance_names=_names_of(others["disturbances"]) or numbered)
    return loaded


def load_data(data: Any, inputs: Any = None, *, dt: float | None = None, task: Task | None = None) -> Trajectories:
    """Bring recorded steps into one form.

    Args:
        data: an array of states (rows, n), or a list of them; `Trajectories`; the path of an NPZ file; or a Minari data
            set or its id.
        inputs: (rows, m), with arrays. Row k's input is held until row k + 1.
        dt: the seconds between rows, with arrays.
        task: describes the env of a Minari data set that is not one of ours.

    Returns:
        The runs.

    Example:
        >>> load_data([0.0, 0.5, 0.8], [1.0, 1.0, 0.0], dt=0.1).steps
        2
    """
    dt = task.dt if dt is None and task is not None else dt
    if isinstance(data, str | os.PathLike):
        if is_table(Path(data)):
            raise InvalidInputError(
                f"Name the columns of a log first: agents.data.read_log({str(data)!r}, states=[...], inputs=[...])."
            )
        is_npz = Path(data).suffix.lower() == ".npz"
        data = replace(read_npz(data, dt), source=Path(data).name) if is_npz else open_minari(str(data))
    if hasattr(data, "iterate_episodes"):
        data = from_minari(data, task)
    if not isinstance(data, Trajectories):
        return from_arrays(data, inputs, dt)
    if not data.episodes:
        raise InvalidInputError("The data hold no episodes.")
    if dt is not None and abs(dt - data.dt) > 1e-3 * data.dt:
        raise InvalidInputError(f"The data are sampled every {data.dt:g} s, but `dt` is given as {dt:g}.")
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
        if part.disturbance_names != first.disturbance_names:
            raise InvalidInputError(f"{name} and {names[0]} differ in their measured disturbances.")
        for signal, ours, theirs in zip(first.signal_names, first.units, part.units, strict=False):
            if ours and theirs and ours != theirs:
                raise InvalidInputError(f"{name} has {signal} in {theirs}, but {names[0]} in {ours}. Convert one.")
    if len(parts) == 1:
        return first
    # No gap between two files is bridged, so each starts before the last has ended.
    rows = (row for part in parts for row in part.first_rows or [0] * len(part.episodes))
    runs, source = (run for part in parts for run in part.episodes), ", ".join(Path(name).name for name in names)
    return replace(first, episodes=tuple(runs), first_rows=tuple(rows), source=source)
