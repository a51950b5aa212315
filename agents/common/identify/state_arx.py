"""The ARX posterior for logs of the whole state.

The regressors lie densely around the task's own delays, and the marginal likelihood chooses how far from them they go.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from math import ceil, floor

import numpy as np

from tddp_gym import Task
from tddp_gym.validation import Array, steps_covering

from ..data import Trajectories
from ..data.lagged import Regressors
from .arx import Arx, Moments

# These bound the time.
_LONGEST_MEMORY, _MOST_REGRESSORS = 2_048, 450
# So many rows tell the signals' sizes, in little memory.
_SIZING_ROWS = 50_000
# A sample of this many histories has about the covariance of them all.
_KEPT_HISTORIES = 200
# Lags are averaged in bins whose width is this share of their distance from the present or from a delay.
_BIN_GROWTH = 0.15
# A cubic through this many samples gives a delayed state between them.
_CUBIC = 4
# That of `Moments`.
_RESOLUTION = 1e-3
# A fit is exact if its errors have less than this many times the variance of that resolution.
_EXACT = 10
# A longer memory needs more rows before each step. It must leave this share of the steps usable, and have this many
# steps for each lag and for each regressor.
_KEPT_SHARE, _STEPS_PER_LAG, _STEPS_PER_REGRESSOR = 0.7, 8, 2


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


def _longest_memory(data: Trajectories) -> int:
    produced = np.array([run.usable_steps(0) for run in data.episodes])
    memory, steps = 1, produced.sum()
    while (longer := 2 * memory) <= min(_LONGEST_MEMORY, steps / _STEPS_PER_LAG):
        if np.maximum(produced - longer + 1, 0).sum() < _KEPT_SHARE * steps:
            break
        memory = longer
    return memory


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


def fit_state_arx(task: Task, data: Trajectories) -> StateArx:
    """The posterior with the most evidence. `task` gives only the lags that deserve the finest resolution."""
    every, longest = 1 + data.steps // _SIZING_ROWS, _longest_memory(data)
    signals = np.vstack([run.signals[::every].copy() for run in data.episodes])
    origin, sizes = signals.mean(0), np.where(np.ptp(signals, axis=0) > 0, signals.std(0), 1.0)
    # Runs shorter than the window cannot afford its length as memory, yet a wrong delay may lie anywhere in it.
    terms, distance = _regressors(task, longest)

    @cache
    def within(memory: int) -> Moments:
        return Moments(data, terms[distance < memory], origin, sizes, _RESOLUTION, min(memory, longest))

    @cache
    def fitted(bound: int) -> StateArx:
        # The task's own structure is the likelier one, so far lags pay Schwarz's price for their onset and size.
        price = np.log(data.steps)
        memory, priors = within(bound).choose_priors(distance[distance < bound], price, jointly=True)
        arx = within(memory).posterior(priors)
        exact = bool(((arx.innovation**2).sum(1) < _EXACT * within(bound).blur).all())
        lags = max(arx.regressors.reach, task.n_samples - 1, task.inputs_in_flight)
        histories, first_histories = _histories(data, min(memory, longest), lags)
        return StateArx(
            **vars(arx),
            exact=exact,
            cut_short=2 * memory > longest and not exact,
            memory=memory,
            histories=histories,
            first_histories=first_histories,
        )

    if fitted(1).exact:
        return fitted(1)
    bound = int(distance.max()) + 1
    while bound > 1 and within(bound).count < _STEPS_PER_REGRESSOR * len(within(bound).regressors):
        bound //= 2
    # Exact data leave the weights of needless lags open, and draws of those would bring modes of their own.
    while fitted(bound).exact and fitted(shorter := bound // 2).exact:
        bound = shorter
    return fitted(bound)
