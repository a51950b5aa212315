"""Running NumPy code on JAX's arrays, through NumPy's protocols for other array types (NEP 13, 18 and 35).

So the rules, the plants and a user's `slope` are written once. Such code must make new arrays with `like=`, and must
not write through a slice, which is a copy here.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def _power(base: Any, exponent: Any) -> jax.Array:
    """Give a root the slope zero at zero. An infinite one would turn every gradient through a clipped force to NaN."""
    if not (isinstance(exponent, float) and 0 < exponent < 1):
        return jnp.power(base, exponent)
    safe = jnp.where(base == 0, 1, base)
    return jnp.where(base == 0, 0, jnp.sqrt(safe) if exponent == 0.5 else safe**exponent)


_REPLACED: dict[np.ufunc, Callable[..., Any]] = {np.power: _power, np.sqrt: lambda base: _power(base, 0.5)}


def _is_traced(value: Any) -> bool:
    return isinstance(value, Traced)


def _unwrapped(tree: Any) -> Any:
    def plain(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray):
            # JAX would remember the precision in which it first met a constant, even if x64 is switched later.
            return leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype))
        return leaf.value if _is_traced(leaf) else leaf

    return jax.tree.map(plain, tree, is_leaf=_is_traced)


def traced(tree: Any) -> Any:
    """Wrap each JAX array in a tree of tuples, lists and dicts."""
    return jax.tree.map(lambda leaf: Traced(leaf) if isinstance(leaf, jax.Array) else leaf, _unwrapped(tree))


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a NumPy function on JAX's arrays, and return JAX's arrays."""
    return _unwrapped(function(*traced(arguments)))


def _in_jax(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    return traced(function(*_unwrapped(arguments), **_unwrapped(keywords)))


@jax.tree_util.register_pytree_node_class
class Traced(np.lib.mixins.NDArrayOperatorsMixin):
    """A JAX array on which NumPy's functions call JAX's of the same name."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **keywords: Any) -> Any:
        function = _REPLACED.get(ufunc) or getattr(jnp, ufunc.__name__)
        result = _in_jax(function if method == "__call__" else getattr(function, method), *inputs, **keywords)
        if out is not None and _is_traced(out[0]):
            out[0].value = result.value
        return result

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        module = jnp.linalg if function.__module__ == "numpy.linalg" else jnp
        return _in_jax(getattr(module, function.__name__), *arguments, **keywords)

    def __array__(self, *arguments: Any, **keywords: Any) -> np.ndarray:
        raise TypeError("A traced array has no values yet, so it cannot go into np.array. Use np.stack.")

    def __bool__(self) -> bool:
        return bool(self.value)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self.value, name)
        return (lambda *given, **named: _in_jax(found, *given, **named)) if callable(found) else traced(found)

    def __getitem__(self, index: Any) -> "Traced":
        return Traced(self.value[_unwrapped(index)])

    def __setitem__(self, index: Any, values: Any) -> None:
        self.value = self.value.at[_unwrapped(index)].set(_unwrapped(values))

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator["Traced"]:
        return map(Traced, self.value)

    # With these three, JAX's own functions take it too.

    def __jax_array__(self) -> jax.Array:
        return self.value

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (self.value,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Any]) -> "Traced":
        return cls(*children)


@jax.custom_batching.custom_vmap
def in_any_copy(flag: jax.Array) -> jax.Array:
    """Tell whether the flag is set in any copy under `vmap`, so that `lax.cond` can skip what no copy needs."""
    return flag


@in_any_copy.def_vmap
def _over_copies(size: int, is_batched: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_copy(flags.any()), False
