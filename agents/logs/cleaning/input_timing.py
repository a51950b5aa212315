"""Noticing that each row holds the input that led to it, rather than the one that follows it.

A state then moves together with the input in its own row. Feedback does that too, from the other side. The two are
told apart by which of them describes the record with fewer terms: a plant that answers at once to an input chosen
beforehand, or a controller that answers at once to a state reached beforehand. Where disturbances drown the excitation
of a closed loop, the record shows only the controller, and no test can tell it from the inverse of a plant.
"""

import itertools
from dataclasses import replace
from typing import Literal

import numpy as np

from agents.common.data.lagged import partial_out, stretches
from agents.common.data.trajectories import Trajectories
from tddp_gym import Task
from tddp_gym.errors import InvalidInputError, LearningError
from tddp_gym.validation import Array

InputTiming = Literal["follows", "precedes"]
# The memories that each description may have.
_DEPTHS = (0, 1, 2, 3, 5, 8)
# More rows would only take longer.
_MOST_ROWS = 5_000
_CURE = (
    'If so, give `input_timing="precedes"`. '
    'If each input is held from its own row until the next, give `input_timing="follows"`.'
)

# Differences of the Bayesian information criterion, which are twice the logarithm of the odds.
_PLAUSIBLE, _CONVINCING = 6.0, 20.0
# The t-statistic from which an input counts as moving with its own row. Chance gets there once in a million logs.
_SIGNIFICANT = 5
# A response lasts, as a plant's does and the inverse of a controller's seldom does, if this share is left a row later.
_LASTING = 0.6
# The first row's response, as a share of the next row's. An input that varies between samples gives a part at once,
# so only a whole one is worth a refusal.
_WHOLLY_AT_ONCE = 0.75
# Feedback cannot have caused a link that is this many times as evident as itself: likely, and beyond doubt.
_OUTWEIGHS, _DWARFS = 5, 20


class _Regressions:
    """Lag 0 is the row that a step starts from, and the `next` columns are those of the row that it ends in."""

    def __init__(self, task: Task, data: Trajectories) -> None:
        self.n, self.m = n, m = data.n_states, data.n_inputs
        recent = range(max(_DEPTHS))
        delayed = {max(int(delay / task.dt) + tap, 0) for delay in task.delays if delay for tap in range(-1, 3)}
        state_lags = sorted({*recent, *delayed})
        self.states = n + np.arange(n * len(state_lags)).reshape(-1, n)
        self.next_state, self.next_input = np.arange(n), n + self.states.size + np.arange(m)
        self.inputs = self.next_input[-1] + 1 + np.arange(m * len(recent)).reshape(-1, m)
        self.delayed = self.states[np.isin(state_lags, list(delayed))].ravel()
        width = self.inputs[-1, -1] + 2
        rows = np.vstack([np.zeros((0, width)), *stretches(data, state_lags, [-1, *recent], _MOST_ROWS)])
        rows[:, :n] += rows[:, self.states[0]]
        rows /= np.linalg.norm(rows, axis=0) + 1e-300
        self.rows, self._table, self._gram = len(rows), rows, rows.T @ rows + 1e-10 * np.eye(width)

    def causes(self, state_depth: int, input_depth: int, *more: np.ndarray) -> np.ndarray:
        recent = self.states[:state_depth].ravel(), self.inputs[:input_depth].ravel()
        return np.unique(np.concatenate([*recent, *more, [len(self._gram) - 1]]))

    def score(self, effects: np.ndarray, causes: np.ndarray) -> float:
        """The Bayesian information criterion."""
        misfit = np.linalg.slogdet(partial_out(self._gram, causes, effects))[1]
        return float(self.rows * misfit + np.log(self.rows) * len(effects) * len(causes))

    def best(self, effects: np.ndarray, *always: np.ndarray) -> tuple[float, np.ndarray]:
        choices = (self.causes(states, inputs, *always) for states, inputs in itertools.product(_DEPTHS, repeat=2))
        return min(((self.score(effects, causes), causes) for causes in choices), key=lambda pair: pair[0])

    def weights(self, effects: np.ndarray, causes: np.ndarray) -> Array:
        """Of every column, in the regression of `effects` on `causes`."""
        weights = np.zeros((len(self._gram), len(effects)))
        weights[causes] = np.linalg.solve(self._gram[np.ix_(causes, causes)], self._gram[np.ix_(causes, effects)])
        return weights

    def significance(self, causes: np.ndarray) -> float:
        """The largest t-statistic of the next input, with White's errors: switches make the errors uneven."""
        x, u, table = self.next_state, self.next_input, self._table
        weights = self.weights(x, causes)
        errors = table[:, x] - table @ weights
        innovations = table[:, u] - table @ self.weights(u, np.setdiff1d(causes, u))
        spread = np.sqrt((innovations**2).T @ errors**2) + 1e-300
        return float((np.abs(weights[u]) * (innovations**2).sum(0)[:, None] / spread).max())

    def first_responses(self, causes: np.ndarray) -> tuple[float, float]:
        """How far an input moves the states in its own row, and then on to the next, relative to their usual steps."""
        gram, n = self._gram, self.n
        weights = self.weights(self.next_state, causes)
        at_once: Array = weights[self.next_input]
        then = at_once @ weights[self.states[0]] + weights[self.inputs[0]]
        before, sizes = self.states[0], np.diag(gram)
        steps = np.sqrt(sizes[:n] + sizes[before] - 2 * gram[self.next_state, before])
        return float(np.linalg.norm(at_once / steps)), float(np.linalg.norm(then / steps))


def check_input_timing(task: Task, data: Trajectories) -> tuple[str, ...]:
    """Refuse data whose inputs clearly precede their rows, and give a notice if they may."""
    fits = _Regressions(task, data)
    x, u, past = fits.next_state, fits.next_input, fits.causes(max(_DEPTHS), max(_DEPTHS), fits.delayed)
    if fits.rows < 2 * len(past):
        return ()
    prompt_plant, causes = fits.best(x, fits.delayed, u)
    plant, _ = fits.best(x, fits.delayed)
    evidence = plant - prompt_plant
    if evidence < _CONVINCING or fits.significance(causes) < _SIGNIFICANT:
        return ()
    late_controller = min(fits.best(u)[0], fits.best(u, fits.delayed)[0])
    prompt_controller = min(fits.best(u, x)[0], fits.best(u, x, fits.delayed)[0])
    as_recorded = fits.best(x, fits.delayed, fits.inputs[0])[0] + min(prompt_controller, late_controller)
    simpler = as_recorded - prompt_plant - late_controller
    # What the past of each signal tells of the other, beyond that one's own past: Granger's causality.
    feedback = min(fits.score(u, fits.causes(0, depth)) for depth in _DEPTHS) - late_controller
    response = min(fits.score(x, fits.causes(depth, 0, fits.delayed)) for depth in _DEPTHS) - plant
    at_once, then = fits.first_responses(causes)
    beyond_feedback = evidence > _DWARFS * feedback + _OUTWEIGHS * _CONVINCING
    suspected = simpler > 2 * _PLAUSIBLE or (beyond_feedback and simpler > -_CONVINCING)
    if not (suspected and then > _LASTING * at_once):
        return ()
    one_way = min(feedback, response) < _PLAUSIBLE
    unambiguous = one_way or (simpler > _CONVINCING and evidence > _OUTWEIGHS * feedback)
    other = " Feedback with too little excitation looks the same." if response < _PLAUSIBLE else ""
    if unambiguous and at_once > _WHOLLY_AT_ONCE * then:
        raise LearningError(f"Each row seems to hold the input that led to it. {_CURE}{other}")
    return (f"Each row may hold the input that led to it. {_CURE}{other}",)


def with_input_timing(data: Trajectories, timing: InputTiming | None) -> Trajectories:
    """The data with each row's input the one that follows it."""
    if timing not in (None, "follows", "precedes"):
        raise InvalidInputError(f'`input_timing` must be "follows" or "precedes", got {timing!r}.')
    if timing != "precedes":
        return data
    runs = (replace(run, inputs=np.vstack([run.inputs[1:], run.inputs[-1:]])) for run in data.episodes)
    return replace(data, episodes=tuple(runs))
