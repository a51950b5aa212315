"""The controller under a lag that each episode draws and does not show.

Under a known lag, the value of an input is a quadratic around the gain without lags, applied to the predicted state.
Its curvature is the same for every lag. So the input that minimises the mixture of these values is the mean of their
best inputs, weighted by how well each lag has predicted the episode so far.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from agents.common.identify.hidden_lags import NextSample
from agents.common.identify.next_sample import causes
from tddp_gym import Task
from tddp_gym.validation import Array

# Errors follow Student's distribution with so many degrees of freedom, so that one surprise rules no lag out.
_FREEDOM = 8.0
# An input that a reading shows in flight is exact up to this share of the limit.
_SAME_INPUT = 1e-5


@dataclass(frozen=True, eq=False)
class AdaptivePolicy:
    """`gains[k]` acts on [z; the sent inputs, newest first], where z = `reading` @ window lies k steps before arrival.

    `prior` has the chances of the action lags. The sensor's lag shows by itself, since the first reading stays until
    the second arrives. A row of the memory is [log chances; the reading's age; whether it has moved; the observation].
    """

    task: Task
    reading: Array
    gains: Array
    prior: Array
    model: NextSample

    def first_memory(self, observations: Array, lags: np.ndarray | None = None) -> Array:
        """Return the memory before an episode's first observation. With `lags`, each episode's lag is known."""
        chances = self.prior if lags is None else np.eye(len(self.prior))[lags]
        with np.errstate(divide="ignore"):
            beliefs = np.broadcast_to(np.log(chances), (len(observations), len(self.prior)))
        return np.hstack([beliefs, np.tile([-1.0, 0.0], (len(observations), 1)), observations])

    def _evidence(self, before: Array, observations: Array, ahead: np.ndarray) -> Array:
        """Return the log likelihood (batch, lags) of the latest reading, under the inputs that each lag implies."""
        task, batch = self.task, np.arange(len(observations))[:, None]
        sent = np.hstack([task.sent(before)[:, :1], task.sent(observations)])[:, ::-1]
        windows = np.broadcast_to(before[:, None, : task.window_size], (*ahead.shape, task.window_size))
        states, in_flight = task.split(observations)
        rows = np.concatenate([windows, held := sent[batch, ahead]], axis=-1)[..., causes(task)]
        squares = self.model.squared_errors(rows, states[:, -1:])
        if task.inputs_in_flight:
            squares += np.square((in_flight[:, -1:] - held) / (_SAME_INPUT * task.max_input)).sum(-1)
        return -(_FREEDOM + task.n_states) / 2 * np.log1p(squares / _FREEDOM)

    def step(self, observations: Array, memory: Array | None, starts: np.ndarray | None = None) -> tuple[Array, Array]:
        """Return the inputs and the new memory. Rows begin anew where `starts` says so, or nothing has been sent."""
        task, count, first = self.task, len(self.prior), self.first_memory(observations)
        sent = task.sent(observations)[:, ::-1].reshape(len(observations), -1)
        memory = first if memory is None else memory
        restarts = ((memory[:, count] >= 0) & ~sent.any(1)) | (False if starts is None else starts)
        memory = np.where(restarts[:, None], first, memory)
        beliefs, age, has_moved, before = np.split(memory, [count, count + 1, count + 2], axis=1)
        moves = (observations != before)[:, : task.window_size].any(1, keepdims=True)
        has_moved = np.logical_or(has_moved, moves)
        age = age + ~has_moved
        ahead = np.minimum(age.astype(int) + np.arange(count), task.action_memory)
        beliefs = beliefs + moves * self._evidence(before, observations, ahead)
        beliefs -= np.logaddexp.reduce(beliefs, axis=1, keepdims=True)
        states = np.hstack([observations[:, : task.window_size] @ self.reading.T, sent])
        inputs = -np.einsum("bl,blms,bs->bm", np.exp(beliefs), self.gains[ahead], states)
        return inputs, np.hstack([beliefs, age, has_moved, observations])

    def __call__(self, observations: Array) -> Array:
        """Return the inputs for the first observations of episodes."""
        return self.step(observations, None)[0]

    def to_arrays(self) -> dict[str, Array]:
        return {"prior": self.prior, "weights": self.model.weights, "whitening": self.model.whitening}


class Remembering:
    """An adaptive controller that keeps its own memory, for the steps of episodes in their order."""

    def __init__(self, control_law: AdaptivePolicy, lags: np.ndarray | None = None) -> None:
        self._control_law, self._lags = control_law, lags
        self._memory: Array | None = None

    def __call__(self, observations: Array) -> Array:
        if self._memory is None:
            self._memory = self._control_law.first_memory(observations, self._lags)
        inputs, self._memory = self._control_law.step(observations, self._memory)
        return inputs


def with_own_memory(policy: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Return any policy as a function of observations alone."""
    return Remembering(policy) if isinstance(policy, AdaptivePolicy) else policy
