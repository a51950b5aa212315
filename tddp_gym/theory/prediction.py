"""Where the inputs in flight take the plant, and what it costs on the way."""

import math
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import expm

from ..basis import Basis, gauss_rule
from ..errors import InvalidInputError
from ..system import DelaySystem
from ..validation import Array
from .reduction import Reduction

MAX_INPUT_MOMENTS = 3_000
# Taylor's series of e^{Ft} reaches rounding with this many terms while ‖Ft‖ ≤ 1.
_TERMS = 18
# On one piece a mode may turn by 44 radians or change by e⁸; once it has fallen by e³⁰, it is gone.
_TURN, _CHANGE, _GONE = 44.0, 8.0, 30.0


def input_basis(system: DelaySystem, roots: np.ndarray) -> Basis:
    """Pieces over the input delay on which each mode e^{st}, started at either end, is a polynomial to 1e-12."""
    (delay,), cuts = system.input_delays, [0.0]

    def alive(elapsed: float) -> np.ndarray:
        return roots[roots.real * elapsed > -_GONE]

    while cuts[-1] < delay / 2 and len(cuts) <= MAX_INPUT_MOMENTS:
        modes = alive(cuts[-1])
        cuts.append(cuts[-1] + 1 / np.maximum(abs(modes) / _TURN, abs(modes.real) / _CHANGE).max(initial=1 / delay))
    # The kernels bend where a state delay echoes either end.
    echoes = [k * tau for tau, Ad in zip(system.delays, system.delay_matrices, strict=True) if Ad.any() for k in (1, 2)]
    inner = [cut for cut in [*cuts[1:-1], *echoes] if cut < delay] + ([delay / 2] if cuts[-1] < delay else [])
    edges = Basis.between([delay, *inner, *(delay - cut for cut in inner)], lambda *_: 0).edges
    sizes = tuple(
        16 + math.ceil(0.72 * (right - left) * abs(alive(min(-right, delay + left) * (1 + 1e-6))).max(initial=0))
        for left, right in pairwise(edges)
    )
    if sum(sizes) * system.n_inputs > MAX_INPUT_MOMENTS:
        raise InvalidInputError(
            f"The input delay of {delay:g} is too long for the plant's lasting motion, at up to "
            f"{abs(alive(min(cuts[-2], delay / 2))).max(initial=0):.3g} radians per unit of time: the gain would need "
            f"over {MAX_INPUT_MOMENTS:,} coefficients. Leave the fastest lightly damped modes out of the model."
        )
    return Basis(edges, sizes)


@lru_cache(maxsize=64)
def _polynomial_tables(count: int) -> tuple[Array, Array, Array]:
    """For `count` orthonormal polynomials on [0, 1]: their integrals, and their coefficients on each half.

    Entry [k, i, j] of the integrals is coefficient i of polynomial j, integrated k times from 0.
    """
    size = count + _TERMS + 1
    norms = np.sqrt(2 * np.arange(size) + 1)
    once = legendre.legint(np.diag(norms), lbnd=-1, scl=0.5)[:size] / norms[:, None]
    integrals = [np.eye(size, count)]
    for _ in range(_TERMS):
        integrals.append(once @ integrals[-1])
    nodes, weights = gauss_rule([-1, 1], count)
    own, early, late = (
        legendre.legvander(x, count - 1) * norms[:count] for x in (nodes, nodes / 2 - 0.5, nodes / 2 + 0.5)
    )
    return np.array(integrals), own.T * weights / 2 @ early, own.T * weights / 2 @ late


def propagate(model: Reduction, Q: Array, duration: float, count: int = 1) -> tuple[Array, Array]:
    """z after `duration`, and ∫ x'Qx dt until then, as a matrix and a quadratic form on [z; c].

    The input is Σ cₖ pₖ(t / duration), with `count` orthonormal Legendre polynomials on [0, 1]; p₀ = 1.
    A Taylor series covers a short time, which is then doubled, so stiffness costs only its logarithm.
    """
    (size, m), n = model.G.shape, len(Q)
    halvings = math.ceil(math.log2(max(np.linalg.norm(model.F, 1) * duration, 1.0)))
    step = duration / 2**halvings
    F, G = step * model.F, step * model.G
    integrals, early, late = _polynomial_tables(count)

    # z(t) = Σ Fᵏ (Jᵏ z + G Jᵏ⁺¹ u), where J integrates.
    seen, driven = [model.lift[:n]], [G]
    for _ in range(_TERMS - 1):
        seen.append(seen[-1] @ F)
        driven.append(F @ driven[-1])
    free = np.tensordot(integrals[:-1, :, 0], seen, (0, 0))
    forced = np.einsum("kij,kab->iajb", integrals[1:], np.array(seen) @ G, optimize=True)
    x = np.concatenate([free, forced.reshape(len(free), n, -1)], axis=2)
    cost = step * np.tensordot(x, Q @ x, ((0, 1), (0, 1)))
    ends = np.sqrt(2 * np.arange(len(x)) + 1) @ integrals[1:]
    transition = np.hstack([expm(F), np.einsum("kj,kab->ajb", ends, driven).reshape(size, -1)])

    early, late = np.kron(early, np.eye(m)), np.kron(late, np.eye(m))
    for _ in range(halvings):
        middle = np.hstack([transition[:, :size], transition[:, size:] @ early])
        second = np.vstack([middle, np.hstack([np.zeros((len(late), size)), late])])
        transition, second_cost = transition @ second, second.T @ cost @ second
        cost[:, size:] = cost[:, size:] @ early
        cost[size:] = early.T @ cost[size:]
        cost += second_cost
    return transition, cost


def predict(model: Reduction, Q: Array, basis: Basis, K: Array, P: Array) -> tuple[Array, Array]:
    """The gain K and the value P of the z that lies one input delay ahead, on [z; moments of the inputs in flight].

    The value includes the cost of the state until then. `model` has no input delay.
    """
    size, m = model.G.shape
    stop = size + m * basis.size
    gain, value = np.zeros((m, stop)), np.zeros((stop, stop))
    gain[:, :size], value[:size, :size] = K, P
    known: dict[tuple[str, int], tuple[Array, Array]] = {}
    # Back in time, a piece at a time: the newest input acts last.
    for length, count in zip(np.diff(basis.edges)[::-1], basis.sizes[::-1], strict=True):
        if (key := (f"{length:.12e}", count)) not in known:
            known[key] = propagate(model, Q, length, count)
        start = stop - m * count
        own = np.r_[:size, start:stop]
        scale = np.where(own < size, 1.0, length**-0.5)
        transition, cost = known[key][0] * scale, known[key][1] * np.outer(scale, scale)
        gain[:, own] = gain[:, :size] @ transition
        value[own, stop:] = transition.T @ value[:size, stop:]
        value[stop:, own] = value[own, stop:].T
        value[np.ix_(own, own)] = cost + transition.T @ value[:size, :size] @ transition
        stop = start
    return gain, (value + value.T) / 2
