"""Episodes of one env, run side by side. The single env is a batch of one."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..basis import history_samples, history_values
from ..errors import InvalidInputError, TddpWarning
from ..lags import Lags
from ..simulation import Stepper
from ..step_map import Channels, build_step_map
from ..system import DelaySystem, Task
from ..validation import Array
from .buffers import BLOCK, Draws, Tape
from .histories import RandomHistory

STATE_LIMIT = 1e12
_VISIBLE_SMOOTHING = 0.01


class Plant(Protocol):
    """What a batch reads of an env; `DelayEnv` documents each."""

    is_linear: ClassVar[bool]
    nodes: ClassVar[int]
    first_readings: int
    task: Task
    system: DelaySystem
    lags: Lags
    output_matrix: Array | None
    sensor_noise: Array
    disturbance: Array

    @property
    def is_forced(self) -> bool: ...

    @property
    def resolution(self) -> float: ...

    def start_history(self) -> RandomHistory: ...

    def channels(self) -> Channels: ...

    def forcing(self, step: "EpisodeBatch", signals: Array) -> Array: ...

    def phases(self, steps: np.ndarray) -> Array: ...


class _Noise:
    """White noise of the `deviation`s, from each episode's own generator."""

    def __init__(self, batch: int, deviation: Array, generators: dict[int, np.random.Generator]) -> None:
        self._deviation, self._generators = deviation, generators
        self.draws = Draws(batch, len(deviation))

    def block(self, members: np.ndarray) -> Array:
        blocks = np.empty((len(members), BLOCK, len(self._deviation)))
        for member, block in zip(members.tolist(), blocks, strict=True):
            self._generators[member].standard_normal(out=block)
        return (blocks * self._deviation).transpose(1, 2, 0)


class EpisodeBatch:
    """The stepper plus what makes it an env: random starts, noise, the observed window and the clock."""

    def __init__(self, env: Plant, size: int, oldest: int = 0) -> None:
        """Readings are kept until they are `oldest` steps old."""
        task, n, self._env, self._C = env.task, env.system.n_states, env, env.output_matrix
        self._history, channels = env.start_history(), env.channels() if env.is_forced else None
        Q = task.Q if self._C is None else self._C.T @ task.Q @ self._C
        step_map = build_step_map(
            env.system,
            Q,
            task.R,
            task.dt,
            nodes=env.nodes,
            rate=env.resolution,
            channels=channels,
            disturbed=bool(env.disturbance.any()),
        )
        self._stepper = Stepper(step_map, task.dt, n, task.n_inputs, size)
        self._forced, self.map = channels is not None, step_map
        self._times = np.append(self._stepper.history_times, task.dt * np.arange(1 - task.n_samples, 1))
        self._states = Tape(size, task.n_samples, task.n_states, oldest)
        self._inputs = Tape(size, task.inputs_in_flight, task.n_inputs, oldest) if task.inputs_in_flight else None
        self._generators: dict[int, np.random.Generator] = {}
        self._sensor, self._gusts = (
            _Noise(size, deviation, self._generators) if deviation.any() else None
            for deviation in (env.sensor_noise, env.disturbance / np.sqrt(task.dt))
        )
        self._periodic = bool(task.n_phases)
        self._started_at = np.zeros(size, dtype=np.int64)
        self.clock = 0
        self.states, self.inputs = np.zeros((n, size)), np.zeros((task.n_inputs, size))

    @property
    def steps(self) -> np.ndarray:
        """Steps that each episode has taken."""
        return self.clock - self._started_at

    @property
    def times(self) -> Array:
        """The times within the next step at which a forcing is taken, shape (times, batch)."""
        return self.map.times[:, None] + self._env.task.dt * self.steps

    def _reading(self, age: int = 0) -> list[Array]:
        """The parts (numbers, batch) of the observations without lags, so many steps ago."""
        parts = [self._states.window(age)]
        if self._inputs is not None:
            parts.append(self._inputs.window(age))
        if self._periodic:
            parts.append(self._env.phases(self.clock - age - self._started_at).T)
        return parts

    def undelayed(self) -> Array:
        """The observations that there would be without lags."""
        return np.concatenate([part.T for part in self._reading()], axis=1)

    def only_undelayed(self) -> Array:
        """That of a batch of one, in less time."""
        parts = self._reading()
        return np.concatenate(parts).ravel() if len(parts) > 1 else parts[0].flatten()

    observations, only_observation = undelayed, only_undelayed

    def _measured(self, states: Array) -> Array:
        return states if self._C is None else self._C @ states

    def start(
        self, members: np.ndarray, generators: Sequence[np.random.Generator], options: dict[str, Any] | None
    ) -> None:
        """Begin new episodes, each with its own generator."""
        history = self._given_history(options)
        if history is None:
            draws = np.empty((len(members), self._history.draw_size))
            for generator, row in zip(generators, draws, strict=True):
                generator.random(out=row)
            values = self._history.values(2 * draws - 1, self._times)
        else:
            values = np.repeat(history[..., None], len(members), axis=-1)
        cut = len(self._stepper.history_times)
        self._stepper.start(members, values[:cut])
        window = self._measured(values[cut:]).transpose(2, 0, 1)
        if self._sensor is not None:
            samples, size = window.shape[1:]
            drawn = max(samples, self._env.first_readings), size
            noise = np.array([generator.standard_normal(drawn)[-samples:] for generator in generators])
            window = window + noise * self._env.sensor_noise
        self._states.window()[:, members] = window.reshape(len(members), -1).T
        if self._inputs is not None:
            self._inputs.window()[:, members] = 0.0
        self._generators.update(zip(members.tolist(), generators, strict=True))
        for source in filter(None, (self._sensor, self._gusts)):
            source.draws.restart(members, self.clock)
        self._started_at[members] = self.clock
        self.states[:, members] = values[-1]

    def _given_history(self, options: dict[str, Any] | None) -> Array | None:
        if unknown := set(options or ()) - {"history"}:
            raise InvalidInputError(f"Unknown reset options {sorted(unknown)}; the only one is 'history'.")
        history, task, n = (options or {}).get("history"), self._env.task, len(self.states)
        if history is None:
            return None
        if not callable(history) and len(history_samples(history, n)) not in (1, task.n_samples):
            raise InvalidInputError(
                f"history must be a function of θ, a constant state of shape ({n},), or the "
                f"window's samples, shape ({task.n_samples}, {n}); got {np.shape(history)}."
            )
        if callable(history):
            values = self._function_values(history)
        else:
            values = history_values(history, self._times, n, task.window or task.dt)
        if np.abs(values).max() >= STATE_LIMIT:
            raise InvalidInputError(f"history must stay below {STATE_LIMIT:g}; use larger units.")
        return values

    def _function_values(self, history: Callable[[float], ArrayLike]) -> Array:
        n, cut = len(self.states), len(self._stepper.history_times)
        projected = self._stepper.history_values(history)
        # A linear plant feels only a history's integrals, which the projection keeps. A nonlinear one feels its values.
        if not self._env.is_linear:
            exact = history_values(history, self._times[:cut], n, 0.0)
            if (np.abs(projected - exact) > _VISIBLE_SMOOTHING * np.abs(exact).max(0)).any():
                warnings.warn(
                    "The history jumps between two samples, and a nonlinear plant sees the jump smoothed over part "
                    "of a step. Put the jump at a multiple of dt, or use a smaller dt.",
                    TddpWarning,
                    stacklevel=2,
                )
        return np.vstack([projected, history_values(history, self._times[cut:], n, 0.0)])

    def advance(self, inputs: Array) -> Array:
        """Hold `inputs` (m, batch) for one step and return the costs."""
        self.inputs = inputs
        gust = None if self._gusts is None else self._gusts.draws.at(self.clock, self._gusts.block)
        self.states, costs = self._stepper.step(
            inputs, gust, partial(self._env.forcing, self) if self._forced else None
        )
        measured = self.states if self._C is None else self._C.dot(self.states)
        if self._sensor is None:
            self._states.push(measured)
        else:
            self._states.push(measured + self._sensor.draws.at(self.clock, self._sensor.block))
        if self._inputs is not None:
            self._inputs.push(inputs)
        self.clock += 1
        return costs

    def halt(self, members: np.ndarray) -> None:
        """Stop diverged plants short of overflow, and keep their observations within bounds."""
        window = self._states.window().T
        window[members] = np.clip(np.nan_to_num(window[members]), -STATE_LIMIT, STATE_LIMIT)
        rest = np.zeros((len(self._stepper.history_times), len(self.states), len(members)))
        rest[-1] = np.clip(np.nan_to_num(self.states[:, members]), -STATE_LIMIT, STATE_LIMIT)
        self._stepper.start(members, rest)
