"""The exact held-input stepper. It advances a batch of plants, on the last axis of every array."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .basis import history_values, projected_history
from .step_map import StepMap
from .validation import Array

Forcing: TypeAlias = Callable[[Array], Array]
"""Maps x(t) and each x(t − τᵢ), shape (1 + delays, times, n, batch), to an extra term of x', (times, n, batch)."""

_FORCING_SWEEPS = 30
_FORCING_TOLERANCE = 1e-9


class Stepper:
    """Keeps the records of recent steps in a ring, and makes the next with one matrix product."""

    def __init__(self, step_map: StepMap, dt: float, n_states: int, n_inputs: int, batch: int) -> None:
        self.map = step_map
        self._n, self._m = n_states, n_inputs
        self._slots = int(step_map.lags.max()) + 1
        self._record_size = n_inputs + len(step_map.record)
        self._matrix = np.vstack([step_map.record, step_map.cost])
        self._ring = np.zeros((self._slots * self._record_size, batch))
        self._slot = 0
        slots = (np.arange(self._slots)[:, None] - step_map.lags) % self._slots
        self._operand_rows = list(slots * self._record_size + step_map.entries)
        past = dt * np.arange(1 - self._slots, 0)[:, None]
        self.history_times: Array = np.append(past + step_map.times, 0.0)
        self._history_edges = np.append(past + step_map.edges[:-1], 0.0)

    def history_values(self, history: Callable[[float], ArrayLike]) -> Array:
        """What `start` takes for a function, shape (times, n). Its jumps keep their places within the pieces."""
        nodes = len(self.map.times) // (len(self.map.edges) - 1)
        past = projected_history(history, self._history_edges, nodes, self._n)
        return np.vstack([past, history_values(history, np.zeros(1), self._n, 0.0)])

    def start(self, members: np.ndarray, history: Array) -> None:
        """Restart some plants from their values at `history_times`, shape (times, n, len(members))."""
        n, m = self._n, self._m
        records = np.zeros((self._slots, self._record_size, len(members)))
        records[1:, m + n :] = history[:-1, self.map.stored].reshape(records[1:, m + n :].shape)
        records[-1, m : m + n] = history[-1]
        self._ring[:, members] = np.roll(records, self._slot, axis=0).reshape(-1, len(members))

    def step(self, inputs: Array, forcing: Forcing | None = None) -> tuple[Array, Array]:
        """Hold `inputs` (m, batch) for a step. Returns the new states (n, batch) and the costs (batch,)."""
        ring, slot, m, size = self._ring, self._slot, self._m, self._record_size
        first = slot * size
        ring[first : first + m] = inputs
        operands = ring.take(self._operand_rows[slot], axis=0)
        if forcing is not None:
            operands = self._with_forcing(operands, forcing)
        result = self._matrix.dot(operands)
        ring[first + m : first + size] = result[: size - m]
        self._slot = (slot + 1) % self._slots
        root = result[size - m :]
        return result[: self._n], np.vecdot(root.T, root.T)

    def _with_forcing(self, operands: Array, forcing: Forcing) -> Array:
        """Append the forcing that agrees with the states it causes, found by fixed-point iteration."""
        shape, known = (*self.map.states.shape[:-1], -1), len(operands)
        states = self.map.states.reshape(-1, self.map.states.shape[-1])
        unforced = states[:, :known] @ operands
        extra = forcing(unforced.reshape(shape)).reshape(-1, operands.shape[1])
        for _ in range(_FORCING_SWEEPS):
            previous = extra
            extra = forcing((unforced + states[:, known:] @ extra).reshape(shape)).reshape(extra.shape)
            if (np.abs(extra - previous).max(0) <= _FORCING_TOLERANCE * np.abs(extra).max(0)).all():
                break
        return np.vstack([operands, extra])
