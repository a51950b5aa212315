"""Buffers that keep the work of a step small: windows of signals, and random numbers that are drawn ahead."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from ..validation import Array

BLOCK = 128
Batch: TypeAlias = tuple[()] | tuple[int]
"""The shape of a batch. A single episode has the empty one, which makes its arrays vectors and its counts numbers."""


class Tape:
    """The latest `samples` of a signal, kept so that their window is one slice. Episodes lie on the first axis."""

    def __init__(self, batch: Batch, samples: int, width: int, dtype: DTypeLike = float) -> None:
        self._width, self._length = width, samples * width
        self._capacity = self._length + max(samples, 64) * width
        self._values = np.zeros((*batch, self._capacity), dtype)
        self._end = self._length

    def push(self, samples: Array) -> None:
        end = self._end
        if end == self._capacity:
            end = self._length
            self._values[..., :end] = self.window()
        self._end = end + self._width
        self._values[..., end : self._end] = samples

    def window(self) -> Array:
        return self._values[..., self._end - self._length : self._end]

    def fill(self, members: np.ndarray, windows: Array | float) -> None:
        np.atleast_2d(self.window())[members] = windows


class Draws:
    """Each episode's own random numbers, drawn a block of steps at a time because a generator call is slow.

    An episode's blocks count from its own start, but lie in a ring by the batch's clock, so that a step is one slice.
    """

    def __init__(self, batch: Batch, width: int, dtype: DTypeLike = float) -> None:
        self._ring = np.zeros((BLOCK, width, *batch), dtype)
        self._first_slots = np.full(batch or 1, -1)
        self._slot, self._due = 0, set[int]()

    def restart(self, members: np.ndarray) -> None:
        self._first_slots[members] = self._slot
        self._due.add(self._slot)

    def stop(self, members: np.ndarray) -> None:
        """Draw no more for episodes that have ended, so that their next ones find the generators as they were."""
        self._first_slots[members] = -1

    def take(self, draw: Callable[[np.ndarray], Array]) -> Array:
        """Return the next step's numbers (width, *batch). `draw(members)` gives blocks (BLOCK, width, members)."""
        slot = self._slot
        if slot in self._due:
            self._refill(slot, draw)
        self._slot = (slot + 1) % BLOCK
        return self._ring[slot]

    def _refill(self, slot: int, draw: Callable[[np.ndarray], Array]) -> None:
        if not len(members := np.flatnonzero(self._first_slots == slot)):
            self._due.discard(slot)
            return
        ring, block = np.atleast_3d(self._ring), draw(members)
        # A slice is several times as fast.
        due = members if len(members) < len(self._first_slots) else slice(None)
        ring[slot:, :, due], ring[:slot, :, due] = block[: BLOCK - slot], block[BLOCK - slot :]
