"""The elements of any space as flat rows, as `gymnasium.spaces.flatten` gives them, but quickly and in batches."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate

from ..core.buffers import Batch
from ..errors import InvalidInputError
from ..validation import Array


class Flat:
    """Converts one element of `space`, or a batch of them. `box` is the space of one flat row."""

    def __init__(self, name: str, space: spaces.Space, batch: Batch) -> None:
        if not space.is_np_flattenable:
            raise InvalidInputError(f"Lags need an {name} space of a fixed size, but the env has {space}.")
        self.box: Any = spaces.flatten_space(space)
        self._name, self._space, self._batch, self._shape = name, space, batch, (*batch, spaces.flatdim(space))
        self._batched: Any = batch_space(space, batch[0]) if batch else space
        self._own_shape, self._is_float = self._batched.shape, np.dtype(self.box.dtype).kind == "f"

    def flatten(self, elements: Any) -> Any:
        if not self._batch:
            return spaces.flatten(self._space, elements)
        return np.array([spaces.flatten(self._space, element) for element in iterate(self._batched, elements)])

    def unflatten(self, rows: Array) -> Any:
        if not self._batch:
            return spaces.unflatten(self._space, rows)
        elements = [spaces.unflatten(self._space, row) for row in rows]
        batch: Any = create_empty_array(self._space, len(rows))
        return concatenate(self._space, elements, batch)


class _FlatBox(Flat):
    def flatten(self, elements: Any) -> Array:
        rows = np.asarray(elements)
        if rows.shape != self._shape:
            if rows.size != np.prod(self._shape):
                raise InvalidInputError(f"The {self._name} must fit {self._batched}, got the shape {rows.shape}.")
            rows = rows.reshape(self._shape)
        return rows

    def unflatten(self, rows: Array) -> Any:
        # Floats keep their precision, as they would without lags.
        elements = rows.copy() if self._is_float else rows.astype(self._space.dtype)
        return elements if elements.shape == self._own_shape else elements.reshape(self._own_shape)


class _FlatDiscrete(Flat):
    def __init__(self, name: str, space: spaces.Discrete, batch: Batch) -> None:
        super().__init__(name, space, batch)
        self._values = (int(space.start) + np.arange(int(space.n))).astype(space.dtype)

    def flatten(self, elements: Any) -> Array:
        rows = np.equal.outer(elements, self._values)
        if rows.shape != self._shape or np.count_nonzero(rows) != rows.size // len(self._values):
            raise InvalidInputError(f"The {self._name} must lie in {self._batched}, got {elements!r:.80}.")
        return rows

    def unflatten(self, rows: Array) -> Any:
        return self._values[rows.argmax(-1)]


def flat(name: str, space: spaces.Space, batch: Batch) -> Flat:
    if isinstance(space, spaces.Discrete):
        return _FlatDiscrete(name, space, batch)
    return (_FlatBox if isinstance(space, spaces.Box) else Flat)(name, space, batch)
