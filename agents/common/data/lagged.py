"""Tables of lagged signals, on which every regression is built."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tddp_gym.validation import Array

from .trajectories import Episode, Trajectories

# Bounds the working memory.
_CHUNK_NUMBERS = 1_000_000
# Bounds the time. A random sample of the steps can only make a posterior less sure.
_MOST_STEPS = 200_000
# Long runs are cut into stretches of this many rows, of which the liveliest are used.
_STRETCH_ROWS = 2_000
# The halves of the data alternate in blocks that outlast the memory of most noise.
_FOLD_STEPS = 100


@dataclass(frozen=True, eq=False)
class Regressors:
    """Regressor i is the mean of column `signal[i]` over the lags from `near[i]` up to, but not with, `far[i]`.

    The lag −1 is the next row.
    """

    signal: np.ndarray
    near: np.ndarray
    far: np.ndarray

    @classmethod
    def by_signal(cls, signals: ArrayLike, lags: ArrayLike) -> "Regressors":
        """Every lag of the first signal, then those of the next."""
        signal, near = np.meshgrid(np.asarray(signals, int), np.asarray(lags, int), indexing="ij")
        return cls(signal.ravel(), near.ravel(), near.ravel() + 1)

    @classmethod
    def by_lag(cls, signals: ArrayLike, lags: ArrayLike, ends: ArrayLike | None = None) -> "Regressors":
        """Every signal at the first lag, then at the next. With `ends`, each lag starts a bin that ends there."""
        near = np.asarray(lags, int)
        far = near + 1 if ends is None else np.asarray(ends, int)
        return cls(np.tile(signals, len(near)), near.repeat(np.size(signals)), far.repeat(np.size(signals)))

    def __add__(self, other: "Regressors") -> "Regressors":
        return Regressors(
            np.append(self.signal, other.signal), np.append(self.near, other.near), np.append(self.far, other.far)
        )

    def __getitem__(self, chosen: Any) -> "Regressors":
        return Regressors(self.signal[chosen], self.near[chosen], self.far[chosen])

    def __len__(self) -> int:
        return len(self.signal)

    @property
    def widths(self) -> np.ndarray:
        return self.far - self.near

    @property
    def reach(self) -> int:
        """The rows that are read, up to and with the present one."""
        return int(self.far.max())

    def values(self, signals: Array, rows: np.ndarray) -> Array:
        """Shape (rows, regressors), for ascending `rows` of `signals`. The first row stands for any before it."""
        if not len(rows):
            return np.zeros((0, len(self)))
        first = rows[0] - self.reach
        part = signals[np.maximum(np.arange(first, rows[-1] + 1 - self.near.min()), 0)]
        columns = signals.shape[1]
        present = (rows[:, None] - first) * columns + self.signal
        if (self.widths == 1).all():
            return part.ravel()[present - self.near * columns]
        sums = np.cumsum(part, axis=0).ravel()
        return (sums[present - self.near * columns] - sums[present - self.far * columns]) / self.widths

    def weights(self, coefficients: Array, columns: int) -> Array:
        """`coefficients` (regressors, targets) as the weights (lags, targets, columns) of single rows."""
        widths = self.widths
        each = np.repeat(np.arange(len(self)), widths)
        lags = self.far[each] - (np.cumsum(widths)[each] - np.arange(len(each)))
        weights = np.zeros((self.reach, coefficients.shape[1], columns))
        weights[lags, :, self.signal[each]] = (coefficients / widths[:, None])[each]
        return weights


@dataclass(frozen=True, eq=False)
class Scatter:
    """The sums of products of some regressors about their `means`, over `count` rows."""

    matrix: Array
    means: Array
    count: int


def _tables(
    runs: Iterable[Episode], regressors: Regressors, pieces: Callable[[Episode], Sequence[np.ndarray]]
) -> Iterator[list[Array]]:
    """Yield the regressors' values for the `pieces` of rows of each run, as many at a time as bounded memory holds."""
    tables, numbers = [], 0
    for run in runs:
        signals = run.signals
        for rows in pieces(run):
            tables.append(regressors.values(signals, rows))
            # A caller builds a few hundred further columns from each row.
            if (numbers := numbers + len(rows) * (len(regressors) + 256)) >= _CHUNK_NUMBERS:
                yield tables
                tables, numbers = [], 0
    if tables:
        yield tables


def windows(
    data: Trajectories, states_back: int, inputs_back: int, stretch: int = 1
) -> Iterator[tuple[Array, Array, np.ndarray]]:
    """Yield chunks of steps: the states from `states_back` steps before each to its end, (steps, states_back + 2, n),
    the inputs from `inputs_back` steps before it to its own, and a label that blocks of steps share.

    Blocks are long enough for sums over `stretch` steps to lose little at their ends.
    """
    n, m, label = data.n_states, data.n_inputs, 0
    block = max(min(data.steps // 20, max(_FOLD_STEPS, 12 * stretch)), 4 * stretch)
    states = Regressors.by_lag(np.arange(n), np.arange(states_back, -2, -1))
    inputs = Regressors.by_lag(n + np.arange(m), np.arange(inputs_back, -1, -1))

    def blocks(run: Episode) -> list[np.ndarray]:
        rows = np.arange(max(run.lead_in, states_back, inputs_back), len(run.states) - 1)
        count = math.ceil(len(rows) / block)
        return [rows[len(rows) * piece // count : len(rows) * (piece + 1) // count] for piece in range(count)]

    for tables in _tables(data.episodes, states + inputs, blocks):
        x, u = np.hsplit(np.vstack(tables), [len(states)])
        labels = np.repeat(label + np.arange(len(tables)), list(map(len, tables)))
        label += len(tables)
        yield x.reshape(len(x), -1, n), u.reshape(len(u), -1, m), labels


def scatter(
    data: Trajectories, regressors: Regressors, origin: Array, units: Array | float = 1.0, produced: int = 1
) -> Scatter:
    """Of the regressors on (signals − `origin`) / `units`, over the steps that have their history on record.

    The plant must have `produced` so many of those rows, where the others may be a lead-in.
    """
    sums, chunk = np.zeros((len(regressors) + 1,) * 2), max(_CHUNK_NUMBERS // len(regressors), 1)
    share, random, n = _MOST_STEPS / data.steps, np.random.default_rng(0), data.n_states

    def scaled(run: Episode) -> Episode:
        states, inputs = np.hsplit((run.signals - origin) / units, [n])
        return Episode(states, inputs, lead_in=run.lead_in)

    def sampled(run: Episode) -> list[np.ndarray]:
        rows = np.arange(max(run.lead_in + produced, regressors.reach) - 1, len(run.states) - 1)
        return [some[random.random(len(some)) < share] for some in np.split(rows, range(chunk, len(rows), chunk))]

    for tables in _tables(map(scaled, data.episodes), regressors, sampled):
        table = np.pad(np.vstack(tables), ((0, 0), (0, 1)), constant_values=1)
        sums += table.T @ table
    means = sums[-1, :-1] / (sums[-1, -1] or 1.0)
    return Scatter(sums[:-1, :-1] - np.outer(sums[-1, :-1], means), means, round(sums[-1, -1]))


def stretches(
    data: Trajectories, state_lags: Sequence[int], input_lags: Sequence[int], most: int, history: int | None = None
) -> Iterator[Array]:
    """Unbroken stretches of rows [x[k + 1] − x[k], x at each lag, u at each lag, 1], about `most` rows in all.

    A step needs all its lags on record, or only `history` rows if the runs start from rest.
    """
    n, back = data.n_states, max(*state_lags, *input_lags)
    states, inputs = np.arange(n), n + np.arange(data.n_inputs)
    regressors = Regressors.by_lag(states, [-1, 0, *state_lags]) + Regressors.by_lag(inputs, input_lags)
    ahead, pieces = -min(*state_lags, *input_lags, 0), []
    for run in data.episodes:
        # An env's history is given, whatever its length, and no input came before it.
        first = run.lead_in or (back if history is None else min(history, back))
        last = len(run.states) - 1 - ahead
        pieces += [(run, start, min(start + _STRETCH_ROWS, last)) for start in range(first, last, _STRETCH_ROWS)]
    if (total := sum(end - start for _, start, end in pieces)) > most:
        # Where the input moves most, the data say most.
        pieces.sort(key=lambda piece: -piece[0].inputs[max(piece[1] - back, 0) : piece[2]].std(0).prod())
        pieces = pieces[: -(-len(pieces) * most // total)]
    origin = data.episodes[0].signals.mean(0)
    for run, start, end in pieces:
        first = max(start - back, 0)
        table = regressors.values(run[first : end + 1 + ahead].signals - origin, np.arange(start, end) - first)
        following, present, lagged = np.hsplit(table, [n, 2 * n])
        yield np.column_stack([following - present, lagged, np.ones(len(table))])


def partial_out(gram: Array, known: np.ndarray, others: np.ndarray) -> Array:
    """The sums of products of the columns `others`, after regression on the columns `known`."""
    factor = np.linalg.cholesky(gram[..., known[:, None], known])
    explained = np.linalg.solve(factor, gram[..., known[:, None], others])
    return gram[..., others[:, None], others] - explained.mT @ explained
