"""Buffers that keep the work of a step small: windows of signals, and random numbers that are drawn ahead."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from ..validation import Array

BLOCK = 128


class Tape:
    """The latest samples of a signal, a row per episode, so that a window is one slice."""

    def __init__(self, batch: int, samples: int, width: int) -> None:
        self._width, self._length = width, samples * width
        self._capacity = self._length + max(samples, 64) * width
        self._values = np.zeros((batch, self._capacity))
        self._end = self._length

    def window(self) -> Array:
        return self._values[:, self._end - self._length : self._end]

    def push(self, samples: Array) -> None:
        if self._end == self._capacity:
            self._values[:, : self._length] = self.window()
            self._end = self._length
        self._values[:, self._end : self._end + self._width] = samples.T
        self._end += self._width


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
            self._ring[slot:, :, members], self._ring[:slot, :, members] = block[: BLOCK - slot], block[BLOCK - slot :]
        return self._ring[slot]
