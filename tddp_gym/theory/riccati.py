"""Lyapunov and Riccati equations, by doubling.

Doubling is mostly matrix products, so it is quick at high order and indifferent to units. It also tells a stable loop
without eigenvalues, which are ill-conditioned for the shifts that model a delay and for a cascade of like parts.
Each solver raises LinAlgError when there is no stabilising solution to working precision.
"""

from graphlib import TopologicalSorter

import numpy as np
from scipy.linalg import solve_continuous_lyapunov
from scipy.sparse.csgraph import connected_components

from ..validation import Array

# 2⁵⁰ steps: a mode that has not decayed by then is undamped to working precision.
_DOUBLINGS = 50
_DECAYED = 1e-8
# Squaring loses digits when a high-gain loop swells before it decays. A residual above this calls for Schur's method.
_ROUNDING = 1e-11


def diagonal_blocks(matrix: Array) -> list[np.ndarray]:
    """The indices of the smallest diagonal blocks, in an order that makes `matrix` block upper triangular."""
    pattern = matrix != 0
    if pattern.all():
        return [np.arange(len(matrix))]
    count, labels = connected_components(pattern, connection="strong")
    blocks = [np.flatnonzero(labels == label) for label in range(count)]
    readers = {label: set(labels[pattern[:, block].any(1)].tolist()) - {label} for label, block in enumerate(blocks)}
    return [blocks[label] for label in TopologicalSorter(readers).static_order()]


def _inverse(matrix: Array) -> Array:
    """Pivoting stays within the blocks: in a long cascade, even rounding that feeds back is unstable."""
    order = np.concatenate(diagonal_blocks(matrix))
    inverse = np.empty_like(matrix)
    inverse[np.ix_(order, order)] = np.linalg.inv(matrix[np.ix_(order, order)])
    return inverse


def _has_decayed(power: Array, P: Array) -> bool:
    if not (np.isfinite(size := np.abs(power).max()) and np.isfinite(P).all()):
        raise np.linalg.LinAlgError("The closed loop grows.")
    return bool(size < _DECAYED)


@np.errstate(all="ignore")
def _smith(A: Array, weight: Array) -> Array:
    P = weight
    for _ in range(_DOUBLINGS):
        A, P = A @ A, P + A.T @ P @ A
        if _has_decayed(A, P):
            return (P + P.T) / 2
    raise np.linalg.LinAlgError("The closed loop does not decay.")


def _schur(F: Array, weight: Array) -> Array:
    """F'P + PF + weight = 0 by Bartels and Stewart: slower than squaring, but backward stable."""
    order = np.concatenate(diagonal_blocks(F.T))
    block, P = np.ix_(order, order), np.empty_like(F)
    P[block] = solve_continuous_lyapunov(F.T[block], -weight[block])
    return (P + P.T) / 2


def discrete_lyapunov(A: Array, weight: Array) -> Array:
    """P = A'PA + weight for a stable A."""
    P, identity = _smith(A, weight), np.eye(len(A))
    if np.abs(A.T @ P @ A - P + weight).max() <= _ROUNDING * np.abs(P).max():
        return P
    inverse = _inverse(A + identity)
    return _schur(identity - 2 * inverse, 2 * inverse.T @ weight @ inverse)


def lyapunov(F: Array, weight: Array) -> Array:
    """F'P + PF + weight = 0 for a stable F, through the Cayley transform."""
    # The geometric mean of the eigenvalues keeps both fast and slow modes away from the unit circle.
    rate, identity = np.exp(np.linalg.slogdet(F)[1] / len(F)), np.eye(len(F))
    resolvent = _inverse(rate * identity - F)
    P = _smith(2 * rate * resolvent - identity, 2 * rate * resolvent.T @ weight @ resolvent)
    drift = P @ F
    return P if np.abs(drift + drift.T + weight).max() <= _ROUNDING * rate * np.abs(P).max() else _schur(F, weight)


def improved_feedback(transition: Array, weight: Array, P: Array) -> Array:
    """The K of u = −Kz that minimises a step's cost plus z⁺'P z⁺; the arguments are `discrete_riccati`'s."""
    size = len(transition)
    rows = weight[size:] + transition[:, size:].T @ P @ transition
    return np.linalg.solve(rows[:, size:], rows[:, :size])


@np.errstate(all="ignore")
def discrete_riccati(transition: Array, weight: Array, *, cascade: bool = True) -> Array:
    """P of the optimum for z⁺ = transition @ [z; u] and the step cost [z; u]' weight [z; u].

    It is several times as quick on a small plant that is known to be no long `cascade`.
    """
    invert = _inverse if cascade else np.linalg.inv
    size = len(transition)
    B, R = transition[:, size:], weight[size:, size:]
    shift = np.linalg.solve(R, weight[size:, :size])
    A, G = transition[:, :size] - B @ shift, B @ np.linalg.solve(R, B.T)
    P = weight[:size, :size] - weight[:size, size:] @ shift
    # A trace of weight on every state makes an unstable mode that Q ignores worth stabilising.
    P = P + 1e-12 * (np.abs(P).max() or 1.0) * np.eye(size)
    for _ in range(_DOUBLINGS):
        inverse = invert(np.eye(size) + G @ P)
        through = inverse @ A
        A, G, P = A @ through, G + A @ (inverse @ G) @ A.T, P + A.T @ P @ through
        G, P = (G + G.T) / 2, (P + P.T) / 2
        if _has_decayed(A, P):
            return P
    raise np.linalg.LinAlgError("The closed loop does not decay.")


def riccati(F: Array, G: Array, weight: Array, R: Array, rate: float) -> Array:
    """F'P + PF + weight = P G R⁻¹G'P. `rate` must exceed every unstable eigenvalue of F.

    The implicit midpoint rule keeps a quadratic value exactly, so its discrete equation has the same P.
    """
    size = len(F)
    middle = _inverse(rate * np.eye(size) - F) @ np.hstack([rate * np.eye(size), G])
    cost = middle.T @ weight @ middle
    cost[size:, size:] += R
    return discrete_riccati(2 * middle - np.eye(*middle.shape), 2 / rate * cost)
