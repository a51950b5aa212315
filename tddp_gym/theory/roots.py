"""Characteristic roots: eigenvalues of the reduction, each confirmed on the characteristic equation."""

import warnings
from collections import Counter
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from .. import validation
from ..basis import Basis, HistorySpace
from ..errors import InvalidInputError, StabilityError, TddpWarning
from ..functionals import Gain
from ..system import DelaySystem
from ..validation import Array
from .reduction import as_gain, reduce, reduced_order, remembered_signals, space_for, state_units
from .riccati import diagonal_blocks

# The search stops growing at the first order, and is refused if it cannot start within the second.
_MAX_ORDER, _MAX_FIRST_ORDER = 1_500, 3_000
_MIN_MODES = 16
_ON_AXIS = 1e-12
_CIRCLE = np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)


def _transform(basis: Basis, columns: Array, width: int, s: np.ndarray) -> np.ndarray:
    """∫ K(θ) e^{sθ} dθ and its derivative in s, shape (2, len(s), m, width)."""
    panels = int(np.abs(s).max() * basis.span / 24) + 2
    theta, weights = basis.quadrature(np.linspace(-basis.span, 0, panels), extra=20)
    kernel = basis(theta) @ columns.reshape(len(columns), basis.size, width)
    waves = np.exp(np.outer(s, theta)) * weights
    return np.tensordot(np.array([waves, waves * theta]), kernel, (2, 1))


class CharacteristicMatrix:
    """Δ(s) with Δ(s) [x; u] = 0 for a motion e^{st} of the closed loop."""

    def __init__(self, system: DelaySystem, gain: Gain) -> None:
        self.system, self.gain = system, gain
        self.terms = [(tau, Ad) for tau, Ad in zip(system.delays, system.delay_matrices, strict=True) if Ad.any()]
        late = np.multiply(system.input_delays, gain.matrix.any())
        self.input_terms = list(zip(late.tolist(), system.input_matrices, strict=True))
        spans = (gain.space.state_basis.span, gain.space.input_basis.span, *late.tolist())
        self.memory = max(*spans, *(tau for tau, _ in self.terms))

    def __call__(self, s: np.ndarray) -> np.ndarray:
        """Δ(s) and Δ'(s), shape (2, len(s), n + m, n + m)."""
        system, gain, space = self.system, self.gain, self.gain.space
        n, m, point = system.n_states, system.n_inputs, s[:, None, None]
        result = np.zeros((2, len(s), n + m, n + m), dtype=complex)
        result[0, :, :n, :n], result[1, :, :n, :n] = point * np.eye(n) - system.A, np.eye(n)
        blocks = [(slice(n), *term) for term in self.terms] + [(slice(n, None), *term) for term in self.input_terms]
        for columns, delay, matrix in blocks:
            result[:, :, :n, columns] -= np.multiply.outer([1, -delay], np.exp(-delay * point) * matrix)
        result[0, :, n:] = np.hstack([gain.K0, np.eye(m)])
        result[:, :, n:, :n] += _transform(space.state_basis, gain.matrix[:, space.state_moments], n, s)
        result[:, :, n:, n:] += _transform(space.input_basis, gain.matrix[:, space.input_moments], m, s)
        return result

    def reach(self, real_part: float) -> float:
        """An estimate of the largest |s| of a root to the right of `real_part`.

        A root is an eigenvalue of the plant with its delayed terms frozen at that root, so sample those.
        """
        n, edge = self.system.n_states, max(real_part, -20 / self.memory) - 0.01 / self.memory
        # Golden-ratio spacing spreads the phases of every delay evenly.
        s = edge + 1j * np.append(np.linspace(0, 2 * np.pi, 96), 3.883 * np.arange(64)) / self.memory
        delta = self(s)[0]
        closed = delta[:, :n, :n] - delta[:, :n, n:] @ np.linalg.solve(delta[:, n:, n:], delta[:, n:, :n])
        modes = np.linalg.eigvals(s[:, None, None] * np.eye(n) - closed)
        return float(np.abs(modes[modes.real >= edge]).max(initial=0.0))

    def enclosed_root(self, centre: complex, radius: float, multiplicity: int, scale: float) -> complex | None:
        """The root in a circle, if the argument principle finds just one, of this multiplicity.

        The contour gives the mean of a cluster, which stays accurate where Newton's method loses half its digits.
        """
        offsets = radius * _CIRCLE
        with np.errstate(all="ignore"):
            try:
                density = np.trace(np.linalg.solve(*self(centre + offsets)), axis1=1, axis2=2) * offsets
            except np.linalg.LinAlgError:
                return None
        if not abs(density.mean() - multiplicity) < 0.01:
            return None
        mean = (density * offsets).sum() / density.sum()
        spreads = [abs((density * ((offsets - mean) / scale) ** k).mean()) for k in range(2, multiplicity + 1)]
        return centre + mean if abs(mean) < radius / 2 and max(spreads, default=0) < 1e-12 else None


def _confirmed(
    delta: CharacteristicMatrix, candidates: np.ndarray, scale: float, floor: float
) -> Iterator[list[complex]]:
    """Each true root among the candidates right of `floor`, rightmost first, with its repeats and its conjugate."""
    settled = np.zeros(len(candidates), dtype=bool)
    for index in np.argsort(-candidates.real):
        if settled[index] or candidates[index].imag < 0 or candidates[index].real < floor:
            continue
        nearest = np.argsort(np.abs(candidates - candidates[index]))
        distances = np.append(np.abs(candidates[nearest] - candidates[index]), np.inf)
        # Rounding splits a repeated root into a tight cluster that stands apart from the rest.
        apart = (distances[:-1] < 0.05 * scale) & (distances[1:] > 8 * distances[:-1])
        for size in (np.flatnonzero(apart) + 1)[::-1].tolist():
            centre, radius = candidates[nearest[:size]].mean(), min(distances[size] / 3, scale)
            root = delta.enclosed_root(centre, radius, size, scale)
            if root is not None:
                settled[nearest[:size]] = True
                real = abs(centre.imag) < radius / 4
                yield ([complex(root.real)] if real else [root, root.conjugate()]) * size
                break


def _loops(system: DelaySystem, gain: Gain) -> Iterator[tuple[DelaySystem, Gain | None]]:
    """The parts of the closed loop that do not feed back on one another. Their roots together are its roots."""
    n, space = system.n_states, gain.space
    on_states = gain.matrix[:, : space.state_moments.stop].reshape(system.n_inputs, -1, n)
    # The inputs count as one more node, the last.
    links = np.ones((n + 1, n + 1), dtype=bool)
    links[:n, :n] = (system.A != 0) | system.delay_matrices.any(0)
    links[:n, n], links[n, :n] = system.input_matrices.any(axis=(0, 2)), on_states.any(axis=(0, 1))
    blocks = sorted(diagonal_blocks(links), key=lambda block: -block[-1])
    if len(blocks[0]) == 1:
        blocks[:2] = [np.append(blocks[1], n)]
    for block in blocks:
        own = block[block < n]
        A, Ad, B = system.A[np.ix_(own, own)], system.delay_matrices[:, own][:, :, own], system.B[..., own, :]
        if block[-1] < n or not gain.matrix.any():
            yield DelaySystem(A, Ad, np.zeros(len(own)), system.delays), None
        else:
            matrix = np.hstack([on_states[:, :, own].reshape(system.n_inputs, -1), gain.matrix[:, space.input_moments]])
            part = HistorySpace(len(own), system.n_inputs, space.state_basis, space.input_basis)
            yield DelaySystem(A, Ad, B, system.delays, system.input_delay), Gain(part, matrix)


def _search(system: DelaySystem, gain: Gain, count: int | None) -> list[complex]:
    """The `count` rightmost roots of one loop; for None, those in or near the right half-plane."""
    delta = CharacteristicMatrix(system, gain)
    units = state_units(system, np.zeros_like(system.A), np.eye(system.n_inputs))
    order = reduced_order(system, space_for(system, _MIN_MODES, gain, graded=False), units, gain)
    if order > _MAX_FIRST_ORDER:
        raise InvalidInputError(
            f"The roots are out of reach: {system.n_states} coupled states and their delays need a model of order "
            f"{order:,}, and the limit is {_MAX_FIRST_ORDER:,}. Use a plant with fewer delayed states or delays."
        )
    channels = max(len(remembered_signals(system, units, gain)[0]) + system.n_inputs * any(system.input_delays), 1)
    most = max(_MAX_ORDER // channels, _MIN_MODES)
    modes = min(_MIN_MODES + 2 * (count or 0) // channels, most)
    while True:
        model = reduce(system, space_for(system, modes, gain, graded=False), units, gain)
        candidates = np.linalg.eigvals(model.F - model.G @ model.feedback(gain)).astype(complex)
        scale = np.abs(candidates).max() or 1.0
        if delta.memory:
            scale = min(scale, 1 / delta.memory)
        roots: list[complex] = []
        for group in _confirmed(delta, candidates, scale, -np.inf if count else -0.05 * scale):
            roots += group
            if count and len(roots) >= count:
                break
        if not delta.memory:
            return roots
        needed = int(0.6 * delta.memory * delta.reach(roots[-1].real if count and roots else 0.0)) + 14
        if count and len(roots) < count:
            needed = max(needed, _MIN_MODES + 2 * count, 0 if roots else 4 * _MIN_MODES)
        if needed <= modes or modes >= most:
            break
        modes = min(max(min(needed, 3 * modes), modes * 3 // 2), most)
    rightmost = max([0.0, *(root.real for root in roots)])
    if needed > modes and 0.5 * delta.memory * delta.reach(rightmost) > modes:
        warnings.warn(
            f"Only roots with |s| below {2 * modes / delta.memory:.3g} were searched: the delay is too long for "
            "the plant's fastest motion, and an unstable root may lie beyond.",
            TddpWarning,
            stacklevel=4,
        )
    if count and not roots:
        warnings.warn(
            "No root could be confirmed, as happens when all lie so far to the left that e^{−sτ} drowns in rounding. "
            "These are the eigenvalues of a finite model: they tell whether the loop is stable, but are not its roots.",
            TddpWarning,
            stacklevel=4,
        )
        return candidates.tolist()
    return roots


def _roots(system: DelaySystem, gain: Gain, count: int | None) -> np.ndarray:
    roots: list[complex] = []
    for (part, part_gain), copies in Counter(_loops(system, gain)).items():
        roots += copies * _search(part, as_gain(part, part_gain), count)
    return np.array(sorted(roots, key=lambda root: (-root.real, -root.imag)), dtype=complex)


def characteristic_roots(system: DelaySystem, gain: Gain | ArrayLike | None = None, count: int = 20) -> np.ndarray:
    """Find the rightmost roots of det(sI − A − Σ Adᵢ e^{−sτᵢ} + B K(s)) = 0.

    Args:
        system: the plant.
        gain: a `Gain`, a plain K0, or None for the open loop.
        count: how many. A repeated root is listed as often as it occurs and a conjugate pair is never split, so a few
            more may come back; fewer do when the plant has no more.

    Returns:
        The roots, rightmost first.

    Example:
        >>> theory.characteristic_roots(DelaySystem(A=0, Ad=-1, B=1, tau=1), count=2).real.round(4)
        array([-0.3181, -0.3181])
    """
    roots = _roots(system, as_gain(system, gain), count := validation.count("count", count))
    return roots[roots.real >= roots[:count].real.min()]


def _describe(root: complex, tolerance: float) -> str:
    real = 0.0 if abs(root.real) <= tolerance else root.real
    return f"{real:.6g} ± {abs(root.imag):.6g}i" if root.imag else f"{real:.6g}"


def _typical_rate(system: DelaySystem) -> float:
    rates = np.linalg.eigvals(np.abs(system.A) + np.abs(system.delay_matrices).sum(0))
    return float(np.abs(rates).max()) or 1.0


def require_stabilising(system: DelaySystem, gain: Gain) -> None:
    roots, tolerance = _roots(system, gain, None), _ON_AXIS * _typical_rate(system)
    if len(roots) and (root := roots[0]).real >= -tolerance:
        raise StabilityError(
            f"The gain does not stabilise the plant: the closed loop has the root {_describe(root, tolerance)}. "
            "Use a stabilising gain; theory.solve_lqr needs none."
        )


def require_solvable(system: DelaySystem, Q: Array, R: Array) -> None:
    """The Hautus test: the input must reach every unstable root, and the cost must see those on the axis."""
    n, rate, roots = system.n_states, _typical_rate(system), _roots(system, as_gain(system, None), None)
    tolerance = _ON_AXIS * rate
    roots, units = roots[roots.real >= -tolerance], state_units(system, Q, R)
    if not len(roots):
        return
    deltas = CharacteristicMatrix(system, as_gain(system, None))(roots)[0, :, :n, :n]
    for root, delta in zip(roots, deltas * units / units[:, None], strict=True):
        size = np.linalg.norm(delta) + rate
        # Inputs that arrive at different times can cancel at a root.
        B = np.tensordot(
            np.exp(root * np.subtract(min(system.input_delays), system.input_delays)), system.input_matrices, 1
        )
        if _loses_rank(delta / size, B / units[:, None]):
            raise StabilityError(
                f"The plant cannot be stabilised: no input reaches its root {_describe(root, tolerance)}. "
                "Check B, or leave that mode out of the model."
            )
        if root.real <= tolerance and _loses_rank(delta.T / size, units[:, None] * Q):
            raise StabilityError(
                f"No optimal gain stabilises the plant: Q does not see its undamped root "
                f"{_describe(root, tolerance)}. Give the states of that mode some weight."
            )


def _loses_rank(delta: np.ndarray, columns: Array) -> bool:
    lengths = np.linalg.norm(columns, axis=0)
    unit_columns = columns / np.where(lengths > 0, lengths, 1.0)
    return bool(np.linalg.svd(np.hstack([delta, unit_columns]), compute_uv=False)[-1] < 1e-11)
