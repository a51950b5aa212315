"""Turn users' numbers into checked, read-only floats and arrays."""

import math
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .errors import InvalidInputError

Array: TypeAlias = NDArray[Any]


def finite_array(name: str, value: Any) -> Array:
    """A read-only float64 copy of `value`."""
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError
        array = np.array(value, dtype=np.float64)
    except (OverflowError, TypeError, ValueError):
        raise InvalidInputError.about(
            name, f"must be real numbers in rows of equal length, got {value!r:.80}."
        ) from None
    if not np.isfinite(array).all():
        raise InvalidInputError.about(name, "contains NaN or infinite values; every entry must be finite.")
    array.flags.writeable = False
    return array


def number(name: str, value: Any, *, positive: bool = False) -> float:
    """One finite number that is not negative, nor zero if `positive`."""
    array = finite_array(name, value)
    if array.ndim:
        raise InvalidInputError.about(name, f"must be one number, got shape {array.shape}.")
    if array < 0 or (positive and array == 0):
        wanted = "positive" if positive else "zero or positive, not negative"
        raise InvalidInputError.about(name, f"must be {wanted}, got {float(array):g}.")
    return float(array)


def count(name: str, value: Any, minimum: int = 1) -> int:
    """A whole number; 1e4 counts as one."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or value < minimum:
        raise InvalidInputError.about(name, f"must be a whole number of at least {minimum}, got {value!r}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """Return True or False, and refuse a text such as "no", which would count as true."""
    if not (isinstance(value, int | np.bool_) and value in (0, 1)):
        raise InvalidInputError.about(name, f"must be True or False, got {value!r:.80}.")
    return bool(value)


def per_entry(name: str, value: Any, size: int) -> Array:
    """`size` numbers that are not negative, from one shared number or one each."""
    array = finite_array(name, value)
    if array.shape not in ((), (size,)):
        raise InvalidInputError.about(name, f"must be one number or {size} numbers, got shape {array.shape}.")
    if (array < 0).any():
        raise InvalidInputError.about(name, f"must not be negative, got {array}.")
    return np.broadcast_to(array, (size,))


def matrix(name: str, value: Any, shape: tuple[int, int]) -> Array:
    """A matrix of `shape`. A single row or column may be given flat."""
    array = finite_array(name, value)
    if array.ndim < 2 and 1 in shape and array.size == math.prod(shape):
        return array.reshape(shape)
    if array.shape != shape:
        raise InvalidInputError.about(name, f"must have shape {shape}, got {array.shape}.")
    return array


def cost_weights(Q: Any, R: Any, n_states: int, n_inputs: int) -> tuple[Array, Array]:
    """Q ⪰ 0 and R ≻ 0, each from a matrix, its diagonal or a multiple of the identity."""
    return _weight("Q", Q, n_states, definite=False), _weight("R", R, n_inputs, definite=True)


def _weight(name: str, value: Any, size: int, *, definite: bool) -> Array:
    array = finite_array(name, value)
    if array.shape in ((), (size,)):
        array = array * np.eye(size)
    array = matrix(name, array, (size, size))
    # Judged at unit diagonal, so that the states' units do not matter.
    scale = np.sqrt(np.abs(np.diag(array)))
    scale[scale == 0] = 1.0
    scaled = array / np.outer(scale, scale)
    if not np.allclose(scaled, scaled.T, rtol=0, atol=1e-9):
        raise InvalidInputError.about(name, f"must be symmetric; use ({name} + {name}.T) / 2.")
    if np.linalg.eigvalsh(scaled)[0] <= (1e-12 if definite else -1e-10):
        wanted = "positive definite" if definite else "positive semidefinite"
        lowest = np.linalg.eigvalsh(array)[0]
        raise InvalidInputError.about(name, f"must be {wanted}, but has the eigenvalue {lowest:.3g}.")
    return finite_array(name, (array + array.T) / 2)


def steps_covering(duration: float, dt: float) -> int:
    """The fewest steps that span `duration`, forgiving the rounding in 1.3 / 0.05."""
    return max(0, math.ceil(min(duration / dt, 1e18) * (1 - 1e-12) - 1e-9))


def look_up(table: np.ndarray, index: Any) -> np.ndarray:
    """Return `table[index]`, also for an index that JAX traces."""
    is_traced = not isinstance(index, int | np.generic | np.ndarray)
    return (np.asarray(table, like=index) if is_traced else table)[index]
