"""Buffers that keep the work of a step small: windows of signals, and random numbers that are drawn ahead."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from ..validation import Array

BLOCK = 128


class Tape:
    """The latest `samples` of a signal, and `spare` ones before them, so that a window is one slice.

    Episodes run along the last axis, but each one's numbers lie together in memory, as they do in an observation.
    """

    def __init__(self, batch: int, samples: int, width: int, spare: int = 0) -> None:
        self._width, self._length, self._kept = width, samples * width, (samples + spare) * width
        self._capacity = self._kept + max(samples + spare, 64) * width
        self._values = np.zeros((self._capacity, batch), order="F")
        self._end = self._kept

    def push(self, samples: Array) -> None:
        end = self._end
        if end == self._capacity:
            end = self._kept
            self._values[:end] = self._values[-end:]
        self._end = end + self._width
        self._values[end : self._end] = samples

    def window(self, age: int = 0) -> Array:
        """As it was so many steps ago."""
        end = self._end - age * self._width
        return self._values[end - self._length : end]

    def sample(self, age: int) -> Array:
        end = self._end - age * self._width
        return self._values[end - self._width : end]


class Draws:
    """Each episode's own random numbers, drawn a block of steps at a time because a generator call is slow.

    An episode's blocks count from its own start, but lie in a ring by the batch's clock, so that a step is one slice.
    """

    def __init__(self, batch: int, width: int, dtype: DTypeLike = float) -> None:
        self._ring = np.zeros((BLOCK, width, batch), dtype)
        self._first_slots = np.zeros(batch, dtype=int)
        self._due: set[int] = set()

    def restart(self, members: np.ndarray, clock: int) -> None:
        self._first_slots[members] = clock % BLOCK
        self._due = set(self._first_slots.tolist())

    def at(self, clock: int, draw: Callable[[np.ndarray], Array]) -> Array:
        """The numbers (width, batch) of a step. `draw(members)` gives new blocks, shape (BLOCK, width, members)."""
        slot = clock % BLOCK
        if slot in self._due:
            members = np.flatnonzero(self._first_slots == slot)
            block = draw(members)
            # A slice is several times as fast.
            due = members if len(self._due) > 1 else slice(None)
            self._ring[slot:, :, due], self._ring[:slot, :, due] = block[: BLOCK - slot], block[BLOCK - slot :]
        return self._ring[slot]
