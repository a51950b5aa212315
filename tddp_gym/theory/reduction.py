"""A delay system as an ordinary one, z' = F z + G u, by the upwind Legendre–Galerkin method."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import matrix_balance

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


def state_units(system: DelaySystem, Q: Array, R: Array) -> Array:
    """A size for each state that balances the Riccati equation, whatever units the user chose."""
    coupling = np.abs(system.A) + np.abs(system.delay_matrices).sum(0)
    hamiltonian = np.block([[coupling, np.abs(system.B @ np.linalg.solve(R, system.B.T))], [np.abs(Q), coupling.T]])
    _, (scale, _) = matrix_balance(hamiltonian, permute=False, separate=True)
    return np.sqrt(scale[: system.n_states] / scale[system.n_states :])


def space_for(system: DelaySystem, modes: int, gain: Gain | None = None, *, graded: bool = True) -> HistorySpace:
    """About `modes` functions over each history, in pieces that end where the kernels jump or bend."""
    delays = [tau for tau, Ad in zip(system.delays, system.delay_matrices, strict=True) if Ad.any()]
    states, inputs = list(delays), [system.input_delay]
    if graded and len(delays) <= 3:
        states += [tau - other for tau in delays for other in (*delays, system.input_delay)]
        inputs += [system.input_delay - tau for tau in delays]
    decay = -np.linalg.eigvals(system.A).real.min()
    for lookbacks, ends in ((states, delays), (inputs, [system.input_delay])):
        # A fast mode leaves a thin layer in the kernels, just inside each delay.
        for end in ends:
            if graded and decay * end > _STIFF:
                lookbacks += [end - 8.0**k / decay for k in range(1, int(math.log(decay * end / 4, 8)) + 1)]
    if gain is not None:
        states += [-edge for edge in gain.space.state_basis.edges]
        inputs += [-edge for edge in gain.space.input_basis.edges]

    def size(length: float, span: float) -> int:
        return math.ceil(modes * length / span + min(modes, 24) / 4 * (1 - length / span))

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


def remembered_states(system: DelaySystem, gain: Gain | None) -> np.ndarray:
    """The states whose past the plant or the gain reads."""
    used = np.asarray(system.delay_matrices.any(axis=(0, 1)))
    if gain is not None:
        used = used | gain.matrix[:, gain.space.state_moments].reshape(-1, system.n_states).any(0)
    return used


def reduce(system: DelaySystem, space: HistorySpace, units: Array, gain: Gain | None = None) -> Reduction:
    """Reduce onto `space`, with state i measured in `units[i]`."""
    n, m, past, flight = system.n_states, system.n_inputs, space.state_moments, space.input_moments
    F, G = np.zeros((space.size, space.size)), np.zeros((space.size, m))
    shift, inflow, outflow = _transport(space.state_basis)
    F[:n, :n] = system.A
    for tau, Ad in zip(system.delays, system.delay_matrices, strict=True):
        F[:n, : past.stop] += np.kron(_delayed(space.state_basis, outflow, tau), Ad)
    F[past, :n], F[past, past] = np.kron(inflow[:, None], np.eye(n)), np.kron(shift, np.eye(n))
    shift, inflow, outflow = _transport(space.input_basis)
    arriving = np.kron(_delayed(space.input_basis, outflow, system.input_delay), system.B)
    G[:n], F[:n, flight] = arriving[:, :m], arriving[:, m:]
    G[flight], F[flight, flight] = np.kron(inflow[:, None], np.eye(m)), np.kron(shift, np.eye(m))

    needed, scale = np.ones(space.size, dtype=bool), np.ones(space.size)
    needed[past] = np.tile(remembered_states(system, gain), space.state_basis.size)
    scale[: past.stop] = np.tile(units, 1 + space.state_basis.size)
    scale[past] *= math.sqrt(space.state_basis.span)
    scale[flight] = math.sqrt(space.input_basis.span)
    lift, restrict = np.diag(scale)[:, needed], np.diag(1 / scale)[needed]
    kept, scale = np.flatnonzero(needed), scale[needed]
    return Reduction(space, F[np.ix_(kept, kept)] * scale / scale[:, None], G[kept] / scale[:, None], lift, restrict)
