"""The controller under a lag that each episode draws and does not show.

Under a known lag, the value of an input is a quadratic around the gain without lags, applied to the predicted state.
Its curvature is the same for every lag. So the input that minimises the mixture of these values is the mean of their
best inputs, weighted by how well each lag has predicted the episode so far.
"""

from dataclasses import dataclass, replace

import numpy as np

from agents.common.identify.hidden_lags import NextSample
from agents.common.identify.next_sample import causes
from tddp_gym import Task
from tddp_gym.theory.memory import RecurrentPolicy
from tddp_gym.validation import Array

# Errors follow Student's distribution with so many degrees of freedom, so that one surprise rules no lag out.
_FREEDOM = 8.0
# An input that a reading shows in flight is exact up to this share of the limit.
_SAME_INPUT = 1e-5


@dataclass(frozen=True, eq=False)
class AdaptivePolicy(RecurrentPolicy):
    """`gains[k]` acts on [z; the sent inputs, newest first], where z = `reading` @ window lies k steps before arrival.

    `prior` has the chances of the action lags. The sensor's lag shows by itself, since the first reading stays until
    the second arrives. A row of the memory is [log chances; the reading's age; whether it has moved; the observation].
    """

    task: Task
    reading: Array
    gains: Array
    prior: Array
    model: NextSample

    def told(self, lags: np.ndarray) -> "AdaptivePolicy":
        """Return the controller for a batch of episodes whose lags are known."""
        return replace(self, prior=np.eye(len(self.prior))[lags])

    def first_memory(self, observations: Array) -> Array:
        with np.errstate(divide="ignore"):
            beliefs = np.broadcast_to(np.log(self.prior), (len(observations), self.prior.shape[-1]))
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

    def advance(self, observations: Array, memory: Array) -> tuple[Array, Array]:
        """A row in which nothing has been sent begins anew."""
        task, count, first = self.task, self.prior.shape[-1], self.first_memory(observations)
        sent = task.sent(observations)[:, ::-1].reshape(len(observations), -1)
        restarts = (memory[:, count] >= 0) & ~sent.any(1)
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

    def to_arrays(self) -> dict[str, Array]:
        return {"prior": self.prior, "weights": self.model.weights, "whitening": self.model.whitening}
