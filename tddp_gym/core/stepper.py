"""The ring of recent steps' records, from which `plant_step` takes its operands."""

from functools import partial
from typing import Any

import numpy as np

from ..validation import Array
from .buffers import Batch
from .plant import Plant, Step
from .rules import StepMatrices, plant_step
from .step_map import StepMap


def start_records(step_map: StepMap, history: Array) -> Array:
    """Turn the values (times, n, episodes) of histories into records (slots, entries, episodes), oldest first."""
    state = slice(step_map.given, step_map.given + history.shape[1])
    size = step_map.given + step_map.matrices.record_size
    records = np.zeros((step_map.slots - 1, size, history.shape[2]), like=history)
    records[:, state.stop :] = (step_map.stored @ history[:-1]).reshape(records[:, state.stop :].shape)
    records[-1, state] = history[-1]
    return records


class Stepper:
    """Advances copies of one plant. The ring's axes are the slot, the record's entry and the batch."""

    def __init__(self, plant: Plant, batch: Batch) -> None:
        self._batch = batch
        self._load(plant)

    def _load(self, plant: Plant) -> None:
        self._plant, step_map = plant, plant.step_map
        self._matrices, self._constants, self._offsets = step_map.matrices, plant.constants, step_map.times[:, None]
        self._forcing: Any = plant.forcing
        self._slot, self._slots, self._size = 0, step_map.slots, step_map.given + step_map.matrices.record_size
        self._ring = np.zeros((self._slots * self._size, *self._batch))
        slots = np.arange(self._slots)[:, None]
        self._rows = list((slots - step_map.lags) % self._slots * self._size + step_map.entries)

    def start(self, members: np.ndarray, plant: Plant, history: Array) -> None:
        """Restart some copies from their histories (times, n, len(members)) at the Gauss points of the past steps."""
        if plant is not self._plant:
            self._load(plant)
        self._write(members, start_records(plant.step_map, history))

    def _write(self, members: np.ndarray, records: Array) -> None:
        slots = np.zeros((self._slots, self._size, len(members)))
        slots[(self._slot + np.arange(-len(records), 0)) % self._slots, : records.shape[1]] = records
        self._ring.reshape(len(self._ring), -1)[:, members] = slots.reshape(-1, len(members))

    def _operands(self) -> Array:
        return self._ring.take(self._rows[self._slot], 0)

    def step(self, inputs: Array, disturbance: Array | None, steps: Any) -> tuple[Array, Any]:
        """Hold `inputs` (m, *batch) for the step after `steps`, and return `plant_step`'s record and cost."""
        ring, plant, first = self._ring, self._plant, self._slot * self._size
        recorded = first + plant.step_map.given
        ring[first : first + len(inputs)] = inputs
        if disturbance is not None:
            ring[first + len(inputs) : recorded] = disturbance
        if plant.forcing is None:
            record, costs = plant_step(self._matrices, self._operands())
        else:
            step = Step(inputs.reshape(len(inputs), -1), steps, plant.task.dt, self._offsets, self._constants)
            check = plant.check and partial(plant.check, step)
            record, costs = plant_step(self._matrices, self._operands(), partial(self._forcing, step), check)
        ring[recorded : first + self._size] = record
        self._slot = (self._slot + 1) % self._slots
        return record, costs


class _Stack:
    """One array for each copy, on a first axis. Zeros pad them to the largest shape so far."""

    def __init__(self, count: int) -> None:
        self._count = count
        self.values: Any = np.zeros(0)

    def put(self, member: int, array: np.ndarray) -> None:
        if not len(self.values):
            self.values = np.repeat(array[None], self._count, 0)
        elif (lacking := np.maximum(np.subtract(array.shape, self.values.shape[1:]), 0)).any():
            self.values = np.pad(self.values, [(0, 0), *((0, size) for size in lacking)])
        self.values[member] = 0
        self.values[(member, *map(slice, array.shape))] = array


def _parts(plant: Plant) -> list[np.ndarray]:
    """Cut a plant's step into arrays that zeros can pad, with an axis for each thing that can differ in number."""
    step_map, times = plant.step_map, len(plant.step_map.times)
    result, reading, feedback, record_size, _ = step_map.matrices
    signals, components, known = len(reading) // times, feedback.shape[1] // times, len(step_map.lags)
    parts = [step_map.lags, step_map.entries, step_map.times]
    parts += [reading.reshape(signals, times, known), feedback.reshape(signals, times, components, times)]
    for rows in np.split(result, [record_size]):
        parts += [rows[:, :known], rows[:, known:].reshape(len(rows), components, times)]
    return [*parts, *(np.atleast_1d(constant)[..., 0] for constant in plant.constants)]


class VariedStepper(Stepper):
    """Advances copies whose parameters differ, each with matrices and operands of its own."""

    def __init__(self, plant: Plant, count: int) -> None:
        super().__init__(plant, (count,))
        self._plants, self._stacks = [plant] * count, [_Stack(count) for _ in _parts(plant)]
        self._forcing = plant.forcing if plant.shares_forcing else self._own_forcings
        self._put(0, plant)

    def _put(self, member: int, plant: Plant) -> None:
        self._plants[member], self._is_joined, step_map = plant, False, plant.step_map
        for stack, part in zip(self._stacks, _parts(plant), strict=True):
            stack.put(member, part)
        slots = max(self._slots, step_map.slots)
        size = max(self._size, step_map.given + step_map.matrices.record_size)
        if (slots, size) != (self._slots, self._size):
            ring = np.roll(self._ring.reshape(self._slots, self._size, -1), -self._slot, 0)
            ring = np.pad(ring, [(slots - self._slots, 0), (0, size - self._size), (0, 0)])
            self._ring, self._slot, self._slots, self._size = ring.reshape(slots * size, -1), 0, slots, size

    def start(self, members: np.ndarray, plant: Plant, history: Array) -> None:
        self._put(members.item(), plant)
        self._write(members, start_records(plant.step_map, history))

    def _join(self) -> None:
        lags, entries, times, reading, feedback, *rest = (stack.values for stack in self._stacks)
        count, signals = len(lags), reading.shape[1] * reading.shape[2]
        record, root = ([known, forced.reshape(*known.shape[:2], -1)] for known, forced in (rest[:2], rest[2:4]))
        self._matrices = StepMatrices(
            np.block([record, root]),
            reading.reshape(count, signals, lags.shape[1]),
            feedback.reshape(count, signals, record[1].shape[2]),
            record[0].shape[1],
            max(plant.step_map.matrices.sweeps for plant in self._plants),
        )
        self._places = (entries - lags * self._size) * count + np.arange(count)[:, None]
        self._offsets, self._constants = times.T, tuple(np.moveaxis(part, 0, -1) for part in rest[4:])
        self._is_joined = True

    def _operands(self) -> Array:
        return self._ring.take(self._places + self._slot * self._size * len(self._plants), mode="wrap").T

    def _own_forcings(self, step: Step, signals: Array) -> Array:
        columns = []
        for member, plant in enumerate(self._plants):
            own, constants = slice(member, member + 1), tuple(part[..., member, None] for part in step.constants)
            alone = Step(step.inputs[:, own], step.steps[own], step.dt, step.offsets[:, own], constants)
            columns.append(plant.forcing(alone, signals[:, own]))  # type: ignore[misc]
        return np.hstack(columns)

    def step(self, inputs: Array, disturbance: Array | None, steps: Any) -> tuple[Array, Any]:
        if not self._is_joined:
            self._join()
        return super().step(inputs, disturbance, steps)
