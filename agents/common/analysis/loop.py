"""A controller in closed loop with an ARX plant: stability, responses, cost and margins.

Everything is computed on the unit circle, so the work grows with the number of signals rather than with the
length of their window. A loop is the array M (lags, n + m, n + m) of Σ M[lag] w[k − lag] = 0, where w = [x; u].
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d
from scipy.sparse.linalg import LinearOperator, cg

from tddp_gym.validation import Array

from .report import Margins

# Each cuts an interval of the grid in three, so this many resolve a mode that decays by a billionth a step.
_REFINEMENTS = 12
# The most that a logarithm may change between neighbours: to count turns, and to find margins to a few digits.
_COARSE, _FINE = 1.5, 0.03


def loop_of(plant: Array, control_law: Array) -> Array:
    """`plant` (lags, n, n + m) weighs [x; u] at k − lag in x[k + 1], and `control_law` (lags, m, n + m) in −u[k]."""
    n, size = plant.shape[1:]
    loop = np.zeros((max(len(plant) + 1, len(control_law)), size, size))
    loop[0] = np.eye(size)
    loop[1 : len(plant) + 1, :n] = -plant
    loop[: len(control_law), n:] += control_law
    return loop


def _discounted(series: Array, rate: float) -> Array:
    return series * np.exp(-rate * np.arange(len(series)))[:, None, None]


def solve(matrices: Array, right: Array) -> Array:
    """As `np.linalg.solve`, which takes far longer over many tiny matrices than their closed forms do."""
    if matrices.shape[-1] > 2:
        return np.linalg.solve(matrices, right)
    if matrices.shape[-1] == 1:
        return right / matrices
    (a, b), (c, d) = np.moveaxis(matrices, (-2, -1), (0, 1))[..., None]
    upper, lower = right[..., 0, :], right[..., 1, :]
    return np.stack([d * upper - b * lower, a * lower - c * upper], axis=-2) / (a * d - b * c)[..., None]


def forced_response(loop: Array, forces: Array, length: int) -> Array:
    """w (length, n + m, columns) from rest, where `forces` are the right side of the loop's equations."""
    # A discount, undone afterwards, keeps slow modes from wrapping around the period of the transform.
    rate = 16 / length
    matrices, right = (fft.rfft(_discounted(part, rate), length, axis=0) for part in (loop, forces))
    return _discounted(fft.irfft(solve(matrices, right), length, axis=0), -rate)


def _sweep(loop: Array, function: Callable[[Array], Array], change: float) -> tuple[Array, Array]:
    """Frequencies from 0 to π, and `function` of the loop's response at them, shape (frequencies, values).

    The grid is refined until the values' complex logarithms differ by at most `change` between neighbours.
    """
    count = fft.next_fast_len(2 * len(loop) + 32)
    frequencies, values = np.linspace(0, np.pi, count + 1), function(fft.rfft(loop, 2 * count, axis=0))
    lags = np.flatnonzero(loop.any(axis=(1, 2)))
    weights = loop[lags].reshape(len(lags), -1)
    for _ in range(_REFINEMENTS):
        widths = np.diff(frequencies)
        with np.errstate(all="ignore"):
            slopes = np.abs(np.log(values[1:] / values[:-1])).max(1) / widths
        # A whole turn within an interval looks like none, but its neighbours give it away.
        coarse = np.flatnonzero(maximum_filter1d(slopes, 3) * widths > change)
        if not len(coarse):
            break
        added = (frequencies[coarse, None] + widths[coarse, None] * [1 / 3, 2 / 3]).ravel()
        angles, places = np.outer(added, lags), np.repeat(coarse + 1, 2)
        response = (np.cos(angles) @ weights - 1j * (np.sin(angles) @ weights)).reshape(-1, *loop.shape[1:])
        frequencies, values = np.insert(frequencies, places, added), np.insert(values, places, function(response), 0)
    return frequencies, values


def growing_modes(loop: Array, rate: float = 0.0) -> int:
    """How many modes grow by `rate` a step or more. Each turns det M half a turn about zero, from 0 to π."""
    _, values = _sweep(_discounted(loop, rate), lambda response: np.linalg.det(response)[:, None], _COARSE)
    turns = abs(np.angle(values[1:] / values[:-1]).sum()) / np.pi
    return round(turns) if np.isfinite(turns) else len(loop)


def is_stable(loop: Array, rate: float = 0.0) -> bool:
    return growing_modes(loop, rate) == 0


def response_length(control_law: Array) -> int:
    """Steps enough for a response to settle under a controller."""
    return 4 * len(control_law) + 256


def step_responses(plant: Array, control_law: Array, length: int) -> Array:
    """[y; u] (length, p + m, p + m) after a unit step of each set point, and then of a load at each input."""
    p, loop = plant.shape[1], loop_of(plant, control_law)
    forces = np.zeros_like(loop)
    forces[0, p:, :p], forces[1 : len(plant) + 1, :p, p:] = control_law[:, :, :p].sum(0), plant[:, :, p:]
    return np.cumsum(
        forced_response(loop, forces, fft.next_fast_len(max(length, len(loop)), real=True))[:length], axis=0
    )


@dataclass(frozen=True, eq=False)
class StepCost:
    """The step that ends at sample k costs s'`weight` s, for the signals s = Σ `terms`[lag] w[k − lag].

    The last of them are the step's inputs.
    """

    terms: Array
    weight: Array
    n_inputs: int


def forcing(loop: Array, cost: StepCost, histories: Array) -> Array:
    """What `histories` (count, lags, n + m), oldest row first, add to the loop's equations, and below them take from
    the cost's signals. The shape is (steps, rows, count).
    """
    steps = max(len(loop), len(cost.terms))
    lags, length = histories.shape[1], fft.next_fast_len(histories.shape[1] + steps)
    rows = np.hstack([fft.rfft(part, length, axis=0) for part in (loop, cost.terms)])
    product = rows @ fft.rfft(histories.transpose(1, 2, 0), length, axis=0)
    return -fft.irfft(product, length, axis=0)[lags : lags + steps - 1]


def _responses(loop: Array, cost: StepCost, forces: Array, length: int) -> tuple[Array, Array]:
    """The cost's signals in the first steps after each column of `forces`, and then after a pulse added to each input.

    Both results have shape (length − 1, signals, columns). The second is weighted, so their product sums to the cost.
    """
    size, m = loop.shape[1], cost.n_inputs
    pulses = np.zeros((*forces.shape[:2], m))
    pulses[0, size - m : size] = np.diag(np.diag(cost.weight)[-m:] ** -0.5)
    driving, remembered = np.split(np.dstack([forces, pulses]), [size], axis=1)
    w = forced_response(loop, driving, length)
    signals = np.zeros((length, *remembered.shape[1:]))
    signals[: len(remembered)] = -remembered
    for lag in np.flatnonzero(cost.terms.any(axis=(1, 2))):
        signals[lag:] += cost.terms[lag] @ w[: length - lag]
    return signals[1:], cost.weight @ signals[1:]


def horizon(loop: Array, cost: StepCost, forces: Array, longest: int) -> int:
    """So many steps that their first half holds most of the cost, and its inputs have no bearing on their end."""
    length = max(2 ** int(np.log2(len(forces) + 1) + 3), 256)
    while length < longest:
        costs = np.multiply(*_responses(loop, cost, forces, length)).sum(1)
        free, pulsed = (part.sum(1) for part in np.split(costs, [forces.shape[2]], axis=1))
        late_free, late_pulsed = (part[length // 2 :].sum() / (part.sum() + 1e-300) for part in (free, pulsed))
        if late_free * late_pulsed <= 1e-6 and late_free < 0.5:
            break
        length *= 2
    return length


def costs(loop: Array, cost: StepCost, forces: Array, length: int) -> tuple[Array, Array]:
    """The loop's cost over half of `length` steps for each column of `forces`, and what the best controller saves.

    From a known start the best controller adds some sequence to the input. The cost is quadratic in it with a
    Toeplitz matrix, which is nearly diagonal for a nearly optimal loop, so conjugate gradients need few steps.
    """
    m, count, half = cost.n_inputs, forces.shape[2], length // 2
    signals, weighted = _responses(loop, cost, forces, length)
    totals, period = (signals * weighted)[:half, :, :count].sum((0, 1)) + 1e-300, length + half
    products = fft.rfft(weighted[:, :, count:], period, axis=0).conj().mT @ fft.rfft(signals, period, axis=0)
    slope, curvature = np.split(products, [count], axis=2)

    def toeplitz(symbol: Array) -> LinearOperator:
        def times(sequences: Array) -> Array:
            spectrum = symbol @ fft.rfft(sequences.reshape(half, m, count), period, axis=0)
            return fft.irfft(spectrum, period, axis=0)[:half].ravel()

        return LinearOperator((half * m * count,) * 2, times, dtype=float)

    gradient = fft.irfft(slope, period, axis=0)[:half] / np.sqrt(totals)
    best, _ = cg(toeplitz(curvature), gradient.ravel(), rtol=0.03, maxiter=20, M=toeplitz(np.linalg.inv(curvature)))
    return totals, totals * (gradient * best.reshape(gradient.shape)).sum((0, 1))


def _crossings(level: Array, *values: Array) -> list[Array]:
    """`values` where `level` passes through zero."""
    before = np.flatnonzero((level[:-1] * level[1:] <= 0) & (level[:-1] != level[1:]))
    share = level[before] / (level[before] - level[before + 1])
    return [value[before] + share * (value[before + 1] - value[before]) for value in values]


def complementary_sensitivity(response: Array, n: int) -> Array:
    """Return T (frequencies, m, m) at the inputs, from the frequency response of a loop with `n` measured signals."""
    entering = np.pad(response[:, :n, n:], ((0, 0), (0, response.shape[1] - n), (0, 0)))
    return np.linalg.solve(response, entering)[:, n:]


def margins(loop: Array, dt: float, R: Array) -> Margins:
    """Of a stable loop, broken at the plant's input. The weight R makes the inputs comparable."""
    n, m = loop.shape[1] - len(R), len(R)
    units = np.sqrt(np.diag(R))

    def sensitivity(response: Array) -> Array:
        S = (np.eye(m) - complementary_sensitivity(response, n)) * np.outer(units, 1 / units)
        return np.column_stack([np.linalg.svd(S, compute_uv=False)[:, 0], S.diagonal(axis1=1, axis2=2)])

    # The offset keeps an integrator's S = 0 from being refined without end.
    frequencies, values = _sweep(loop, lambda response: sensitivity(response) + 1e-3j, _FINE)
    peak, *own = (values - 1e-3j).T
    gains, phases, delays = [np.inf], [np.inf], [np.inf]
    for S in own:
        # The loop gain L is T / S. It is real where S is, and 1 + gain · L = 0 there for gain = −S / T.
        real = np.concatenate([_crossings(S.imag, S.real)[0], S.real[[0, -1]]])
        gains.extend(real / (real - 1) for real in real[(real > 1) | (real < 0)])
        # |L| = 1 where Re S = ½.
        at, imaginary = _crossings(S.real - 0.5, frequencies, S.imag)
        lag = np.angle(1 - 1 / (0.5 + 1j * imaginary))
        phases.extend(np.degrees(np.abs(lag)))
        delays.extend(lag % (2 * np.pi) / at * dt)
    nearest = min(gains, key=lambda gain: abs(np.log(gain)))
    return Margins(float(nearest), float(min(phases)), float(min(delays)), float(peak.real.max()))
