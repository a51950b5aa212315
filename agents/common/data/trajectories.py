"""Recorded states and inputs: what every learner learns from."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from tddp_gym import Task
from tddp_gym.errors import InvalidInputError
from tddp_gym.validation import Array, finite_array


def signal_names(n: int, m: int, states: Sequence[str] = (), inputs: Sequence[str] = ()) -> tuple[str, ...]:
    """The states' names, then the inputs'; x1, x2, … and u1, u2, … where none are given."""
    return (*(states or (f"x{i + 1}" for i in range(n))), *(inputs or (f"u{i + 1}" for i in range(m))))


def known_delay(delay: Any) -> Any:
    """A user's `delay` as a `Task` holds it, where None means unknown."""
    if isinstance(delay, str) and delay != "estimate":
        raise InvalidInputError(f'`delay` must be a time in seconds or "estimate", got {delay!r}.')
    return None if isinstance(delay, str) else delay


@dataclass(frozen=True, eq=False)
class Episode:
    """Holds the states and inputs of one unbroken run.

    Attributes:
        states: shape (rows, n).
        inputs: shape (rows, m). Each is held until the next row, so the last is never applied.
        lead_in: the first rows that are history which the plant need not have produced, such as an env's initial
            window. Only the steps from there on obey the dynamics.
        setpoints: (rows, n), those of a loop that ran, if known.
        disturbances: (rows, q), measured ones. They are held like the inputs.
        turns: (rows,), the phases of a periodic plant as shares of its period.
        rewards: (rows,), what the step from each row earned.

    Example:
        >>> Episode(np.zeros((5, 2)), np.ones((5, 1))).signals.shape
        (5, 3)
    """

    states: Array
    inputs: Array
    lead_in: int = 0
    setpoints: Array | None = None
    disturbances: Array | None = None
    turns: Array | None = None
    rewards: Array | None = None

    @classmethod
    def from_window(cls, window: Array, in_flight: Array, states: Array, inputs: Array) -> "Episode":
        """The run that starts from an observation's two parts, where `inputs[k]` led to `states[k]`."""
        lead_in = max(len(window) - 1, len(in_flight))
        before, after = np.zeros((lead_in - len(in_flight), inputs.shape[1])), np.zeros_like(inputs[:1])
        return cls(
            np.concatenate([np.repeat(window[:1], lead_in + 1 - len(window), axis=0), window, states]),
            np.concatenate([before, in_flight, inputs, after]),
            lead_in,
        )

    @classmethod
    def from_lockstep(cls, task: Task, first: Array, states: list[Array], inputs: list[Array]) -> list["Episode"]:
        """The runs of env copies that start from the observations `first`; the lists have an entry a step."""
        parts = zip(*task.split(first), np.stack(states, 1), np.stack(inputs, 1), strict=True)
        return [cls.from_window(*part) for part in parts]

    def __getitem__(self, rows: slice | np.ndarray) -> "Episode":
        """Some rows of every signal, with the same `lead_in`."""
        return replace(self, **{name: part[rows] for name, part in self.parts.items()})

    @property
    def parts(self) -> dict[str, Any]:
        """The fields that have a row for each sample."""
        return {name: part for name, part in vars(self).items() if isinstance(part, np.ndarray)}

    @property
    def signals(self) -> Array:
        """The rows [x, u]."""
        return np.hstack([self.states, self.inputs])

    def usable_steps(self, lookback: int) -> int:
        """The steps that have `lookback` rows of history before them."""
        return max(len(self.states) - 1 - max(self.lead_in, lookback), 0)


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Holds the recorded runs of one plant, in physical units.

    Attributes:
        episodes: the runs.
        dt: the seconds between rows.
        state_names: those of the states, or of the outputs.
        input_names: those of the inputs.
        task: that of the env that made them.
        units: what a log's header says of its states and inputs.
        disturbance_names: those of the measured disturbances.
        age_changes: under lags, how often each age followed each other: of the held action, then of the reading.
        first_rows: in a log that was split at gaps, the row of its clock at which each run begins.
        source: the names of the files that were read.

    Example:
        >>> Trajectories((Episode(np.zeros((5, 2)), np.ones((5, 1))),), dt=0.1).steps
        4
    """

    episodes: tuple[Episode, ...]
    dt: float
    state_names: tuple[str, ...] = ()
    input_names: tuple[str, ...] = ()
    task: Task | None = None
    units: tuple[str, ...] = ()
    disturbance_names: tuple[str, ...] = ()
    age_changes: Array | None = None
    first_rows: tuple[int, ...] = ()
    source: str = ""

    @property
    def n_states(self) -> int:
        return self.episodes[0].states.shape[1]

    @property
    def n_inputs(self) -> int:
        return self.episodes[0].inputs.shape[1]

    @property
    def signal_names(self) -> tuple[str, ...]:
        return signal_names(self.n_states, self.n_inputs, self.state_names, self.input_names)

    @property
    def steps(self) -> int:
        return self.usable_steps(0)

    def usable_steps(self, lookback: int) -> int:
        return sum(episode.usable_steps(lookback) for episode in self.episodes)

    def stacked(self) -> Array:
        """The rows [x, u] of all episodes, one after another."""
        return np.vstack([run.signals for run in self.episodes])

    def with_setpoints(self, setpoints: Any) -> "Trajectories":
        """`setpoints` have the shape of the states, or are one for each state that holds throughout."""
        runs, n = self.episodes, self.n_states
        by_run = (
            len(runs) > 1 and isinstance(setpoints, Sequence) and len(setpoints) == len(runs) and np.ndim(setpoints[0])
        )
        parts = [finite_array("setpoints", part) for part in (setpoints if by_run else [setpoints])]
        if parts[0].shape in ((), (n,)):
            parts = [np.broadcast_to(parts[0], run.states.shape) for run in runs]
        rows = np.concatenate([part.reshape(-1, part.shape[-1] if part.ndim > 1 else 1) for part in parts])
        ends = np.cumsum([len(run.states) for run in runs])
        if rows.shape != (ends[-1], n):
            raise InvalidInputError(
                f"`setpoints` must have a row for each of the {ends[-1]:,} rows of outputs, and a column for each of "
                f"the {n} output(s); got shape {rows.shape}."
            )
        pairs = zip(runs, np.split(rows, ends[:-1]), strict=True)
        return replace(self, episodes=tuple(replace(run, setpoints=part) for run, part in pairs))

    def with_disturbances(self, disturbances: Any) -> "Trajectories":
        """`disturbances` have a row for each row of the states, in one array or in one for each episode."""
        runs = self.episodes
        by_run = len(runs) > 1 and np.ndim(disturbances[0] if isinstance(disturbances, Sequence) else 0) > 0
        parts = [finite_array("disturbances", part) for part in (disturbances if by_run else [disturbances])]
        widths = {part.shape[-1] if part.ndim > 1 else 1 for part in parts}
        ends = np.cumsum([len(run.states) for run in runs])
        if len(widths) != 1 or 0 in widths or sum(part.size for part in parts) != ends[-1] * max(widths):
            raise InvalidInputError(
                f"`disturbances` must have a row for each of the {ends[-1]:,} rows of outputs, and a column for each "
                f"disturbance; got shape {parts[0].shape}."
            )
        rows = np.concatenate([part.reshape(-1, *widths) for part in parts])
        pairs = zip(runs, np.split(rows, ends[:-1]), strict=True)
        names = tuple(f"d{index + 1}" for index in range(rows.shape[1]))
        return replace(
            self, episodes=tuple(replace(run, disturbances=part) for run, part in pairs), disturbance_names=names
        )

    def disturbances_as_inputs(self) -> "Trajectories":
        runs = (
            replace(run, inputs=np.hstack([run.inputs, run.parts["disturbances"]]), disturbances=None)
            for run in self.episodes
        )
        names = (*self.signal_names[self.n_states :], *self.disturbance_names)
        return replace(self, episodes=tuple(runs), input_names=names, disturbance_names=())

    def last_inputs_as(self, field: str, names: Sequence[str]) -> "Trajectories":
        """With the last inputs, which have these `names`, as the "setpoints" or the "disturbances"."""
        if not names:
            return self
        m = self.n_inputs - len(names)
        moved: list[dict[str, Any]] = [{"inputs": run.inputs[:, :m], field: run.inputs[:, m:]} for run in self.episodes]
        return replace(
            self,
            episodes=tuple(replace(run, **parts) for run, parts in zip(self.episodes, moved, strict=True)),
            input_names=self.input_names[:m],
            units=self.units[: self.n_states + m],
            disturbance_names=tuple(names) if field == "disturbances" else self.disturbance_names,
        )

    def task_with(self, delay: Any, given: dict[str, Any], base: Task | None) -> Task:
        """The task of these data. `delay` and the entries of `given` that are not None replace those of `base`."""
        base = base or self.task
        largest = max(float(np.abs(episode.inputs).max()) for episode in self.episodes)
        known: dict[str, Any] = {"max_input": largest or 1.0} if base is None else base.to_dict()
        if delay is not None:
            known["delay"] = known_delay(delay)
        known |= {name: value for name, value in given.items() if value is not None}
        if missing := [name for name in ("delay", "Q", "R") if name not in known]:
            hint = ' `delay` may be 0 or "estimate".' if "delay" in missing else ""
            raise InvalidInputError(f"The data do not say what `{'` and `'.join(missing)}` should be; give them.{hint}")
        return Task(**{**known, "n_states": self.n_states, "n_inputs": self.n_inputs, "dt": self.dt})

    def to_arrays(self) -> dict[str, np.ndarray]:
        about = {"states": self.state_names, "inputs": self.input_names, "task": self.task and self.task.to_dict()}
        if self.disturbance_names:
            about["disturbances"] = self.disturbance_names
        shared = [name for name in self.episodes[0].parts if all(name in run.parts for run in self.episodes)]
        return {
            **{name: np.concatenate([run.parts[name] for run in self.episodes]) for name in shared},
            **({} if self.age_changes is None else {"age_changes": self.age_changes}),
            "lengths": np.array([len(episode.states) for episode in self.episodes]),
            "lead_ins": np.array([episode.lead_in for episode in self.episodes]),
            "dt": np.array(self.dt),
            "about": np.array(json.dumps(about)),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Trajectories":
        about, cuts = json.loads(str(arrays["about"])), np.cumsum(arrays["lengths"])[:-1]
        parts = {field.name: np.split(arrays[field.name], cuts) for field in fields(Episode) if field.name in arrays}
        episodes = tuple(
            Episode(**{name: runs[index] for name, runs in parts.items()}, lead_in=lead_in)
            for index, lead_in in enumerate(arrays["lead_ins"].tolist())
        )
        task = about["task"] and Task(**about["task"])
        states, inputs, disturbances = (tuple(about.get(kind, ())) for kind in ("states", "inputs", "disturbances"))
        extras: dict[str, Any] = {"disturbance_names": disturbances, "age_changes": arrays.get("age_changes")}
        return cls(episodes, float(arrays["dt"]), states, inputs, task, **extras)
