"""The exact held-input stepper. It advances a batch of plants, on the last axis of every array."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .basis import history_values, projected_history
from .step_map import StepMap
from .validation import Array

Forcing: TypeAlias = Callable[[Array], Array]
"""The f of `Channels`: from the signals (signals × times, batch) to its values (components × times, batch)."""

_MOST_SWEEPS = 30
_FORCING_TOLERANCE = 1e-9


def _sweeps_needed(feedback: Array, times: int, slope: float | None) -> int:
    """How often f must be applied again to the signals that it has changed, at the worst."""
    if slope is None:
        return _MOST_SWEEPS
    signals, components = (size // times for size in feedback.shape)
    coupling = slope * np.abs(feedback).reshape(signals, times, components, times).sum(2).max(0, initial=0.0)
    error = np.ones(times)
    for sweeps in range(_MOST_SWEEPS):
        error = coupling @ error
        if error.max() <= _FORCING_TOLERANCE:
            return sweeps
    return _MOST_SWEEPS


def _agree(old: Array, new: Array) -> bool:
    return bool((np.abs(new - old).max(0) <= _FORCING_TOLERANCE * np.abs(new).max(0)).all())


class Stepper:
    """Keeps the records of recent steps in a ring, and makes the next with one matrix product."""

    def __init__(self, step_map: StepMap, dt: float, n_states: int, n_inputs: int, batch: int) -> None:
        self.map = step_map
        self._n, self._m, self._alone = n_states, n_inputs, batch == 1
        self._slots = int(step_map.lags.max()) + 1
        self._record_size = n_inputs + len(step_map.record)
        self._matrix = np.vstack([step_map.record, step_map.cost])
        self._record, self._root = slice(len(step_map.record)), slice(len(step_map.record), None)
        self._operands = np.zeros((self._matrix.shape[1], batch))
        known = len(self._operands) - step_map.channels.effects.shape[1] * len(step_map.times)
        # The rows of a gust follow those of the records.
        self._gust = slice(
            self._slots * self._record_size, self._slots * self._record_size + known - len(step_map.lags)
        )
        self._ring = np.zeros((self._gust.stop, batch))
        self._slot, self._places = 0, [self._places_at(slot) for slot in range(self._slots)]
        past = dt * np.arange(1 - self._slots, 0)[:, None]
        self.history_times: Array = np.append(past + step_map.times, 0.0)
        self._reading, self._feedback = map(np.ascontiguousarray, np.hsplit(step_map.signals, [known]))
        self._sweeps = _sweeps_needed(self._feedback, len(step_map.times), step_map.channels.slope)
        self._history_edges = np.append(past + step_map.edges[:-1], 0.0)

    def _places_at(self, slot: int) -> tuple[slice, np.ndarray, slice]:
        """The ring's rows for a step's input, for its operands, and for the rest of its record."""
        first, size = slot * self._record_size, self._record_size
        rows = np.append((slot - self.map.lags) % self._slots * size + self.map.entries, np.r_[self._gust])
        return slice(first, first + self._m), rows, slice(first + self._m, first + size)

    def history_values(self, history: Callable[[float], ArrayLike]) -> Array:
        """What `start` takes for a function, shape (times, n). Its jumps keep their places within the pieces."""
        past = projected_history(history, self._history_edges, self.map.nodes, self._n)
        return np.vstack([past, history_values(history, np.zeros(1), self._n, 0.0)])

    def start(self, members: np.ndarray, history: Array) -> None:
        """Restart some plants from their values at `history_times`, shape (times, n, len(members))."""
        n, m = self._n, self._m
        records = np.zeros((self._slots, self._record_size, len(members)))
        records[1:, m + n :] = history[:-1, self.map.stored].reshape(records[1:, m + n :].shape)
        records[-1, m : m + n] = history[-1]
        self._ring[: self._gust.start, members] = np.roll(records, self._slot, axis=0).reshape(-1, len(members))

    def step(self, inputs: Array, gust: Array | None = None, forcing: Forcing | None = None) -> tuple[Array, Array]:
        """Hold `inputs` (m, batch) for a step. Returns the new states (n, batch) and the costs (batch,).

        A disturbed plant needs the `gust` (n, batch), and a forced one its `forcing`.
        """
        ring = self._ring
        given, rows, recorded = self._places[self._slot]
        ring[given] = inputs
        if gust is not None:
            ring[self._gust] = gust
        if forcing is None:
            operands = ring.take(rows, 0)
        else:
            operands = self._operands
            ring.take(rows, 0, operands[: len(rows)], "clip")
            self._fill_in(forcing)
        result = self._matrix.dot(operands)
        ring[recorded] = result[self._record]
        self._slot = (self._slot + 1) % self._slots
        root = result[self._root]
        # For one plant, `dot` takes half the time.
        return result[: self._n], root.ravel().dot(root) if self._alone else np.vecdot(root.T, root.T)

    def _fill_in(self, forcing: Forcing) -> None:
        """Find the forcing that agrees with the signals it causes, by fixed-point iteration."""
        known = self._reading.shape[1]
        unforced = self._reading.dot(self._operands[:known])
        values = forcing(unforced)
        for _ in range(self._sweeps):
            signals = self._feedback.dot(values)
            signals += unforced
            previous, values = values, forcing(signals)
            if self._sweeps == _MOST_SWEEPS and _agree(previous, values):
                break
        self._operands[known:] = values
