"""Copies of a plant that run side by side, with their starts, their noise and the windows that their sensors read."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..basis import history_samples, history_values, projected_history
from ..errors import InvalidInputError, TddpWarning
from ..validation import Array
from .buffers import BLOCK, Batch, Draws, Tape
from .plant import Plant
from .rules import STATE_LIMIT, has_diverged
from .stepper import Stepper, VariedStepper

_VISIBLE_SMOOTHING = 0.01


def _function_values(plant: Plant, history: Callable[[float], ArrayLike], times: Array) -> Array:
    """Sample a function at `times`. Those of the past steps get its projection, in which jumps keep their places."""
    step_map, n = plant.step_map, len(plant.process_noise)
    projected = projected_history(history, step_map.over_past(step_map.edges[:-1]), step_map.nodes, n)
    # A linear plant feels only a history's integrals, which the projection keeps. A nonlinear one feels its values.
    if not plant.is_linear:
        exact = history_values(history, times[: len(projected) + 1], n, 0.0)
        if (np.abs(projected - exact[:-1]) > _VISIBLE_SMOOTHING * np.abs(exact).max(0)).any():
            warnings.warn(
                "The history jumps between two samples, and a nonlinear plant sees the jump smoothed over part "
                "of a step. Put the jump at a multiple of dt, or use a smaller dt.",
                TddpWarning,
                stacklevel=2,
            )
    return np.vstack([projected, history_values(history, times[len(projected) :], n, 0.0)])


def start_times(plant: Plant) -> Array:
    """Return the times at which a start needs its history: the stepper's, and then the window's."""
    task, step_map = plant.task, plant.step_map
    return np.append(step_map.over_past(step_map.times), task.dt * np.arange(1 - task.n_samples, 1))


def _drawn_values(plant: Plant, generators: Sequence[np.random.Generator]) -> Array:
    draws = np.empty((len(generators), plant.history.draw_size))
    for generator, row in zip(generators, draws, strict=True):
        generator.random(out=row)
    return plant.history.values(2 * draws - 1, start_times(plant))


def start_values(plant: Plant, history: Any, episodes: int) -> Array:
    """Return a user's history as states (times, n, episodes) at `start_times`."""
    task, times, n = plant.task, start_times(plant), len(plant.process_noise)
    if callable(history):
        values = _function_values(plant, history, times)
    elif len(history_samples(history, n)) in (1, task.n_samples):
        values = history_values(history, times, n, task.window or task.dt)
    else:
        raise InvalidInputError(
            f"history must be a function of θ, a constant state of shape ({n},), or the "
            f"window's samples, shape ({task.n_samples}, {n}); got {np.shape(history)}."
        )
    if np.abs(values).max() >= STATE_LIMIT:
        raise InvalidInputError(f"history must stay below {STATE_LIMIT:g}; use larger units.")
    return np.repeat(values[..., None], episodes, axis=-1)


class _Noise(Draws):
    """Normal noise of the `deviation`s, from each episode's own generator."""

    def __init__(self, batch: Batch, deviation: Array, generators: dict[int, np.random.Generator]) -> None:
        super().__init__(batch, len(deviation))
        self._deviation, self._generators = deviation, generators

    def block(self, members: np.ndarray) -> Array:
        blocks = np.empty((len(members), BLOCK, len(self._deviation)))
        for member, block in zip(members.tolist(), blocks, strict=True):
            self._generators[member].standard_normal(out=block)
        return (blocks * self._deviation).transpose(1, 2, 0)


class Simulation:
    """The plant's side of the link. `states` has the batch on its last axis.

    Attributes:
        plants: the plant that each copy runs, which differ under `variation`.
        steps: how many each episode has taken.
    """

    def __init__(self, plant: Plant, batch: Batch) -> None:
        task, self._plant, self._C, self._n = plant.task, plant, plant.output_matrix, len(plant.process_noise)
        self.plants = [plant] * (batch[0] if batch else 1)
        self._stepper = VariedStepper(plant, batch[0]) if plant.vary and batch else Stepper(plant, batch)
        self._window = Tape(batch, task.n_samples, task.n_states)
        self._in_flight = Tape(batch, task.inputs_in_flight, task.n_inputs) if task.inputs_in_flight else None
        self._has_phases = bool(task.n_phases)
        self._generators: dict[int, np.random.Generator] = {}
        self._sensor, self._disturbance = (
            _Noise(batch, deviation, self._generators) if deviation.any() else None
            for deviation in (plant.sensor_noise, plant.process_noise / np.sqrt(task.dt))
        )
        self.steps: Any = np.zeros(batch, dtype=int) if batch else 0
        self.states = np.zeros((self._n, *batch))

    def start(self, members: np.ndarray, generators: Sequence[np.random.Generator], history: Any = None) -> None:
        """Begin new episodes, each with its own generator."""
        if (vary := self._plant.vary) is None:
            self._start(members, self._plant, generators, history)
        else:
            for member, generator in zip(members.tolist(), generators, strict=True):
                # A child generator, so that a seed gives the same history with and without variation.
                self.plants[member] = vary(generator.spawn(1)[0])
                self._start(np.array([member]), self.plants[member], [generator], history)
        self._generators.update(zip(members.tolist(), generators, strict=True))
        for noise in filter(None, (self._sensor, self._disturbance)):
            noise.restart(members)
        if self._in_flight is not None:
            self._in_flight.fill(members, 0.0)
        if self.states.ndim == 1:
            self.steps = 0
        else:
            self.steps[members] = 0

    def _start(
        self, members: np.ndarray, plant: Plant, generators: Sequence[np.random.Generator], history: Any
    ) -> None:
        values = _drawn_values(plant, generators) if history is None else start_values(plant, history, len(members))
        samples = plant.task.n_samples
        self._stepper.start(members, plant, values[:-samples])
        window = (values[-samples:] if self._C is None else self._C @ values[-samples:]).transpose(2, 0, 1)
        if self._sensor is not None:
            drawn = max(samples, plant.first_readings), plant.task.n_states
            noise = np.array([generator.standard_normal(drawn)[-samples:] for generator in generators])
            window = window + noise * plant.sensor_noise
        self._window.fill(members, window.reshape(len(members), -1))
        self.states.reshape(self._n, -1)[:, members] = values[-1]

    def stop(self, members: np.ndarray) -> None:
        for noise in filter(None, (self._sensor, self._disturbance)):
            noise.stop(members)

    def advance(self, inputs: Array) -> Any:
        """Hold `inputs` (*batch, m) for one step, and return the costs."""
        sensor, noise = self._sensor, self._disturbance
        record, costs = self._stepper.step(inputs.T, None if noise is None else noise.take(noise.block), self.steps)
        self.states = states = record[: self._n]
        measured = states if self._C is None else self._C.dot(states)
        self._window.push((measured if sensor is None else measured + sensor.take(sensor.block)).T)
        if self._in_flight is not None:
            self._in_flight.push(inputs)
        self.steps = self.steps + 1
        return costs

    def readings(self) -> Array:
        """Return the observations that there would be without lags."""
        if self._in_flight is None and not self._has_phases:
            return self._window.window().copy()
        parts = [self._window.window()]
        if self._in_flight is not None:
            parts.append(self._in_flight.window())
        if self._has_phases:
            parts.append(self._plant.phases(self.steps))
        return np.concatenate(parts, -1)

    def halt_diverged(self) -> Any:
        """Tell which copies have diverged. Those stop short of overflow, and their windows stay within bounds."""
        states = self.states
        # This quick test spares a single episode the slower one.
        if states.ndim == 1 and math.hypot(*states.tolist()) < STATE_LIMIT:
            return False
        diverged = has_diverged(states)
        for member in np.flatnonzero(diverged)[:, None]:
            plant, window = self.plants[member.item()], np.atleast_2d(self._window.window())[member]
            self._window.fill(member, np.clip(np.nan_to_num(window), -STATE_LIMIT, STATE_LIMIT))
            rest = np.zeros((len(plant.step_map.over_past(plant.step_map.times)), self._n, 1))
            rest[-1] = np.clip(np.nan_to_num(states.reshape(self._n, -1)[:, member]), -STATE_LIMIT, STATE_LIMIT)
            self._stepper.start(member, plant, rest)
        return diverged
