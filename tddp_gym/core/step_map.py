"""One step of a delay system under a held input, as matrices.

A step is cut into pieces, and the state is a polynomial on each. The discontinuous Galerkin
equations make those polynomials linear in the current state, the input and the polynomials of
earlier steps, whatever the delays are. With `nodes` coefficients a piece, the error of the samples
and of the cost is of order 2·nodes − 1 when the delays are whole steps.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from ..basis import gauss_rule
from ..errors import InvalidInputError
from ..system import DelaySystem
from ..validation import Array, steps_covering
from .rules import FORCING_TOLERANCE, MOST_SWEEPS, StepMatrices

MAX_COEFFICIENTS = 3_000
# Radians or time constants that one piece may span.
_PIECE_SPAN = 0.55
_SAME_TIME = 1e-9


def _offsets(times: list[float], dt: float) -> list[float]:
    """The distinct positions of `times` within a step."""
    distinct = [0.0]
    for share in sorted(time / dt % 1 for time in times):
        if distinct[-1] + _SAME_TIME < share < 1 - _SAME_TIME:
            distinct.append(share)
    return [share * dt for share in distinct]


def _mesh(system: DelaySystem, dt: float, nodes: int, rate: float) -> Array:
    """Piece edges that meet the solution's kinks and resolve its fastest motion."""
    # The input switches, and each delay echoes the kink one derivative higher.
    kinks = [0.0, *system.input_delays]
    kinks += [kink + tau for kink in kinks for tau in system.delays]
    echoes = kinks + [kink + tau for kink in kinks for tau in system.delays]
    starts = _offsets(echoes if len(_offsets(echoes, dt)) <= 6 else kinks, dt)
    if len(_offsets(list(system.delays), dt)) > 1:
        # Later echoes fall inside pieces, so the delayed terms must be mild over each.
        rate = max(rate, 2 * np.abs(np.linalg.eigvals(np.abs(system.delay_matrices).sum(0))).max())
    phases = np.array([0, 1, -1, 1j])[:, None, None]
    modes = np.linalg.eigvals(system.A + phases * system.delay_matrices.sum(0)).ravel()

    edges = [0.0]
    for start, end in pairwise([*starts, dt]):
        lengths: list[float] = []
        while (covered := sum(lengths)) < (end - start) * (1 - _SAME_TIME):
            # A stiff mode dies out after a kink, and the pieces may then grow.
            alive = np.abs(modes) * np.exp(np.minimum(modes.real, 0) * covered / (2 * nodes))
            lengths.append(_PIECE_SPAN / max(rate, alive.max(), _PIECE_SPAN / (end - start)))
            if (len(edges) + len(lengths)) * nodes * system.n_states > MAX_COEFFICIENTS:
                raise InvalidInputError(
                    f"The plant is too fast or too large for dt = {dt:g}: at rates up to "
                    f"{max(rate, np.abs(modes).max()):.3g} /s, a step of its {system.n_states} states needs "
                    f"more than the limit of {MAX_COEFFICIENTS:,} coefficients. Use a smaller dt or fewer states."
                )
        edges.extend(start + np.cumsum(lengths) * (end - start) / sum(lengths))
    return np.array(edges)


def _lags(delay: float, dt: float) -> set[int]:
    """The earlier steps that a step overlaps when moved back by `delay`."""
    return {steps_covering(delay, dt), int(delay / dt * (1 + 1e-12) + _SAME_TIME)}


@dataclass(frozen=True, eq=False)
class Channels:
    """How a term that is not linear, or not constant, enters a plant: x' gains `effects` @ f(signals).

    The signals are Σᵢ `reads`[i] @ x(t − τᵢ), where the first τ is zero and the others are the plant's delays.
    With `reads_inputs`, the inputs as they arrive at the plant follow them. `slope` bounds how much f changes with the
    signals, if that is known.
    """

    reads: Array
    effects: Array
    slope: float | None = 1.0
    reads_inputs: bool = False

    def signals(self, states: Array) -> Array:
        """Return the signals (times, signals, batch) for the states (1 + delays, times, n, batch)."""
        return (self.reads[:, None] @ states).sum(0)


@dataclass(frozen=True, eq=False)
class StepMap:
    """A step's record is [u; any disturbance of x'; x at its end; `stored` @ x at `times`].

    The first `given` entries are known before the step, and `matrices` give the rest. Their operand j is entry
    `entries[j]` of the record `lags[j]` steps ago. On a forced plant, each component of f at `times` follows.
    """

    edges: Array
    times: Array
    """The Gauss points of the pieces between `edges`."""
    given: int
    stored: Array
    lags: np.ndarray
    entries: np.ndarray
    matrices: StepMatrices

    @property
    def slots(self) -> int:
        """The number of records that a step needs, its own included."""
        return int(self.lags.max()) + 1

    def over_past(self, offsets: Array) -> Array:
        """Return the times that lie `offsets` into each earlier step, and then zero."""
        return np.append(self.edges[-1] * np.arange(1 - self.slots, 0)[:, None] + offsets, 0.0)

    @property
    def nodes(self) -> int:
        """The number of `times` in each piece of a step."""
        return len(self.times) // (len(self.edges) - 1)


def _stored_signals(system: DelaySystem, channels: Channels) -> Array:
    """Return the rows that give all that the delays read of x: its states, or fewer combinations of them."""
    rows = np.vstack([*system.delay_matrices, *channels.reads[1:]])
    rows, states = rows[rows.any(1)], np.eye(system.n_states)[rows.any(0)]
    # Rows that share no state are orthogonal.
    are_separate = np.count_nonzero(rows) == len(states)
    return rows if are_separate else states


class _Assembly:
    """Solves for the pieces in turn. A quantity is held as its dependence on the operands, on a last axis."""

    def __init__(
        self, system: DelaySystem, dt: float, edges: Array, nodes: int, channels: Channels, disturbed: bool
    ) -> None:
        self.system, self.dt, self.edges, self.nodes, self.effects = system, dt, edges, nodes, channels.effects
        n, m, pieces = system.n_states, system.n_inputs, len(edges) - 1
        self.stored = _stored_signals(system, channels)
        unit_nodes, unit_weights = gauss_rule([-1, 1], nodes)
        self.to_values = legendre.legvander(unit_nodes, nodes - 1)
        self.to_coefficients = (np.arange(nodes) + 0.5)[:, None] * self.to_values.T * unit_weights

        past_size = pieces * nodes * len(self.stored)
        state_lags = sorted({lag for tau in system.delays for lag in _lags(tau, dt)} - {0})
        input_lags = sorted({0}.union(*(_lags(delay, dt) for delay in system.input_delays)))
        self.operands = [(lag, entry) for lag in input_lags for entry in range(m)]
        self.given = m + disturbed * n
        self.operands += [(0, entry) for entry in range(m, self.given)]
        self.operands += [(1, self.given + entry) for entry in range(n)]
        self.operands += [(lag, self.given + n + entry) for lag in state_lags for entry in range(past_size)]
        self.width = len(self.operands) + self.effects.shape[1] * pieces * nodes
        self.disturbance = disturbed * self.select(m * len(input_lags), n)
        self.coefficients = np.zeros((pieces, nodes, n, self.width))

    def select(self, start: int, *shape: int) -> Array:
        return np.eye(math.prod(shape), self.width, start).reshape(*shape, self.width)

    def held_input(self, time: float) -> Array:
        """The input that is held at a time, which counts from the step's start."""
        lag = -int(np.floor(time / self.dt))
        return self.select(self.operands.index((lag, 0)), self.system.n_inputs)

    def piece(self, lag: int, index: int) -> Array:
        """Legendre coefficients of a piece of the step `lag` steps ago."""
        if lag == 0:
            return self.coefficients[index]
        result = np.zeros_like(self.coefficients[0])
        if len(self.stored):
            first = self.operands.index((lag, self.given + self.system.n_states))
            values = self.select(first + index * self.nodes * len(self.stored), self.nodes, len(self.stored))
            result += (self.stored.T / np.vecdot(self.stored, self.stored)) @ np.tensordot(
                self.to_coefficients, values, 1
            )
        return result

    def polynomials(self, index: int, times: Array) -> Array:
        left, right = self.edges[index : index + 2]
        return legendre.legvander(2 * (times - left) / (right - left) - 1, self.nodes - 1)

    def overlaps(self, index: int, tau: float) -> list[tuple[int, int, Array]]:
        """(lag, source, ∫ Pₗ(t) Pₖ(t − τ) dt) for each source piece that piece `index` looks back on."""
        found = []
        for lag in _lags(tau, self.dt):
            shift = tau - lag * self.dt
            lefts = np.maximum(self.edges[:-1] + shift, self.edges[index])
            rights = np.minimum(self.edges[1:] + shift, self.edges[index + 1])
            for source in np.flatnonzero(rights - lefts > 1e-13 * self.dt).tolist():
                times, weights = gauss_rule([lefts[source], rights[source]], self.nodes)
                tests = self.polynomials(index, times).T * weights
                found.append((lag, source, tests @ self.polynomials(source, times - shift)))
        return found

    def solve(self) -> Array:
        """Fill `coefficients` and return the state at the step's end."""
        system, n, order = self.system, self.system.n_states, np.arange(self.nodes)
        gap = order[:, None] - order
        derivative = 1.0 - 2.0 * ((gap > 0) & (gap % 2 == 1))
        state = self.select(self.operands.index((1, self.given)), n)
        forcing = self.select(len(self.operands), self.effects.shape[1], len(self.edges) - 1, self.nodes)
        for index, (left, right) in enumerate(pairwise(self.edges)):
            mass = np.diag((right - left) / (2 * order + 1))
            unknown = np.kron(derivative, np.eye(n)) - np.kron(mass, system.A)
            known = (-1.0) ** order[:, None, None] * state
            for delay, B in zip(system.input_delays, system.input_matrices, strict=True):
                known[0] += (right - left) * B @ self.held_input((left + right) / 2 - delay)
            known[0] += (right - left) * self.disturbance
            known += np.tensordot(mass @ self.to_coefficients, self.effects @ forcing[:, index].swapaxes(0, 1), 1)
            for tau, Ad in zip(system.delays, system.delay_matrices, strict=True):
                for lag, source, overlap in self.overlaps(index, tau):
                    if (lag, source) == (0, index):
                        unknown -= np.kron(overlap, Ad)
                    else:
                        known += np.tensordot(overlap, Ad @ self.piece(lag, source), 1)
            solved = np.linalg.solve(unknown, known.reshape(-1, self.width))
            self.coefficients[index] = solved.reshape(known.shape)
            state = self.coefficients[index].sum(0)
        return state

    def state_at(self, time: float) -> Array:
        lag = -int(np.floor(time / self.dt))
        time += lag * self.dt
        index = int(np.searchsorted(self.edges[1:-1], time))
        return np.tensordot(self.polynomials(index, np.array([time]))[0], self.piece(lag, index), 1)


def _root(weight: Array) -> Array:
    """F with F'F = weight."""
    scale = np.sqrt(np.diag(weight))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(weight / np.outer(safe, safe))
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * scale


def _sweeps_needed(feedback: Array, times: int, slope: float | None) -> int:
    if slope is None:
        return MOST_SWEEPS
    signals, components = (size // times for size in feedback.shape)
    coupling = slope * np.abs(feedback).reshape(signals, times, components, times).sum(2).max(0, initial=0.0)
    error = np.ones(times)
    for sweeps in range(MOST_SWEEPS):
        error = coupling @ error
        if error.max() <= FORCING_TOLERANCE:
            return sweeps
    return MOST_SWEEPS


def build_step_map(
    system: DelaySystem,
    Q: Array,
    R: Array,
    dt: float,
    *,
    nodes: int = 6,
    rate: float = 0.0,
    splits: int = 1,
    channels: Channels | None = None,
    disturbed: bool = False,
) -> StepMap:
    """`rate` is the fastest motion, in rad/s, that the history or the forcing brings in.

    Each piece that this calls for is cut into `splits` equal ones.
    """
    n, mesh = system.n_states, _mesh(system, dt, nodes, rate)
    edges = np.append(np.linspace(mesh[:-1], mesh[1:], splits, endpoint=False, axis=1), dt)
    channels = channels or Channels(np.zeros((1 + len(system.delays), 0, n)), np.zeros((n, 0)))
    assembly = _Assembly(system, dt, edges, nodes, channels, disturbed)
    end = assembly.solve()
    times, weights = gauss_rule(edges, nodes)
    values = np.einsum("jk,pkno->pjno", assembly.to_values, assembly.coefficients).reshape(len(times), n, -1)
    record = np.vstack([end, (assembly.stored @ values).reshape(-1, assembly.width)])
    state_cost = (np.sqrt(weights)[:, None, None] * (_root(Q) @ values)).reshape(-1, assembly.width)
    cost = np.vstack([state_cost[state_cost.any(1)], np.sqrt(dt) * _root(R) @ assembly.held_input(0)])
    signals = channels.reads[0] @ values
    for tau, reads in zip(system.delays, channels.reads[1:], strict=True):
        if reads.any():
            signals += reads @ np.array([assembly.state_at(time - tau) for time in times])
    for delay in system.input_delays if channels.reads_inputs else ():
        signals = np.hstack([signals, [assembly.held_input(time - delay) for time in times]])
    signals = signals.swapaxes(0, 1).reshape(-1, assembly.width)
    # Each delay reads only some of the stored states.
    used = record.any(0) | cost.any(0) | signals.any(0)
    used[len(assembly.operands) :] = True
    lags, entries = np.array(assembly.operands).T
    used[lags.argmax()] = True
    kept = used[: len(lags)]
    result = np.vstack([record[:, used], np.linalg.qr(cost[:, used], mode="r")])
    reading, feedback = map(np.ascontiguousarray, np.hsplit(signals[:, used], [kept.sum()]))
    sweeps = _sweeps_needed(feedback, len(times), channels.slope)
    matrices = StepMatrices(result, reading, feedback, len(record), sweeps)
    return StepMap(edges, times, assembly.given, assembly.stored, lags[kept], entries[kept], matrices)
