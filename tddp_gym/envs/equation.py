"""A user's right-hand side: calling it on batches, checking it, and linearising it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import validation
from ..core.rules import STATE_LIMIT
from ..errors import InvalidInputError
from ..validation import Array

# Differences take this share of each argument's size. A slope at rest below it counts as zero.
_NUDGE = 1e-6


def _rest(equilibrium: Any, n: int, m: int) -> tuple[Array, Array]:
    is_pair = isinstance(equilibrium, tuple | list) and len(equilibrium) == 2 and (n != 2 or np.ndim(equilibrium[0]))
    x, u = equilibrium if is_pair else (np.zeros(n) if equilibrium is None else equilibrium, np.zeros(m))
    return validation.matrix("equilibrium", x, (n, 1)), validation.matrix("The equilibrium's input", u, (m, 1))


class Equation:
    """x' as a function of the column [x; each delayed x; u], whose entries are deviations from the equilibrium.

    `sizes` has the usual size of each state, and then of each input.
    """

    def __init__(self, slope: Callable[..., Any], n: int, n_delays: int, equilibrium: Any, sizes: Array) -> None:
        self._slope, self.n_states, self.n_delays = slope, n, n_delays
        x, u = _rest(equilibrium, n, len(sizes) - n)
        self._rest = np.vstack([*[x] * (1 + n_delays), u])
        sizes = np.append(np.tile(sizes[:n], 1 + n_delays), sizes[n:])
        reach = self._tried(sizes)
        self.jacobian, finer = (self._differences(share * sizes) for share in (16 * _NUDGE, _NUDGE))
        reach += np.abs(self.jacobian) @ sizes
        at_rest = self(np.zeros_like(self._rest))[:, 0]
        if not (np.abs(at_rest) <= _NUDGE * reach).all():
            raise InvalidInputError(
                f"The goal must be an equilibrium, but the slope is {at_rest} at {self.described(0 * sizes)}. Give "
                "equilibrium=x, or equilibrium=(x, u)."
            )
        if not (np.abs(self.jacobian - finer) @ sizes <= 1e-3 * reach).all():
            raise InvalidInputError(
                "The slope jumps at the equilibrium or has no derivative there. Smooth it, as tanh(x / ε) smooths "
                "sign(x). If the states are much smaller than 1, give their size as history_scale."
            )

    def __call__(self, arguments: Array) -> Array:
        n, values = self.n_states, arguments + self._rest
        states = values[: n * (1 + self.n_delays)].reshape(1 + self.n_delays, n, -1)
        slopes = np.empty((n, values.shape[1]), like=values)
        for row, entry in zip(range(n), self._slope(states[0], states[1:], values[len(states) * n :]), strict=True):
            slopes[row] = entry
        return slopes

    def _tried(self, sizes: Array) -> Array:
        """Make sure that the slope treats the entries of arrays alike, and return its size near the equilibrium."""
        points = 1e-2 * sizes[:, None] * np.random.default_rng(0).uniform(-1, 1, (len(sizes), self.n_states + 4))
        advice = (
            f"slope(x, delayed, u) must return a list of {self.n_states} derivatives, and work entry by entry where "
            "x[i], delayed[j][i] and u[k] are arrays. Use np.sin for math.sin, and np.where for if."
        )
        try:
            together, alone = self(points), np.hstack([self(point[:, None]) for point in points.T])
        except (IndexError, TypeError, ValueError) as error:
            raise InvalidInputError(f"{advice} It raised {type(error).__name__}: {error}") from error
        if together.any() and np.array_equal(together, together.astype(np.float32)):
            raise InvalidInputError(
                "The slope computes in single precision, as jax.numpy does by default. Write it with numpy, which "
                "serves in JAX too."
            )
        if not np.isfinite(together).all():
            raise InvalidInputError("The slope is NaN or infinite near the goal. Is the equilibrium= given?")
        if not np.allclose(together, alone, rtol=1e-6, atol=1e-9 * np.abs(alone).max()):
            raise InvalidInputError(f"{advice} It mixes the entries, as a sum or a norm without axis=0 does.")
        return np.abs(together).max(1)

    def _differences(self, nudges: Array) -> Array:
        return (self(np.diag(nudges)) - self(-np.diag(nudges))) / (2 * nudges)

    def described(self, arguments: Array) -> str:
        values = arguments + self._rest[:, 0]
        return f"x = {values[: self.n_states]}, u = {values[self.n_states * (1 + self.n_delays) :]}"

    @np.errstate(all="ignore")
    def escapes(self, arguments: Array, duration: float) -> bool:
        """Tell whether x runs off to infinity within `duration`, in steps of a tenth of its size."""
        arguments = arguments.copy()
        x = arguments[: self.n_states]
        for _ in range(500):
            slope = self(arguments[:, None])[:, 0]
            if np.linalg.norm(x) > 1e-3 * STATE_LIMIT or np.isinf(slope).any():
                return True
            step = 0.1 * np.linalg.norm(x) / np.linalg.norm(slope)
            if not (duration := duration - step) > 0:
                break
            x += step * slope
        return False
