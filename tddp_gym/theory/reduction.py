"""A delay system as an ordinary one, z' = F z + G u, by the upwind Legendre–Galerkin method."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, matrix_balance

from .. import validation
from ..basis import Basis, HistorySpace
from ..errors import InvalidInputError
from ..functionals import Gain
from ..system import DelaySystem
from ..validation import Array

_STIFF = 100.0


def as_gain(system: DelaySystem, gain: Gain | ArrayLike | None) -> Gain:
    """A Gain that fits the plant, from a Gain, a plain K0, or None for no feedback."""
    if not isinstance(system, DelaySystem):
        raise InvalidInputError(f"system must be a tddp_gym.DelaySystem, got {type(system).__name__}.")
    shape = (system.n_inputs, system.n_states)
    if not isinstance(gain, Gain):
        return Gain.from_kernel(np.zeros(shape) if gain is None else validation.matrix("The gain K0", gain, shape))
    validation.matrix("The gain's K0", gain.K0, shape)
    return gain


def _hamiltonian_sizes(system: DelaySystem, Q: Array, R: Array) -> Array:
    coupling = np.abs(system.A) + np.abs(system.delay_matrices).sum(0)
    reach = sum(np.abs(B @ np.linalg.solve(R, B.T)) for B in system.input_matrices)
    return np.block([[coupling, reach], [np.abs(Q), coupling.T]])


def fastest_rate(system: DelaySystem, Q: Array, R: Array) -> float:
    """A bound on the unstable roots, and the scale of the optimal loop's fastest motion."""
    rate = np.abs(np.linalg.eigvals(_hamiltonian_sizes(system, Q, R))).max()
    return float(rate) or 1 / (max(*system.delays, *system.input_delays) or 1.0)


def state_units(system: DelaySystem, Q: Array, R: Array) -> Array:
    """A size for each state that balances the Riccati equation, whatever units the user chose."""
    sizes = _hamiltonian_sizes(system, Q, R) / fastest_rate(system, Q, R)
    # LAPACK's balancing depends on its start when a state has no weight or no input. Least squares on the
    # logarithms of the entries gives a start that follows any change of units exactly.
    logs, links = np.log(np.where(sizes > 0, sizes, 1.0)), (sizes > 0) * 1.0 + (sizes.T > 0)
    start = np.exp(np.linalg.lstsq(np.diag(links.sum(1)) - links, logs.sum(1) - logs.sum(0), rcond=1e-10)[0])
    scale = start * matrix_balance(sizes * start / start[:, None], permute=False, separate=True)[1][0]
    return np.sqrt(scale[: system.n_states] / scale[system.n_states :])


def coordinate_units(system: DelaySystem, space: HistorySpace, units: Array) -> Array:
    """The size of each coordinate. A unit input moves the state by about one unit within the input delay."""
    push = np.linalg.norm(system.input_matrices / units[:, None], axis=(0, 1)) * (space.input_basis.span or 1.0)
    past = np.tile(units, space.state_basis.size) * math.sqrt(space.state_basis.span)
    flight = np.tile(1 / np.where(push > 0, push, 1.0), space.input_basis.size) * math.sqrt(space.input_basis.span)
    return np.concatenate([units, past, flight])


def space_for(system: DelaySystem, modes: int, gain: Gain | None = None, *, graded: bool = True) -> HistorySpace:
    """About `modes` functions over each history, in pieces that end where the kernels jump or bend."""
    delays = [tau for tau, Ad in zip(system.delays, system.delay_matrices, strict=True) if Ad.any()]
    states, inputs = list(delays), list(system.input_delays)
    if graded and len(delays) <= 3:
        states += [tau - other for tau in delays for other in (*delays, *system.input_delays)]
        inputs += [late - other for late in system.input_delays for other in (*delays, *system.input_delays)]
    decay = -np.linalg.eigvals(system.A).real.min()
    for lookbacks, ends in ((states, delays), (inputs, system.input_delays)):
        # A fast mode leaves a thin layer in the kernels, just inside each delay.
        for end in ends:
            if graded and decay * end > _STIFF:
                lookbacks += [end - 8.0**k / decay for k in range(1, int(math.log(decay * end / 4, 8)) + 1)]
    if gain is not None:
        states += [-edge for edge in gain.space.state_basis.edges]
        inputs += [-edge for edge in gain.space.input_basis.edges]

    def size(length: float, span: float) -> int:
        return math.ceil(modes * length / span + min(modes, 24) / 4 * (1 - length / span) - 1e-9)

    return HistorySpace(system.n_states, system.n_inputs, Basis.between(states, size), Basis.between(inputs, size))


def _transport(basis: Basis) -> tuple[Array, Array, Array]:
    """m' = shift @ m + inflow · s(t) for the moments m of a signal's history, and `outflow`.

    Row j of `outflow` takes [s(t); m] to the signal at edge j, read on the newer side.
    """
    shift = np.zeros((basis.size, basis.size + 1))
    outflow = np.zeros((len(basis.edges), basis.size + 1))
    outflow[-1, 0] = 1.0
    stop = basis.size
    for index, (left, right) in reversed(list(enumerate(pairwise(basis.edges)))):
        order = np.arange(basis.sizes[index])
        rows, columns = slice(stop - len(order), stop), slice(stop - len(order) + 1, stop + 1)
        newest = np.sqrt((2 * order + 1) / (right - left))
        oldest, gap = newest * (-1.0) ** order, order[:, None] - order
        outflow[index, columns] = oldest
        shift[rows] = np.outer(newest, outflow[index + 1]) - np.outer(oldest, outflow[index])
        shift[rows, columns] -= 2 * np.outer(newest, newest) * ((gap > 0) & (gap % 2 == 1))
        stop = rows.start
    return shift[:, 1:], shift[:, 0], outflow


def _delayed(basis: Basis, outflow: Array, delay: float) -> Array:
    return outflow[np.abs(np.array(basis.edges) + delay).argmin()]


@dataclass(frozen=True, eq=False)
class Reduction:
    """The dynamics of the coordinates that matter: z_space = lift @ z, and z = restrict @ z_space."""

    space: HistorySpace
    F: Array
    G: Array
    lift: Array
    restrict: Array

    def state_weight(self, Q: Array) -> Array:
        now = self.lift[: self.space.n_states]
        return now.T @ Q @ now

    def feedback(self, gain: Gain) -> Array:
        return gain.on(self.space).matrix @ self.lift

    def gain(self, feedback: Array) -> Gain:
        return Gain(self.space, feedback @ self.restrict)


def remembered_signals(system: DelaySystem, units: Array, gain: Gain | None) -> tuple[Array, Array]:
    """C and D with Adᵢ = Dᵢ C in `units`, such that the plant and the gain read the past of Cx alone.

    Cx is the delayed states, or the delayed terms of the equations if those are fewer.
    """
    n, Ad = system.n_states, system.delay_matrices * units / units[:, None]
    fed_back: Array = np.zeros(n, dtype=bool)
    if gain is not None:
        fed_back = np.asarray(gain.matrix[:, gain.space.state_moments].reshape(-1, n).any(0))
    read, (delay, row) = Ad.any(axis=(0, 1)) | fed_back, np.nonzero(Ad.any(2))
    sizes = np.linalg.norm(Ad[delay, row], axis=1)
    terms = Ad[delay, row] / sizes[:, None]
    if fed_back.any() or len(terms) >= read.sum() or np.linalg.matrix_rank(terms, tol=1e-4) < len(terms):
        return np.eye(n)[read], Ad[:, :, read]
    D = np.zeros((len(Ad), n, len(terms)))
    D[delay, row, np.arange(len(terms))] = sizes
    return terms, D


def reduced_order(system: DelaySystem, space: HistorySpace, units: Array, gain: Gain | None = None) -> int:
    signals = len(remembered_signals(system, units, gain)[0])
    return system.n_states + signals * space.state_basis.size + system.n_inputs * space.input_basis.size


def reduce(system: DelaySystem, space: HistorySpace, units: Array, gain: Gain | None = None) -> Reduction:
    """Reduce onto `space`, with state i measured in `units[i]`."""
    n, m, size = system.n_states, system.n_inputs, reduced_order(system, space, units, gain)
    C, D = remembered_signals(system, units, gain)
    past = slice(n, n + len(C) * space.state_basis.size)
    flight, scale = slice(past.stop, size), coordinate_units(system, space, units)
    F, G = np.zeros((size, size)), np.zeros((size, m))

    shift, inflow, outflow = _transport(space.state_basis)
    F[:n, :n], root_span = system.A * units / units[:, None], math.sqrt(space.state_basis.span)
    for tau, matrix in zip(system.delays, D, strict=True):
        delayed = _delayed(space.state_basis, outflow, tau)
        F[:n, :n] += delayed[0] * matrix @ C
        F[:n, past] += np.kron(root_span * delayed[1:], matrix)
    F[past, :n], F[past, past] = np.kron(inflow[:, None] / root_span, C), np.kron(shift, np.eye(len(C)))

    shift, inflow, outflow = _transport(space.input_basis)
    arriving = np.zeros((n, m * outflow.shape[1]))
    for delay, B in zip(system.input_delays, system.input_matrices, strict=True):
        arriving += np.kron(_delayed(space.input_basis, outflow, delay), B / units[:, None])
    G[:n], F[:n, flight] = arriving[:, :m], arriving[:, m:] * scale[space.input_moments]
    G[flight] = np.kron(inflow[:, None], np.eye(m)) / scale[space.input_moments, None]
    F[flight, flight] = np.kron(shift, np.eye(m))

    lift, restrict = (
        block_diag(np.eye(n), np.kron(np.eye(space.state_basis.size), matrix), np.eye(size - past.stop))
        for matrix in (np.linalg.pinv(C), C)
    )
    return Reduction(space, F, G, scale[:, None] * lift, restrict / scale)
