"""The hidden action lag of each episode, from a mixture of regressions that share one plant."""

from dataclasses import dataclass, replace

import numpy as np

from tddp_gym import Task
from tddp_gym.validation import Array

from ..data import Episode, Trajectories
from .next_sample import causes, step_table
from .regression import regress

# Assignments start from so many lags, each taken for all episodes, and are improved for at most so many rounds.
_STARTS, _ROUNDS = 3, 20
# No prediction is trusted beyond this share of a signal's size.
_PRECISION = 1e-5


@dataclass(frozen=True, eq=False)
class NextSample:
    """The next sample is `weights` @ the `causes` of [window; u]. `whitening` gives its error a unit variance."""

    weights: Array
    whitening: Array

    @classmethod
    def fit(cls, rows: Array, following: Array) -> "NextSample":
        table, count = np.hstack([rows, following]), rows.shape[1]
        weights = regress(table.T @ table, count + np.arange(following.shape[1]), np.arange(count))
        errors = following - rows @ weights.T
        floor = np.diag(_PRECISION**2 * np.mean(following**2, axis=0) + 1e-300)
        return cls(weights, np.linalg.inv(np.linalg.cholesky(errors.T @ errors / len(errors) + floor)))

    @classmethod
    def of(cls, task: Task, data: Trajectories) -> "NextSample":
        rows, following, _ = step_table(task, data)
        return cls.fit(rows[:, causes(task)], following)

    def squared_errors(self, rows: Array, following: Array) -> Array:
        errors = (following - rows @ self.weights.T) @ self.whitening.T
        return np.vecdot(errors, errors)


def _delayed(run: Episode, lag: int) -> Episode:
    """Return the run with the inputs that the plant held, if its inputs were sent over this lag."""
    return replace(run, inputs=np.pad(run.inputs, ((lag, 0), (0, 0)))[: len(run.inputs)])


def _likeliest_lags(tables: Array, following: Array, owners: np.ndarray, first: int) -> tuple[float, np.ndarray]:
    """Alternate between fitting the plant and giving each episode its best lag. Return the likelihood and the lags."""
    lags, steps = np.full(owners[-1] + 1, first), np.arange(len(owners))
    for _ in range(_ROUNDS):
        model, before = NextSample.fit(tables[lags[owners], steps], following), lags
        lags = np.argmin([np.bincount(owners, errors) for errors in model.squared_errors(tables, following)], axis=0)
        if np.array_equal(lags, before):
            break
    return np.linalg.slogdet(model.whitening)[1], lags


def with_held_inputs(task: Task, data: Trajectories) -> Trajectories:
    """Return the data with the inputs that the plant held, and with each episode's lag among the `age_changes`.

    Without stamps, the recorded inputs are those that were sent. With stamps, the data are returned as they are.
    """
    lookback = max(task.n_samples - 1, task.inputs_in_flight)
    runs = [run for run in data.episodes if run.usable_steps(lookback)]
    if task.stamps or data.age_changes is None or not runs:
        return data
    candidates, tables = range(task.action_memory + 1 - np.flatnonzero(data.age_changes[1].diagonal()).max()), []
    for lag in candidates:
        rows, following, _ = step_table(task, replace(data, episodes=tuple(_delayed(run, lag) for run in runs)))
        tables.append(rows[:, causes(task)])
    owners = np.repeat(np.arange(len(runs)), [run.usable_steps(lookback) for run in runs])
    likelihoods = [np.linalg.slogdet(NextSample.fit(table, following).whitening)[1] for table in tables]
    found = (
        _likeliest_lags(np.array(tables), following, owners, first) for first in np.argsort(likelihoods)[-_STARTS:]
    )
    lags = max(found, key=lambda outcome: outcome[0])[1]
    # An episode that ends before its longest possible lag has passed says little of its own.
    counts = np.bincount(lags, [len(run.states) - run.lead_in > len(tables) for run in runs], task.action_memory + 2)
    changes = np.array([np.diag(counts), data.age_changes[1]])
    return replace(data, episodes=tuple(map(_delayed, runs, lags)), age_changes=changes)
