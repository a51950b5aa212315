"""Scoring the lags at which inputs and past states act, with ARMAX models of the states.

Each state follows

    x[k + 1] − x[k] = Σ A_j x[k − j] + Σ B_j u[k − d − j] + Σ D_j x[k − τ − j] + c + C(q) e[k],

with a few terms in each sum. Those of A take up hidden lags and coloured disturbances, and C takes up sensor noise.
Given C, the rest is least squares on signals filtered by 1 / C, so C comes from a short list. A lag's score is the
Bayesian information criterion of its best model: lower is better, and no unit enters a difference of scores.
Since all terms are of the past, feedback in the record does no harm.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from tddp_gym.validation import Array

from ..data import Trajectories
from ..data.lagged import partial_out, stretches

# The recent states that stand for hidden lags and coloured disturbances.
ORDERS = (1, 2, 3, 4)
# Long enough to mimic any smooth memory, which a delay must then beat.
LONG_ORDERS = (*ORDERS, 6, 8, 12)
# The neighbouring lags that one delayed signal may take up.
TAPS = 5
# Differences of scores, which are twice the logarithm of the odds.
PLAUSIBLE, CONVINCING = 6.0, 20.0
# Those of C: none, or one or two that lie ever nearer to 1, as they do where the sensor's noise dominates.
_NOISE_ROOTS = (
    (),
    *((1 - 0.5**power,) * count for count, powers in ((1, 8), (2, 6)) for power in range(1, powers + 1)),
)
# The share of a rate's variance below which a better fit is no better evidence.
_EXACT = 1e-6
# As many rows are used as take this many products, within these bounds.
_PRODUCTS, _FEWEST_ROWS, _MOST_ROWS = 5e8, 3_000, 20_000
# A cubic through this many samples gives a delayed state between them.
_CUBIC = 4


def _explained(own: Array, cross: Array, floor: Array) -> Array:
    """The sums of squares of each target that the first 1, 2, … regressors explain. Changes its arguments.

    A regressor adds nothing if less than `floor` of it is new.
    """
    explained = np.zeros_like(cross)
    for j in range(own.shape[-1]):
        pivot = np.where(own[..., j, j] > floor[..., j], own[..., j, j], np.inf)[..., None]
        explained[..., j, :] = cross[..., j, :] ** 2 / pivot
        shares = (own[..., j + 1 :, j] / pivot)[..., None]
        cross[..., j + 1 :, :] -= shares * cross[..., j, None, :]
        own[..., j + 1 :, j + 1 :] -= shares * own[..., j, None, j + 1 :]
    return np.cumsum(explained, axis=-2)


def _filtered_gram(batches: list[Array], roots: tuple[float, ...]) -> Array:
    """Each batch is (stretches, rows, columns). The filter's unknown start is fitted anew in each stretch."""
    gram, denominator = 0, np.atleast_1d(np.poly(roots))
    for batch in batches:
        if roots:
            batch = scipy.signal.lfilter([1.0], denominator, batch, axis=1)
            free = scipy.signal.lfilter([1.0], denominator, np.eye(batch.shape[1], len(roots)), axis=0)
            basis = np.linalg.qr(free)[0]
            batch -= basis @ (basis.T @ batch)
        rows = batch.reshape(-1, batch.shape[2])
        gram = gram + rows.T @ rows
    return np.asarray(gram)


@dataclass(frozen=True, eq=False)
class Scan:
    """The score of each first lag, and that of leaving the signal out."""

    lags: np.ndarray
    scores: Array
    without: float

    @property
    def best(self) -> int:
        return int(self.lags[self.scores.argmin()])

    @property
    def evidence(self) -> float:
        """How much better the best lag is than none."""
        return float(self.without - self.scores.min())


class LagModels:
    """The models whose state terms start at one of `state_lags`, and whose input terms at one of `input_lags`.

    `long` allows for `LONG_ORDERS`, at the price of more rows of history.
    """

    def __init__(
        self, data: Trajectories, state_lags: Sequence[int], input_lags: Sequence[int], from_rest: bool, long: bool
    ) -> None:
        n, m = self.n, self.m = data.n_states, data.n_inputs
        self.state_lags, self.input_lags = np.asarray(state_lags, int), np.asarray(input_lags, int)
        orders = LONG_ORDERS if long else ORDERS
        states = sorted({*range(max(orders)), *(lag + tap for lag in state_lags for tap in range(TAPS))})
        inputs = sorted({lag + tap for lag in input_lags for tap in range(max(orders) + 1)})
        self._states = {lag: n + n * index + np.arange(n) for index, lag in enumerate(states)}
        self._inputs = {lag: n + n * len(states) + m * index + np.arange(m) for index, lag in enumerate(inputs)}
        width = n + n * len(states) + m * len(inputs) + 1
        by_length = defaultdict(list)
        most = int(np.clip(_PRODUCTS / width**2, _FEWEST_ROWS, _MOST_ROWS))
        for rows in stretches(data, states, inputs, most, max(ORDERS) - 1 if from_rest else None):
            by_length[len(rows)].append(rows)
        batches = [np.stack(alike) for alike in by_length.values()] or [np.zeros((1, 1, width))]
        grams = np.array([_filtered_gram(batches, roots) for roots in _NOISE_ROOTS])
        sizes = np.sqrt(np.diag(grams[0]))
        sizes[sizes == 0] = 1.0
        grams /= np.outer(sizes, sizes)
        # Repeated and constant columns then do no harm.
        self._grams = grams * (1 + 1e-11 * np.eye(width)) + 1e-13 * np.eye(width)
        self._sizes = np.diagonal(self._grams, axis1=1, axis2=2)
        count = sum(map(len, by_length.values()))
        self.rows = sum(length * len(alike) for length, alike in by_length.items())
        self._freedom = np.array([max(self.rows - count * len(roots), 1) for roots in _NOISE_ROOTS], float)
        self._penalty = np.log(max(self.rows, 2))

    def _terms(self, columns: dict[int, np.ndarray], first: int, count: int) -> np.ndarray:
        return np.concatenate([columns[first + tap] for tap in range(count)])

    def _score(self, misfit: Array, terms: int | np.ndarray) -> Array:
        """For sums of squared errors whose first axis is that of the noise models."""
        shape = (-1, *[1] * (misfit.ndim - 1))
        variance = (np.maximum(misfit, 0) + _EXACT) / self._freedom.reshape(shape)
        noise_terms = np.reshape([min(len(roots), 1) for roots in _NOISE_ROOTS], shape)
        return self.rows * np.log(variance) + self._penalty * (terms + noise_terms)

    def _scan(self, columns: dict[int, np.ndarray], lags: np.ndarray, fixed: dict[int, np.ndarray]) -> Scan:
        """`fixed` holds the other signals' columns for each order."""
        n, width = self.n, len(columns[lags[0]])
        blocks = np.array([self._terms(columns, lag, TAPS) for lag in lags])
        used, blocks = np.unique(blocks, return_inverse=True)
        blocks = blocks.reshape(len(lags), -1) + n
        scores, without = [], []
        for order, others in fixed.items():
            known = np.unique(np.concatenate([self._terms(self._states, 0, order), others, [self._grams.shape[1] - 1]]))
            left = partial_out(self._grams, known, np.concatenate([np.arange(n), used]))
            misfit = np.diagonal(left, axis1=1, axis2=2)[:, :n]
            own, sizes = left[:, blocks[:, :, None], blocks[:, None]], self._sizes[:, used[blocks - n]]
            explained = _explained(own, left[:, blocks, :n], 1e-9 * sizes)[:, :, width - 1 :: width]
            terms = len(known) + width * np.arange(1, TAPS + 1)[:, None]
            without.append(self._score(misfit, len(known)).min(0))
            scores.append(np.minimum(self._score(misfit[:, None, None] - explained, terms).min((0, 2)), without[-1]))
        return Scan(lags, np.min(scores, axis=0).sum(1), float(np.min(without, axis=0).sum()))

    def nearly_as_good(self, score: float, best: float, worst: float) -> bool:
        """Whether a model explains nine tenths of the variance that the best one explains and the worst does not."""
        left, gained = np.expm1(np.array([score - best, worst - best]) / (self.n * max(self.rows, 1)))
        return bool(left < 0.1 * gained)

    def scan_inputs(self, state_lags: Sequence[int], orders: Sequence[int] = ORDERS) -> Scan:
        """Each dead time, with state terms that start at `state_lags`."""
        delayed = np.array([self._terms(self._states, lag, _CUBIC) for lag in state_lags], int).ravel()
        return self._scan(self._inputs, self.input_lags, dict.fromkeys(orders, delayed))

    def scan_states(self, input_lag: int, orders: Sequence[int] = ORDERS) -> Scan:
        """Each state delay, with input terms that start at `input_lag`."""
        fixed = {order: self._terms(self._inputs, input_lag, order + 1) for order in orders}
        return self._scan(self._states, self.state_lags, fixed)

    def fractional_input_lag(self, near: int, state_lags: Sequence[int]) -> tuple[float, float]:
        """The dead time within a step of `near`, to a tenth, if the whole state is on record; and its score."""
        whole = [lag for lag in (near - 1, near, near + 1) if lag in self._inputs]
        delayed = (self._terms(self._states, lag, _CUBIC) for lag in state_lags)
        known = np.unique(np.concatenate([self._states[0], *delayed, [self._grams.shape[1] - 1]]))
        n, inputs = self.n, self._terms(self._inputs, whole[0], len(whole))
        left = partial_out(self._grams, known, np.concatenate([np.arange(n), inputs]))
        lags = np.arange(10 * whole[0], 10 * whole[-1] + 1) / 10
        scores = []
        for lag in lags:
            mix = np.kron(np.maximum(1 - np.abs(lag - np.array(whole)), 0), np.eye(self.m))
            cross, own = mix @ left[:, n:, :n], mix @ left[:, n:, n:] @ mix.T + 1e-13 * np.eye(self.m)
            misfit = np.diagonal(left, axis1=1, axis2=2)[:, :n] - (cross * np.linalg.solve(own, cross)).sum(1)
            fraction_penalty = self._penalty if lag % 1 else 0.0
            scores.append(self._score(misfit, len(known) + self.m).min(0).sum() + fraction_penalty)
        return float(lags[np.argmin(scores)]), float(min(scores))
