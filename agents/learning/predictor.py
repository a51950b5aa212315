"""A Bayesian ARX predictor: every linear plant that the data leave possible.

The next state is regressed on earlier states and inputs. With enough memory that holds for any hidden lag, dead
time, filter or coloured disturbance, and in closed loop too. The marginal likelihood chooses the memory, from
the task's own structure upward, and the width of a Gaussian prior that decays with the lag.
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

from ..data import Episode, Trajectories

_LONGEST_MEMORY = 2_048
_MOST_REGRESSORS = 450
# A random sample of this many steps bounds the time, and can only make the predictor less sure.
_MOST_STEPS = 200_000
_CHUNK_ROWS = 2_000
_KEPT_HISTORIES = 200
# Lags are averaged in bins whose width is this share of their distance from the present or from a delay.
_BIN_GROWTH = 0.15
# A cubic through this many samples gives a delayed state between them.
_CUBIC = 4
# No reading is trusted beyond this share of a typical step. Otherwise the rounding and interpolation errors of
# a simulation would be modelled as dynamics.
_RESOLUTION = 1e-3
_PRIOR_UPDATES = 6
_STEP_TEST_SWITCHES, _STEP_TEST_ROWS = 3, 50
# A longer memory needs more rows before each step, and must leave this share of the steps usable.
_KEPT_SHARE = 0.7


@dataclass(frozen=True, eq=False)
class Regressors:
    """Regressor i is the mean of `signal[i]` of [x; u] over the lags from `near[i]` up to, but not with, `far[i]`.

    It belongs to the predictors whose memory exceeds `distance[i]`.
    """

    signal: np.ndarray
    near: np.ndarray
    far: np.ndarray
    distance: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Regressors":
        return Regressors(self.signal[chosen], self.near[chosen], self.far[chosen], self.distance[chosen])

    def __len__(self) -> int:
        return len(self.signal)

    def values(self, signals: Array, rows: np.ndarray) -> Array:
        """Shape (rows, regressors). What lies before the first row counts as zero."""
        reach, width = self.far.max(), signals.shape[1]
        sums = np.cumsum(np.pad(signals, ((reach, 0), (0, 0))), axis=0).ravel()
        latest = (rows[:, None] + reach) * width + self.signal
        return (sums[latest - self.near * width] - sums[latest - self.far * width]) / (self.far - self.near)


@dataclass(frozen=True, eq=False)
class Predictor:
    """The posterior of x[k + 1] = coefficients' regressors[k] + e[k + 1], with the operating point taken out.

    The coefficients are `mean` + `spread` @ Z @ `innovation`' for a standard normal matrix Z, and e has the
    covariance `innovation` @ `innovation`'. `histories` (count, lags, n + m) are recorded rows of [x, u], oldest
    first, from all over the data; `first_histories` are the earliest of each run. If `exact`, the predictor
    misses the data by no more than a reading is trusted.
    """

    regressors: Regressors
    mean: Array
    spread: Array
    innovation: Array
    exact: bool
    memory: int
    steps: int
    histories: Array
    first_histories: Array

    def plant(self, deviation: Array | None = None) -> Array:
        """The weights (lags, n, n + m) of [x; u] at k − lag in x[k + 1]: the mean, or the draw for Z = `deviation`."""
        coefficients = self.mean if deviation is None else self.mean + self.spread @ deviation @ self.innovation.T
        terms, widths = self.regressors, self.regressors.far - self.regressors.near
        each = np.repeat(np.arange(len(terms)), widths)
        lags = terms.far[each] - (np.cumsum(widths)[each] - np.arange(len(each)))
        weights = np.zeros((terms.far.max(), len(self.innovation), self.histories.shape[2]))
        weights[lags, :, terms.signal[each]] = (coefficients / widths[:, None])[each]
        return weights


def _bins(structure: set[int], reach: int) -> Iterator[tuple[int, int, int]]:
    """(near, far, distance) of bins that cover the lags below `reach`, finest around the lags in `structure`."""
    near, known = 0, np.array(sorted(structure))
    while near < reach:
        distance = int(np.abs(known - near).min())
        far = near + max(int(_BIN_GROWTH * distance), 1)
        yield near, far, distance
        near = far


def _regressors(task: Task, memory: int) -> Regressors:
    """All that are affordable within `memory` steps of the task's own lags, or within the controller's window."""
    n, m = task.n_states, task.n_inputs
    ends = [steps_covering(delay, task.dt) for delay in task.delays]
    state_lags = {0} | {max(end - back, 0) for end in ends for back in range(_CUBIC)}
    input_lags = {0} | {round_(round(delay / task.dt, 9)) for delay in task.input_delays for round_ in (floor, ceil)}
    states = list(_bins(state_lags, max(max(state_lags) + memory, task.n_samples)))
    inputs = list(_bins(input_lags, max(max(input_lags) + memory, task.n_samples)))
    table = [(j, *lags) for j in range(n) for lags in states] + [(n + j, *lags) for j in range(m) for lags in inputs]
    terms = Regressors(*np.array(table).T)
    # States are many and inputs few, so the states' distant lags go first.
    rank = terms.distance * np.where(terms.signal < n, n, m)
    return terms[rank < max(np.sort(np.append(rank, np.inf))[: _MOST_REGRESSORS + 1][-1], 1)]


def _candidates(task: Task, data: Trajectories) -> tuple[Regressors, list[tuple[int, np.ndarray]]]:
    """The regressors, and the memory and the share of them of each predictor, in growing order."""
    produced = np.array([len(run.states) - 1 - run.lead_in for run in data.episodes])
    memories, steps = [1], produced.sum()
    while (longer := 2 * memories[-1]) <= min(_LONGEST_MEMORY, steps / 8):
        if np.maximum(produced - longer + 1, 0).sum() < _KEPT_SHARE * steps:
            break
        memories.append(longer)
    terms = _regressors(task, memories[-1])
    candidates = [(memory, terms.distance < memory) for memory in memories]
    # Runs shorter than the window cannot afford its length as memory, yet a wrong delay may lie anywhere in it.
    in_window = terms.far <= task.n_samples
    if (in_window > candidates[-1][1]).any():
        candidates.append((memories[-1], candidates[-1][1] | in_window))
    return terms, candidates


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
            parts.append((np.hstack([run.states[rows], run.inputs[rows]]), rows, produced))
            count += len(rows)
            if count >= _CHUNK_ROWS:
                yield tuple(map(np.concatenate, zip(*parts, strict=True)))  # type: ignore[misc]
                parts, count = [], 0
    if parts:
        yield tuple(map(np.concatenate, zip(*parts, strict=True)))  # type: ignore[misc]


def _moments(data: Trajectories, terms: Regressors, candidates: list[tuple[int, np.ndarray]]) -> Array:
    """For each candidate, the sum of outer products of [1; regressors; next state] over the steps that it can use."""
    n, share, random = data.n_states, _MOST_STEPS / data.steps, np.random.default_rng(0)
    sums = np.zeros((len(candidates), *[1 + len(terms) + n] * 2))
    needs = np.array([(memory - 1, terms.far[chosen].max() - 1) for memory, chosen in candidates])
    origin = None
    for signals, history, produced in _chunks(data, terms.far.max()):
        # Centring roughly first keeps a large offset from swamping the sums.
        origin = np.median(signals, axis=0) if origin is None else origin
        signals = signals - origin
        deepest = ((produced[:, None] >= needs[:, 0]) & (history[:, None] >= needs[:, 1])).sum(1) - 1
        rows = np.flatnonzero((deepest >= 0) & (random.random(len(signals)) < share))
        table = np.column_stack([np.ones(len(rows)), terms.values(signals, rows), signals[rows + 1, :n]])
        for index in np.unique(deepest[rows]):
            part = table[deepest[rows] == index]
            sums[index] += part.T @ part
    return np.cumsum(sums[::-1], axis=0)[::-1]


@dataclass(frozen=True, eq=False)
class _Posterior:
    log_evidence: float
    mean: Array
    spread: Array
    innovation: Array


def _posterior(sums: Array, chosen: np.ndarray, terms: Regressors, variances: Array, resolution: Array) -> _Posterior:
    """Conjugate Bayesian regression on the `chosen` regressors. Each signal's prior width follows MacKay's update."""
    n, steps, terms = len(resolution), sums[0, 0], terms[chosen]
    size, widths, kept = len(terms), terms.far - terms.near, np.concatenate([[False], chosen, np.ones(n, bool)])
    scatter = sums[np.ix_(kept, kept)] - np.outer(sums[0, kept], sums[0, kept]) / steps
    is_state = terms.signal < n
    blur = np.concatenate([np.where(is_state, resolution[terms.signal % n], 0) / widths, resolution])
    scatter += np.diag(steps * blur + 1e-13 * np.diag(sums)[kept] + 1e-300)

    # The present state's coefficients are free. The precision of the others grows with their distance. For an input
    # it is that of the change from one lag to the next, since plants smooth their inputs.
    shape = (1 + terms.distance) / widths
    shape[free := is_state & (terms.near == 0)] = 0
    stretch = np.cumsum(is_state | (terms.near != np.roll(terms.far, 1)))
    from_changes = np.triu(stretch[:, None] == stretch) * np.where(is_state, 1.0, widths)[:, None]
    basis = block_diag(from_changes, np.eye(n))
    scatter = basis.T @ scatter @ basis
    # However little the data show of an input's effect, it may be a tenth of the prediction's error.
    tightest = variances * np.where(np.arange(len(variances)) < n, 1e6, 1e2)
    precision = 1e-4 * variances
    for _ in range(_PRIOR_UPDATES):
        prior = precision[terms.signal] * shape
        root = cholesky(scatter + np.diag(np.pad(prior, (0, n))), check_finite=False)
        spread, innovation = dtrtri(root[:size, :size])[0], root[size:, size:].T / np.sqrt(steps - n)
        mean = spread @ root[:size, size:]
        determined = np.where(free, 0, 1 - prior * (spread**2).sum(1))
        sizes = shape * (solve_triangular(innovation, mean.T, lower=True, check_finite=False) ** 2).mean(0)
        precision = np.bincount(terms.signal, determined) / (np.bincount(terms.signal, sizes) + 1e-300)
        precision = np.clip(precision, 1e-14 * variances, tightest)
    logs = np.log(np.diag(root))
    evidence = n * (np.log(prior[~free]).sum() / 2 - logs[:size].sum()) - (steps - n) * logs[size:].sum()
    return _Posterior(float(evidence), from_changes @ mean, from_changes @ spread, innovation)


def _histories(data: Trajectories, memory: int, lags: int) -> tuple[Array, Array]:
    """An even sample of the `lags` rows up to each usable step, and of those up to the first one of each run."""
    firsts = np.array([max(run.lead_in + memory, lags) - 1 for run in data.episodes])
    counts = np.maximum([len(run.states) - 1 for run in data.episodes] - firsts, 0)
    ends = np.cumsum(counts)

    def sample(steps: np.ndarray) -> Array:
        steps = steps[np.unique(np.linspace(0, len(steps) - 1, _KEPT_HISTORIES).astype(int))]
        runs = np.searchsorted(ends, steps, side="right")
        rows = firsts[runs] + steps - (ends - counts)[runs] + 1
        spans = [(data.episodes[run], slice(row - lags, row)) for run, row in zip(runs, rows, strict=True)]
        return np.array([np.hstack([run.states[span], run.inputs[span]]) for run, span in spans])

    scattered = np.random.default_rng(0).integers(ends[-1], size=_KEPT_HISTORIES)
    return sample(scattered), sample((ends - counts)[counts > 0])


def _from_rest(task: Task, run: Episode) -> Episode:
    """A step test with more of the rest before it. A long memory would otherwise use up the rows with the step."""
    if run.usable_steps(0) < _STEP_TEST_ROWS:
        return run
    switches = np.flatnonzero(np.diff(run.inputs[:-1], axis=0).any(1))
    if not 0 < len(switches) <= _STEP_TEST_SWITCHES:
        return run
    if (np.ptp(run.states[: switches[0] + 1], axis=0) > 0.2 * np.ptp(run.states, axis=0)).any():
        return run
    rows = min(len(run.states) // 8, _LONGEST_MEMORY) + max(task.n_samples, task.inputs_in_flight) - switches[0]
    states, inputs = (np.pad(signal, ((max(rows, 0), 0), (0, 0)), "edge") for signal in (run.states, run.inputs))
    return Episode(states, inputs)


def fit_predictor(task: Task, data: Trajectories) -> Predictor:
    """The predictor with the most evidence. `task` gives only the lags that deserve the finest resolution."""
    n, data = task.n_states, replace(data, episodes=tuple(_from_rest(task, run) for run in data.episodes))
    terms, candidates = _candidates(task, data)
    sums = _moments(data, terms, candidates)
    present, following = 1 + np.flatnonzero(terms.near == 0), np.arange(-n, 0)
    moments, now = sums[0] / sums[0, 0, 0], present[:n]
    variances = moments[present, present] - moments[0, present] ** 2
    changes = moments[now, now] + moments[following, following] - 2 * moments[now, following]
    resolution = _RESOLUTION**2 * np.abs(changes)
    fit = partial(_posterior, terms=terms, variances=variances, resolution=resolution)

    def is_exact(posterior: _Posterior) -> bool:
        return bool(((posterior.innovation**2).sum(1) < 10 * resolution).all())

    best, posterior = 0, fit(sums[0], candidates[0][1])
    for index, (_, chosen) in enumerate(candidates[1:], 1):
        if is_exact(posterior) or sums[index, 0, 0] < 2 * chosen.sum():
            break
        # A longer memory can use fewer steps, and evidence compares only on the same ones.
        longer, shorter = fit(sums[index], chosen), fit(sums[index], candidates[best][1])
        if longer.log_evidence > shorter.log_evidence:
            best, posterior = index, longer
    memory, terms = candidates[best][0], terms[candidates[best][1]]
    lags = max(terms.far.max(), task.n_samples - 1, task.inputs_in_flight)
    belief = posterior.mean, posterior.spread, posterior.innovation
    steps, histories = int(sums[best, 0, 0]), _histories(data, memory, lags)
    return Predictor(terms, *belief, is_exact(posterior), memory, steps, *histories)
