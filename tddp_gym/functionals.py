"""Linear and quadratic functionals of a history: gains and values."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from . import validation
from .basis import Basis, History, HistorySpace
from .errors import InvalidInputError
from .system import Task
from .validation import Array


def _kernel(basis: Basis, columns: Array, width: int, theta: ArrayLike) -> Array:
    return np.einsum("...k,ikj->...ij", basis(theta), columns.reshape(len(columns), basis.size, width))


@dataclass(frozen=True, eq=False)
class Gain:
    """Holds the feedback u = −K0 x(t) − ∫ K1(θ) x(t + θ) dθ − ∫ Ku(θ) u(t + θ) dθ.

    Ku acts on the inputs in flight, and is zero without an input delay.

    Attributes:
        space: the basis that turns a history into coordinates z.
        matrix: the gain as u = −matrix @ z.

    Example:
        >>> gain = Gain.from_kernel(K0=2, K1=lambda theta: 1, tau=0.5)
        >>> gain([1.0]).round(6)
        array([-2.5])
    """

    space: HistorySpace
    matrix: Array

    @classmethod
    def from_kernel(
        cls, K0: ArrayLike, K1: Callable[[float], ArrayLike] | None = None, tau: float = 0.0, degree: int = 31
    ) -> "Gain":
        """The gain with K0 of shape (m, n) and a history term K1(θ) of the same shape on [−tau, 0]."""
        K0 = np.atleast_2d(validation.finite_array("K0", K0))
        if K0.ndim != 2:
            raise InvalidInputError(f"K0 must be a matrix of shape (inputs, states), got {K0.shape}.")
        m, n = K0.shape
        if K1 is None:
            return cls(HistorySpace(n, m), K0)
        tau = validation.number("tau", tau, positive=True)
        basis = Basis((-tau, 0.0), (validation.count("degree", degree, 0) + 1,))
        moments = basis.moments(lambda theta: validation.matrix("K1(θ)", K1(theta), (m, n)).ravel(), m * n)
        past = moments.reshape(-1, m, n).transpose(1, 0, 2).reshape(m, -1)
        return cls(HistorySpace(n, m, basis), np.hstack([K0, past]))

    @property
    def K0(self) -> Array:
        return self.matrix[:, : self.space.n_states]

    def K1(self, theta: ArrayLike) -> Array:
        """Shape (..., m, n) for θ of shape (...)."""
        space = self.space
        return _kernel(space.state_basis, self.matrix[:, space.state_moments], space.n_states, theta)

    def Ku(self, theta: ArrayLike) -> Array:
        """Shape (..., m, m) for θ of shape (...)."""
        space = self.space
        return _kernel(space.input_basis, self.matrix[:, space.input_moments], space.n_inputs, theta)

    def __call__(self, history: History, inputs: History | None = None) -> Array:
        """The input u for a history."""
        return -self.matrix @ self.space.coordinates(history, inputs)

    def on(self, space: HistorySpace) -> "Gain":
        """The projection onto another basis."""
        return Gain(space, self.matrix @ self.space.projection(space))

    def taps(self, task: Task, points: int = 2) -> Array:
        """T with u = −T @ observation: the integrals over the samples, joined as in `sample_weights`."""
        space, rows = self.space, len(self.matrix)
        task.require_window_covers([space.state_basis.span])
        past = self.matrix[:, space.state_moments].reshape(rows, space.state_basis.size, space.n_states)
        states = space.state_basis.sample_weights(task.dt, task.n_samples, points).T @ past
        states[:, -1] += self.K0
        flight = self.matrix[:, space.input_moments].reshape(rows, -1, space.n_inputs)
        inputs = space.input_basis.held_weights(task.dt, task.inputs_in_flight).T @ flight
        return np.hstack([states.reshape(rows, -1), inputs.reshape(rows, -1)])


@dataclass(frozen=True, eq=False)
class Value:
    """Holds the cost from a history, V = x'P0 x + 2 x' ∫ P1(θ) x(θ) dθ + ∬ x(ξ)' P2(ξ, θ) x(θ) dξ dθ.

    Attributes:
        space: the basis that turns a history into coordinates z.
        matrix: the value as V = z' matrix z. With an input delay, it also holds the terms of the inputs in flight.

    Example:
        >>> value = theory.solve_lqr(DelaySystem(A=0, B=1), Q=4, R=1).value
        >>> round(value([3.0]), 6)
        18.0
    """

    space: HistorySpace
    matrix: Array

    @property
    def P0(self) -> Array:
        return self.matrix[: self.space.n_states, : self.space.n_states]

    def P1(self, theta: ArrayLike) -> Array:
        """Shape (..., n, n) for θ of shape (...)."""
        space, n = self.space, self.space.n_states
        return _kernel(space.state_basis, self.matrix[:n, space.state_moments], n, theta)

    def P2(self, xi: ArrayLike, theta: ArrayLike) -> Array:
        """Shape (..., n, n) for ξ and θ that broadcast to shape (...)."""
        basis, past, n = self.space.state_basis, self.space.state_moments, self.space.n_states
        blocks = self.matrix[past, past].reshape(basis.size, n, basis.size, n)
        return np.einsum("...k,kilj,...l->...ij", basis(xi), blocks, basis(theta), optimize=True)

    def __call__(self, history: History, inputs: History | None = None) -> float:
        """The cost to go from a history: a function of θ, a constant state, or samples over the delay."""
        z = self.space.coordinates(history, inputs)
        return float(z @ self.matrix @ z)
