"""The ARX posterior for logs of the whole state.

The marginal likelihood chooses the memory, from the task's own delays upward, and the width of a Gaussian prior that
decays with the distance from them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import ceil, floor

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.linalg.lapack import dtrtri

from tddp_gym import Task
from tddp_gym.validation import Array, steps_covering

from ..data import Trajectories
from ..data.cleaning.step_tests import with_rest_before
from ..data.lagged import Regressors, Scatter
from .arx import Arx

# These bound the time. A random sample of the steps can only make the posterior less sure.
_LONGEST_MEMORY, _MOST_REGRESSORS, _MOST_STEPS = 2_048, 450, 200_000
# Bounds the working memory.
_CHUNK_ROWS = 2_000
# A sample of this many histories has about the covariance of them all.
_KEPT_HISTORIES = 200
# Lags are averaged in bins whose width is this share of their distance from the present or from a delay.
_BIN_GROWTH = 0.15
# A cubic through this many samples gives a delayed state between them.
_CUBIC = 4
# No reading is trusted beyond this share of a typical step. Otherwise the rounding and interpolation errors of
# a simulation would be modelled as dynamics.
_RESOLUTION = 1e-3
# A fit is exact if its errors have less than this many times the variance of that resolution.
_EXACT = 10
# MacKay's updates settle within a few turns.
_PRIOR_UPDATES = 6
# The prior's precision, in the signal's variance: where it starts, and its bounds. However little the data show of an
# input's effect, it may be a tenth of the prediction's error.
_FIRST_PRECISION, _LOOSEST, _TIGHTEST_FOR_STATES, _TIGHTEST_FOR_INPUTS = 1e-4, 1e-14, 1e6, 1e2
# A longer memory needs more rows before each step. It must leave this share of the steps usable, and have this many
# steps for each lag.
_KEPT_SHARE, _STEPS_PER_LAG = 0.7, 8


@dataclass(frozen=True, eq=False)
class StateArx(Arx):
    """`histories` (count, lags, n + m) are recorded rows of [x, u], oldest first, from all over the data, and
    `first_histories` the earliest of each run. If `exact`, it misses the data by no more than a reading is trusted.
    It is `cut_short` if the runs allowed no longer `memory` than the one that did best.
    """

    exact: bool
    cut_short: bool
    memory: int
    histories: Array
    first_histories: Array


@dataclass(frozen=True, eq=False)
class _Candidate:
    """The regressors that are `chosen` for a `memory`."""

    memory: int
    chosen: np.ndarray


def _bins(structure: set[int], reach: int) -> Iterator[tuple[int, int, int]]:
    """(near, far, distance) of bins that cover the lags below `reach`, finest around the lags in `structure`."""
    near, known = 0, np.array(sorted(structure))
    while near < reach:
        distance = int(np.abs(known - near).min())
        far = near + max(int(_BIN_GROWTH * distance), 1)
        yield near, far, distance
        near = far


def _regressors(task: Task, memory: int) -> tuple[Regressors, np.ndarray]:
    """All that are affordable within `memory` steps of the task's own lags, or within the controller's window, and
    the distance of each from those lags.
    """
    n, m = task.n_states, task.n_inputs
    ends = [steps_covering(delay, task.dt) for delay in task.delays]
    state_lags = {0} | {max(end - back, 0) for end in ends for back in range(_CUBIC)}
    input_lags = {0} | {round_(round(delay / task.dt, 9)) for delay in task.input_delays for round_ in (floor, ceil)}
    states = list(_bins(state_lags, max(max(state_lags) + memory, task.n_samples)))
    inputs = list(_bins(input_lags, max(max(input_lags) + memory, task.n_samples)))
    table = [(j, *lags) for j in range(n) for lags in states] + [(n + j, *lags) for j in range(m) for lags in inputs]
    signal, near, far, distance = np.array(table).T
    # States are many and inputs few, so the states' distant lags go first.
    rank = distance * np.where(signal < n, n, m)
    kept = rank < max(np.sort(np.append(rank, np.inf))[: _MOST_REGRESSORS + 1][-1], 1)
    return Regressors(signal, near, far)[kept], distance[kept]


def _memories(data: Trajectories) -> list[int]:
    produced = np.array([run.usable_steps(0) for run in data.episodes])
    memories, steps = [1], produced.sum()
    while (longer := 2 * memories[-1]) <= min(_LONGEST_MEMORY, steps / _STEPS_PER_LAG):
        if np.maximum(produced - longer + 1, 0).sum() < _KEPT_SHARE * steps:
            break
        memories.append(longer)
    return memories


def _chunks(data: Trajectories, overlap: int) -> Iterator[tuple[Array, np.ndarray, np.ndarray]]:
    """Rows of [x, u] from runs laid end to end, with the rows of history that each has, and how many of them the
    plant produced. The last count is negative where a row starts no step, or is only there as `overlap`.
    """
    parts: list[tuple[Array, np.ndarray, np.ndarray]] = []
    count = 0
    for run in data.episodes:
        for start in range(0, len(run.states) - 1, _CHUNK_ROWS):
            rows = np.arange(max(start - overlap, 0), min(start + _CHUNK_ROWS + 1, len(run.states)))
            produced = np.where((rows >= start) & (rows < rows[-1]), rows - run.lead_in, -1)
            parts.append((run[rows].signals, rows, produced))
            count += len(rows)
            if count >= _CHUNK_ROWS:
                yield tuple(map(np.concatenate, zip(*parts, strict=True)))  # type: ignore[misc]
                parts, count = [], 0
    if parts:
        yield tuple(map(np.concatenate, zip(*parts, strict=True)))  # type: ignore[misc]


def _sums(data: Trajectories, terms: Regressors, candidates: list[_Candidate]) -> Array:
    """For each candidate, the sums of products of [regressors; next state; 1] over the steps that it can use."""
    columns = terms + Regressors.by_signal(range(data.n_states), [-1])
    share, random = _MOST_STEPS / data.steps, np.random.default_rng(0)
    sums = np.zeros((len(candidates), len(columns) + 1, len(columns) + 1))
    memories, reaches = np.array([(each.memory, terms[each.chosen].reach) for each in candidates]).T
    origin = None
    for signals, history, produced in _chunks(data, terms.reach):
        # Centring roughly first keeps a large offset from swamping the sums.
        origin = np.median(signals, axis=0) if origin is None else origin
        usable = (produced[:, None] >= memories - 1) & (history[:, None] >= reaches - 1)
        deepest = np.count_nonzero(usable, axis=1) - 1
        rows = np.flatnonzero((deepest >= 0) & (random.random(len(signals)) < share))
        table = np.column_stack([columns.values(signals - origin, rows), np.ones(len(rows))])
        for index in np.unique(deepest[rows]):
            part = table[deepest[rows] == index]
            sums[index] += part.T @ part
    return np.cumsum(sums[::-1], axis=0)[::-1]


def _posterior(
    sums: Array, chosen: np.ndarray, terms: Regressors, distance: np.ndarray, variances: Array, resolution: Array
) -> tuple[Arx, float]:
    """Conjugate Bayesian regression on the `chosen` regressors, and the logarithm of its marginal likelihood."""
    n, terms, moments = len(resolution), terms[chosen], Scatter.of_sums(sums)
    size, widths, steps = len(terms), terms.widths, moments.count
    kept, is_state = np.append(chosen, np.ones(n, bool)), terms.signal < n
    blur = np.concatenate([np.where(is_state, resolution[terms.signal % n], 0) / widths, resolution])
    scatter = moments.matrix[np.ix_(kept, kept)] + np.diag(steps * blur + 1e-13 * np.diag(sums)[:-1][kept] + 1e-300)

    # The present state's coefficients are free. The precision of the others grows with their distance. For an input
    # it is that of the change from one lag to the next, since plants smooth their inputs.
    free = is_state & (terms.near == 0)
    shape = np.where(free, 0, (1 + distance[chosen]) / widths)
    stretch = np.cumsum(is_state | (terms.near != np.roll(terms.far, 1)))
    from_changes = np.where(np.triu(stretch[:, None] == stretch), np.where(is_state, 1.0, widths)[:, None], 0)
    basis = block_diag(from_changes, np.eye(n))
    scatter = basis.T @ scatter @ basis
    tightest = variances * np.where(np.arange(len(variances)) < n, _TIGHTEST_FOR_STATES, _TIGHTEST_FOR_INPUTS)
    precision = _FIRST_PRECISION * variances
    for _ in range(_PRIOR_UPDATES):
        prior = precision[terms.signal] * shape
        root = cholesky(scatter + np.diag(np.pad(prior, (0, n))), check_finite=False)
        spread, innovation = dtrtri(root[:size, :size])[0], root[size:, size:].T / np.sqrt(steps - n)
        mean = spread @ root[:size, size:]
        determined = np.where(free, 0, 1 - prior * (spread**2).sum(1))
        sizes = shape * (solve_triangular(innovation, mean.T, lower=True, check_finite=False) ** 2).mean(0)
        precision = np.bincount(terms.signal, determined) / (np.bincount(terms.signal, sizes) + 1e-300)
        precision = np.clip(precision, _LOOSEST * variances, tightest)
    logs = np.log(np.diag(root))
    evidence = n * (np.log(prior[~free]).sum() / 2 - logs[:size].sum()) - (steps - n) * logs[size:].sum()
    return Arx(terms, from_changes @ mean, (from_changes @ spread)[None], innovation, innovation, steps), evidence


def _histories(data: Trajectories, memory: int, lags: int) -> tuple[Array, Array]:
    """An even sample of the `lags` rows up to each usable step, and of those up to the first one of each run."""
    firsts = np.array([max(run.lead_in + memory, lags) - 1 for run in data.episodes])
    counts = np.maximum([len(run.states) - 1 for run in data.episodes] - firsts, 0)
    ends = np.cumsum(counts)

    def sample(steps: np.ndarray) -> Array:
        steps = steps[np.unique(np.linspace(0, len(steps) - 1, _KEPT_HISTORIES).astype(int))]
        runs = np.searchsorted(ends, steps, side="right")
        rows = firsts[runs] + steps - (ends - counts)[runs] + 1
        return np.array([data.episodes[run][row - lags : row].signals for run, row in zip(runs, rows, strict=True)])

    scattered = np.random.default_rng(0).integers(ends[-1], size=_KEPT_HISTORIES)
    return sample(scattered), sample((ends - counts)[counts > 0])


def _from_rest(task: Task, data: Trajectories) -> Trajectories:
    """A step test with enough of the rest before it for the longest memory, as rows that the plant produced."""
    rested = with_rest_before(data, _memories(data)[-1] + max(task.n_samples, task.inputs_in_flight))
    if rested is None:
        return data
    return replace(data, episodes=tuple(replace(run, lead_in=0) for run in rested.episodes))


def fit_state_arx(task: Task, data: Trajectories) -> StateArx:
    """The posterior with the most evidence. `task` gives only the lags that deserve the finest resolution."""
    n, data = task.n_states, _from_rest(task, data)
    memories = _memories(data)
    terms, distance = _regressors(task, memories[-1])
    candidates = [_Candidate(memory, distance < memory) for memory in memories]
    # Runs shorter than the window cannot afford its length as memory, yet a wrong delay may lie anywhere in it.
    in_window = terms.far <= task.n_samples
    if (in_window & ~candidates[-1].chosen).any():
        candidates.append(_Candidate(memories[-1], candidates[-1].chosen | in_window))
    sums = _sums(data, terms, candidates)
    present, following = np.flatnonzero(terms.near == 0), len(terms) + np.arange(n)
    moments, now = sums[0] / sums[0, -1, -1], present[:n]
    variances = moments[present, present] - moments[-1, present] ** 2
    changes = moments[now, now] + moments[following, following] - 2 * moments[now, following]
    resolution = _RESOLUTION**2 * np.abs(changes)
    fit = partial(_posterior, terms=terms, distance=distance, variances=variances, resolution=resolution)

    def is_exact(arx: Arx) -> bool:
        return bool(((arx.innovation**2).sum(1) < _EXACT * resolution).all())

    best, (arx, _) = candidates[0], fit(sums[0], candidates[0].chosen)
    for candidate, usable in zip(candidates[1:], sums[1:], strict=True):
        if is_exact(arx) or usable[-1, -1] < 2 * candidate.chosen.sum():
            break
        # A longer memory can use fewer steps, and evidence compares only on the same ones.
        longer, evidence = fit(usable, candidate.chosen)
        if evidence > fit(usable, best.chosen)[1]:
            best, arx = candidate, longer
    lags = max(arx.regressors.reach, task.n_samples - 1, task.inputs_in_flight)
    histories, first_histories = _histories(data, best.memory, lags)
    return StateArx(
        **vars(arx),
        exact=is_exact(arx),
        cut_short=best.memory == memories[-1] and not is_exact(arx),
        memory=best.memory,
        histories=histories,
        first_histories=first_histories,
    )
