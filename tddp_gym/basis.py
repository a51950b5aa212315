"""Piecewise Legendre polynomials on a history, and the coordinates that they give it."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from . import validation
from .errors import InvalidInputError, TddpWarning
from .validation import Array

History: TypeAlias = Callable[[float], ArrayLike] | ArrayLike
"""A function of a scalar θ ≤ 0, a constant vector, or evenly spaced samples, oldest first."""

# The share of a history's size that an interval's polynomial may miss, averaged over the interval.
_PROJECTION_TOLERANCE = 1e-6
_MAX_HISTORY_CALLS = 200_000


@cache
def _gauss(count: int) -> tuple[Array, Array]:
    return legendre.leggauss(count)


def gauss_rule(edges: ArrayLike, count: int) -> tuple[Array, Array]:
    """Nodes and weights of `count` Gauss points between each pair of neighbouring edges."""
    nodes, weights = _gauss(count)
    edges = np.asarray(edges, dtype=np.float64)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


def lag_weights(lag: float, count: int) -> Array:
    """Weights on `count` samples, oldest first, that interpolate `lag` steps before the newest."""
    position = np.clip(count - 1 - round(lag, 9), 0, count - 1)
    return np.maximum(1 - np.abs(np.arange(count) - position), 0.0)


def history_values(history: History, theta: Array, size: int, span: float) -> Array:
    """A history at `theta`, shape (len(theta), size). Samples cover [−span, 0], joined by lines."""
    if callable(history):
        values = validation.finite_array("history", [history(float(point)) for point in theta])
        if values.size != len(theta) * size:
            raise InvalidInputError(
                f"The history function must return {size} values, but returned shape {values.shape[1:]}."
            )
        return values.reshape(len(theta), size)
    samples = history_samples(history, size)
    grid = np.linspace(-span, 0, len(samples))
    return np.column_stack([np.interp(theta, grid, column) for column in samples.T])


def projected_history(history: Callable[[float], ArrayLike], edges: Array, count: int, size: int) -> Array:
    """The history's least-squares polynomial on each interval, at the nodes of `gauss_rule(edges, count)`.

    For a smooth function these are its own values. Where the polynomial through them misses the function at an
    interval's ends, the interval is bisected, which closes in on jumps and corners.
    """
    nodes, weights = _gauss(count)
    to_values = legendre.legvander(nodes, count - 1)
    norms = np.arange(count)[:, None] + 0.5
    # Just inside, so that a jump at an edge needs no search.
    ends = np.array([-1.0, 1.0]) * (1 - _PROJECTION_TOLERANCE)
    to_ends = legendre.legvander(ends, count - 1) @ (norms * to_values.T * weights)
    moments, scale, calls = np.zeros((len(edges) - 1, count, size)), np.zeros(size), 0
    # Each part is an interval's stretch `centres` ± `half`, in coordinates that run from −1 to 1 over the interval.
    intervals, centres, half = np.arange(len(moments)), np.zeros(len(moments)), 1.0
    while len(intervals):
        points = centres[:, None] + half * np.append(nodes, ends)
        theta = edges[intervals, None] + np.diff(edges)[intervals, None] * (points + 1) / 2
        values = history_values(history, theta.ravel(), size, 0.0).reshape(*theta.shape, size)
        scale, calls = np.maximum(scale, np.abs(values).max((0, 1))), calls + theta.size * (half < 1)
        misfit = np.abs(to_ends @ values[:, :count] - values[:, count:])
        rough = (half * misfit > _PROJECTION_TOLERANCE * scale).any((1, 2))
        if calls + 2 * theta[rough].size > _MAX_HISTORY_CALLS:
            warnings.warn(
                f"The history function is too rough to resolve in {_MAX_HISTORY_CALLS:,} calls, so it is smoothed. "
                "Give a function that is smooth between its jumps, and returns the same value for the same θ.",
                TddpWarning,
                stacklevel=2,
            )
            rough[:] = False
        tests = legendre.legvander(points[~rough, :count], count - 1) * (half * weights[:, None])
        np.add.at(moments, intervals[~rough], tests.transpose(0, 2, 1) @ values[~rough, :count])
        half /= 2
        intervals, centres = np.repeat(intervals[rough], 2), (centres[rough, None] + [-half, half]).ravel()
    return (to_values @ (norms * moments)).reshape(-1, size)


def history_samples(history: Any, size: int) -> Array:
    """A constant or sampled history as rows; a flat array is read as an observation is."""
    samples = validation.finite_array("history", history)
    flat = samples.ndim < 2 and samples.size % size == 0
    if samples.size == 0 or not (flat or samples.shape[1:] == (size,)):
        raise InvalidInputError(
            f"history must be a function of θ, {size} constant values, or samples of shape "
            f"(count, {size}); got shape {samples.shape}."
        )
    return samples.reshape(-1, size)


@dataclass(frozen=True)
class Basis:
    """Orthonormal Legendre polynomials, `sizes[j]` of them between `edges[j]` and `edges[j + 1]`.

    The edges rise from minus the span to zero. The default is the empty basis of a history of no length.
    """

    edges: tuple[float, ...] = (0.0,)
    sizes: tuple[int, ...] = ()

    @classmethod
    def between(cls, lookbacks: Iterable[float], size: Callable[[float, float], int]) -> "Basis":
        """Pieces that end at each of `lookbacks`, with `size(length, span)` functions on each."""
        ordered = sorted(lookbacks, reverse=True)
        span = max([0.0, *ordered])
        edges: list[float] = []
        for lookback in ordered:
            if lookback > 1e-9 * span and (not edges or -lookback - edges[-1] > 1e-9 * span):
                edges.append(-float(lookback))
        edges.append(0.0)
        return cls(tuple(edges), tuple(size(right - left, span) for left, right in pairwise(edges)))

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def span(self) -> float:
        return -self.edges[0]

    def __call__(self, theta: ArrayLike) -> Array:
        """Every basis function at `theta`, shape (..., size); zero outside the span.

        An inner edge belongs to the piece on its right.
        """
        points = np.asarray(theta, dtype=np.float64)
        values = np.zeros((*points.shape, self.size))
        piece = np.searchsorted(self.edges[1:-1], points, side="right")
        inside = (points >= -self.span * (1 + 1e-9)) & (points <= self.span * 1e-9)
        start = 0
        for index, ((left, right), size) in enumerate(zip(pairwise(self.edges), self.sizes, strict=True)):
            here = inside & (piece == index)
            unit = 2 * (points[here] - left) / (right - left) - 1
            norms = np.sqrt((2 * np.arange(size) + 1) / (right - left))
            values[here, start : start + size] = legendre.legvander(unit, size - 1) * norms
            start += size
        return values

    def quadrature(self, breaks: ArrayLike = (), extra: int = 2) -> tuple[Array, Array]:
        """A rule for a basis function times a function that is smooth between `breaks`."""
        edges = np.union1d(self.edges, np.clip(breaks, -self.span, 0))
        return gauss_rule(edges, max(self.sizes, default=0) // 2 + extra)

    def sample_weights(self, dt: float, count: int, points: int = 2) -> Array:
        """W with W @ samples = ∫ φ(θ) x(θ) dθ for `count` samples that end at θ = 0.

        Between two samples, x is the polynomial through the nearest `points`: by default a line.
        """
        grid, points = dt * np.arange(1 - count, 1), min(points, count)
        theta, weights = self.quadrature(grid, extra=1 + (points + 1) // 2)
        position = (theta - grid[0]) / dt
        first = np.clip(position.astype(int) + 1 - points // 2, 0, count - points)
        weighted, result = self(theta) * weights[:, None], np.zeros((count, self.size))
        for node in range(points):
            factors = [(position - first - other) / (node - other) for other in range(points) if other != node]
            np.add.at(result, first + node, weighted * np.prod(factors, axis=0)[..., None])
        return result.T

    def held_weights(self, dt: float, count: int) -> Array:
        """W with W @ inputs = ∫ φ(θ) u(θ) dθ for the last `count` inputs, each held for dt."""
        theta, weights = self.quadrature(dt * np.arange(-count, 0))
        step = np.clip(np.floor(theta / dt).astype(int) + count, 0, count - 1)
        result = np.zeros((count, self.size))
        np.add.at(result, step, self(theta) * weights[:, None])
        return result.T

    def overlap(self, other: "Basis") -> Array:
        """∫ φ(θ) ψ(θ)' dθ with the functions ψ of `other`."""
        theta, weights = self.quadrature(other.edges, extra=max(other.sizes, default=0) // 2 + 2)
        return (self(theta).T * weights) @ other(theta)

    def moments(self, history: History, size: int) -> Array:
        """∫ φ(θ) x(θ) dθ, shape (basis size, size)."""
        if not self.size:
            return np.zeros((0, size))
        if callable(history):
            edges, count = np.union1d(self.edges, np.linspace(-self.span, 0, 9)), max(self.sizes) // 2 + 16
            theta, weights = gauss_rule(edges, count)
            return (self(theta).T * weights) @ projected_history(history, edges, count, size)
        theta, weights = self.quadrature(np.linspace(-self.span, 0, len(history_samples(history, size))))
        return (self(theta).T * weights) @ history_values(history, theta, size, self.span)


@dataclass(frozen=True)
class HistorySpace:
    """Coordinates z = [x(t); ∫ φₖ(θ) x(t + θ) dθ for each k; ∫ ψₖ(θ) u(t + θ) dθ for each k].

    φ is `state_basis`. ψ is `input_basis`, which is empty unless the input is delayed.
    """

    n_states: int
    n_inputs: int
    state_basis: Basis = Basis()
    input_basis: Basis = Basis()

    @property
    def size(self) -> int:
        return self.input_moments.stop

    @property
    def state_moments(self) -> slice:
        return slice(self.n_states, self.n_states * (1 + self.state_basis.size))

    @property
    def input_moments(self) -> slice:
        start = self.state_moments.stop
        return slice(start, start + self.n_inputs * self.input_basis.size)

    def coordinates(self, history: History, inputs: History | None = None) -> Array:
        """z for a state history and the past inputs, which default to zero."""
        now = history_values(history, np.zeros(1), self.n_states, self.state_basis.span or 1.0)
        past = self.state_basis.moments(history, self.n_states)
        flight = self.input_basis.moments(np.zeros(self.n_inputs) if inputs is None else inputs, self.n_inputs)
        return np.concatenate([now.ravel(), past.ravel(), flight.ravel()])

    def projection(self, other: "HistorySpace") -> Array:
        """M with z = M @ z_other, for a history that is a polynomial of `other`."""
        return block_diag(
            np.eye(self.n_states),
            np.kron(self.state_basis.overlap(other.state_basis), np.eye(self.n_states)),
            np.kron(self.input_basis.overlap(other.input_basis), np.eye(self.n_inputs)),
        )

    def to_dict(self) -> dict[str, Any]:
        bases = {"state_basis": self.state_basis, "input_basis": self.input_basis}
        stored = {name: [list(basis.edges), list(basis.sizes)] for name, basis in bases.items()}
        return {"n_states": self.n_states, "n_inputs": self.n_inputs, **stored}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "HistorySpace":
        bases = [Basis(*map(tuple, stored[name])) for name in ("state_basis", "input_basis")]
        return cls(stored["n_states"], stored["n_inputs"], *bases)
