"""Placing delays to a tenth of a step, by what the delayed signals add to the explanation of the states' rates."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from tddp_gym import Task
from tddp_gym.basis import lag_weights
from tddp_gym.validation import Array

from ..data import Trajectories
from ..data.lagged import windows
from .records import delayed_mean
from .regression import innovation, whitener

_SUBSTEPS = 10
# A delay must take away this much of the logarithm of what is unexplained, summed over the states' rates.
_WORTH = 0.1
# Below this share of a rate's variance, what is unexplained is the error of the samples' interpolation.
_FLOOR = 1e-4
# Delays that are nearer than this many steps are one.
_APART = 0.95
_MOST_DELAYS = 12

# 0 for the states or 1 for the inputs, and the index of a candidate.
_Choice: TypeAlias = tuple[int, int]


@dataclass(frozen=True, eq=False)
class _Candidates:
    """From a step's samples, `means[i]` give what the delay `lags[i]` delivers during it, and `changes[i]` its change.

    The mean places a delay. The change then takes up what it leaves, which would pass for a second delay beside it.
    """

    lags: Array
    means: Array
    changes: Array


def _state_candidates(samples: Array, first: float) -> _Candidates:
    """`samples` (count, n, entries) pick the states, and `first` is the shortest lag."""
    count = len(samples)
    lags = np.arange(first * _SUBSTEPS, (count - 2) * _SUBSTEPS + 1) / _SUBSTEPS
    means = np.reshape([delayed_mean(lag, 1.0, count, cubic=True) for lag in lags], (-1, count))
    changes = np.reshape([lag_weights(lag, count) - lag_weights(lag + 1, count) for lag in lags], (-1, count))
    return _Candidates(lags, np.tensordot(means, samples, 1), np.tensordot(changes, samples, 1))


def _input_candidates(samples: Array) -> _Candidates:
    """An input that is late by a part of a step switches within it."""
    count = len(samples)
    lags = np.arange((count - 1) * _SUBSTEPS + 1) / _SUBSTEPS
    means = [lag_weights(lag, count) for lag in lags]
    changes = [lag_weights(np.floor(lag), count) - lag_weights(np.ceil(lag), count) for lag in lags]
    return _Candidates(lags, np.tensordot(means, samples, 1), np.tensordot(changes, samples, 1))


class _Search:
    """Matching pursuit on the states' rates."""

    def __init__(self, task: Task, data: Trajectories, first: float = 1, last: int | None = None) -> None:
        """State delays are sought from `first` to `last` steps, or else to the end of the window."""
        n, back = task.n_states, task.n_samples - 1 if last is None else last
        cut, origin = (back + 2) * n, data.episodes[0].states.mean(0)
        size = cut + (task.inputs_in_flight + 1) * task.n_inputs + 1
        self._sums = np.zeros((size, size))
        for x, u, _ in windows(data, back, task.inputs_in_flight):
            table = np.column_stack([(x - origin).reshape(len(x), -1), u.reshape(len(u), -1), np.ones(len(x))])
            self._sums += table.T @ table
        entries = np.eye(size)
        states, inputs = entries[:cut].reshape(-1, n, size), entries[cut:-1].reshape(-1, task.n_inputs, size)
        self._present, self._rates = np.vstack([states[-2], entries[-1]]), states[-1] - states[-2]
        self.kinds = _state_candidates(states, first), _input_candidates(inputs)
        self._weighted = [kind.means @ self._sums for kind in self.kinds]

    def _left(self, chosen: list[_Choice]) -> tuple[Array, Array, Array]:
        """White signals that span the chosen delays, the rest of the rates, and its sums of squares."""
        sums = self._sums
        delivered = [
            part[index] for kind, index in chosen for part in (self.kinds[kind].means, self.kinds[kind].changes)
        ]
        causes = np.vstack([self._present, *delivered])
        spread = causes @ sums @ causes.T
        known = whitener(spread, 1e-13 * np.diag(spread)) @ causes
        rest = innovation(sums, self._rates, known)
        floor = _FLOOR * np.vecdot(self._rates @ sums, self._rates) + np.finfo(float).tiny
        return known, rest, np.abs(np.vecdot(rest @ sums, rest)) + floor

    def _score(self, chosen: list[_Choice]) -> float:
        return np.log(self._left(chosen)[2]).sum() + _WORTH * len(chosen)

    def changes(self, chosen: list[_Choice], kind: int) -> Array:
        """Return what each candidate of a kind would add to the score of the chosen delays. Less is better."""
        (known, rest, left), candidates, weighted = self._left(chosen), self.kinds[kind], self._weighted[kind]
        own, explained, shared = weighted @ candidates.means.mT, weighted @ known.T, weighted @ rest.T
        unit = np.eye(own.shape[1])
        fresh = own * (1 + 1e-11 * unit) - explained @ explained.mT + 1e-300 * unit
        shares = (shared * np.linalg.solve(fresh, shared)).sum(1) / left
        changes = np.log(np.maximum(1 - shares, _FLOOR)).sum(1)
        for lag in (candidates.lags[index] for other, index in chosen if other == kind):
            changes[np.abs(candidates.lags - lag) < _APART] = 0.0
        return changes

    def _best(self, chosen: list[_Choice]) -> list[_Choice]:
        """Return the delay that would add most to the chosen ones, if one is worth it."""
        best = {-_WORTH: list[_Choice]()}
        for kind in range(len(self.kinds)):
            if len(changes := self.changes(chosen, kind)):
                best[changes.min()] = [(kind, int(changes.argmin()))]
        return best[min(best)]

    def _grown(self, chosen: list[_Choice]) -> list[_Choice]:
        for _ in range(_MOST_DELAYS):
            if not (new := self._best(chosen)):
                break
            chosen = chosen + new
            # Each delay was placed to make up for those that were still missing.
            for old in list(chosen):
                chosen.remove(old)
                chosen += self._best(chosen)
        return chosen

    def delays(self) -> list[_Choice]:
        """Short delays of a smooth state mimic any cause that is missing, so each kind is sought again at the end."""
        chosen = self._grown([])
        for kept in (1, 0):
            chosen = min(chosen, self._grown([choice for choice in chosen if choice[0] == kept]), key=self._score)
        return chosen


def placed_state_delay(task: Task, data: Trajectories, first: int, last: int) -> float:
    """Return the steps of the one state delay from `first` to `last`, beside the task's input delays."""
    search = _Search(task, data, first, last)
    inputs = {(1, round(_SUBSTEPS * delay / task.dt)) for delay in task.input_delays}
    return float(search.kinds[0].lags[search.changes(sorted(inputs), 0).argmin()])


def with_estimated_delays(task: Task, data: Trajectories) -> Task:
    """Find every delay of the states and of the inputs, in an env's runs, which begin with a whole window.

    The task's window and inputs in flight bound the search, and stay as they are.
    """
    search = _Search(task, data)
    chosen = search.delays()
    found = []
    for kind, candidates in enumerate(search.kinds):
        lags = sorted(candidates.lags[index] for own, index in chosen if own == kind)
        delays = [float(f"{lag * task.dt:.12g}") for lag in lags] or [0.0]
        found.append(delays[0] if len(delays) == 1 else tuple(delays))
    return replace(task, delay=found[0], input_delay=found[1], input_window=task.inputs_in_flight * task.dt)
