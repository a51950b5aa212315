"""Episodes whose actions and readings travel over links with lags."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..validation import Array
from .batch import EpisodeBatch, Plant
from .buffers import BLOCK, Draws, Tape

# An age that is this rare is cut short, so that the messages fit in a ring.
_NEVER = 1e-15


class _Links:
    """Draws the ages of the held action and of the newest reading, a block of steps ahead."""

    def __init__(self, env: Plant, size: int) -> None:
        self._lags = env.lags.action, env.lags.sensor
        self.oldest = max(lag.oldest(_NEVER) for lag in self._lags)
        self._generators: dict[int, tuple[np.random.Generator, np.random.Generator]] = {}
        self._latest = np.zeros((2, size, 1), dtype=np.int16)

    def start(self, members: np.ndarray, generators: Sequence[np.random.Generator]) -> None:
        for member, parent in zip(members.tolist(), generators, strict=True):
            # A child generator, so that a seed gives the same history and noise with and without lags.
            if member not in self._generators or self._generators[member][0] is not parent:
                self._generators[member] = parent, parent.spawn(1)[0]
        self._latest[:, members] = 0

    def ages(self, members: np.ndarray) -> np.ndarray:
        """Shape (2, members, BLOCK): those during each step, and after it."""
        uniform, steps = np.empty((len(members), 2, BLOCK)), np.arange(1, BLOCK + 1, dtype=np.int16)
        for member, row in zip(members.tolist(), uniform, strict=True):
            self._generators[member][1].random(out=row)
        drawn = np.stack([lag.draws(uniform[:, link], self.oldest) for link, lag in enumerate(self._lags)])
        ages = steps + np.minimum(np.minimum.accumulate(drawn - steps, axis=2), self._latest[:, members])
        self._latest[:, members] = ages[..., -1:]
        return ages


class LaggedBatch(EpisodeBatch):
    """Keeps the recent actions and readings in rings, with a row for each step and episode."""

    def __init__(self, env: Plant, size: int) -> None:
        super().__init__(env, size)
        task, self._size, self._links = env.task, size, _Links(env, size)
        self._slots = self._links.oldest + 2
        self._actions = np.zeros((self._slots * size, task.n_inputs))
        self._readings = np.zeros((self._slots * size, task.observation_size))
        self._sent = Tape(size, task.action_memory, task.n_inputs)
        self._age_at, self._held_at = task.undelayed_size, task.observation_size - task.n_inputs
        self._coming = Draws(size, 4, np.int32)
        self._shown, self._age = np.zeros((2, size), dtype=np.int32)

    def start(
        self, members: np.ndarray, generators: Sequence[np.random.Generator], options: dict[str, Any] | None
    ) -> None:
        super().start(members, generators, options)
        self._links.start(members, generators)
        self._coming.restart(members, self.clock)
        self._at(self._actions, self.clock - 1)[members] = self._at(self._readings, self.clock)[members] = 0.0
        self._sent.window()[:, members] = self._age[members] = 0
        self._shown[members] = self.clock % self._slots * self._size + members
        self._read()

    def _at(self, ring: Array, step: int) -> Array:
        first = step % self._slots * self._size
        return ring[first : first + self._size]

    def _read(self) -> None:
        self._at(self._readings, self.clock)[:, : self._age_at] = self._undelayed = super().undelayed()

    def _arrivals(self, members: np.ndarray) -> np.ndarray:
        """For each step of a block: the rows of the held action and of the next reading, and then their ages."""
        ages = self._links.ages(members)
        steps = self.clock % self._slots + np.arange(2, dtype=np.int32)[:, None] + np.arange(BLOCK, dtype=np.int32)
        # The rings are read with `wrap`, so one turn too few does no harm.
        rows = (steps[:, None] % self._slots - ages) * self._size + members[:, None].astype(np.int32)
        return np.concatenate([rows, np.minimum(ages, self._env.task.action_memory + 1)]).transpose(2, 0, 1)

    def advance(self, inputs: Array) -> Array:
        """Send `inputs` (m, batch), hold the newest that have arrived for one step, and return the costs."""
        held_rows, self._shown, held_age, self._age = self._coming.at(self.clock, self._arrivals)
        self._at(self._actions, self.clock)[:] = inputs.T
        self._sent.push(inputs)
        held = self._actions.take(held_rows, 0, mode="wrap")
        costs = super().advance(held.T)
        self._read()
        readings = self._at(self._readings, self.clock)
        readings[:, self._held_at - 1], readings[:, self._held_at :] = held_age, held
        return costs

    def observations(self) -> Array:
        observations = self._readings.take(self._shown, 0, mode="wrap")
        observations[:, self._age_at] = self._age
        observations[:, self._age_at + 1 : self._held_at - 1] = self._sent.window().T
        return observations

    def undelayed(self) -> Array:
        return self._undelayed

    def halt(self, members: np.ndarray) -> None:
        super().halt(members)
        self._read()


class LaggedEpisode(EpisodeBatch):
    """The same for one episode, which reads a late message from further back on the sender's tape.

    Lists and slices take a fraction of the time of NumPy's indexing.
    """

    def __init__(self, env: Plant) -> None:
        task, self._links = env.task, _Links(env, 1)
        oldest = self._links.oldest
        super().__init__(env, 1, oldest)
        # An old reading tells of the old action that the plant held then.
        self._sent = Tape(1, task.action_memory, task.n_inputs, 2 * oldest)
        self._shown = [np.array([[min(age, task.action_memory + 1.0)]]) for age in range(oldest + 1)]
        self._forget()

    def _forget(self) -> None:
        self._sent.window()[:] = 0.0
        self._coming: list[list[int]] = []
        self._held_ages, self._age = deque([0], len(self._shown)), 0

    def start(
        self, members: np.ndarray, generators: Sequence[np.random.Generator], options: dict[str, Any] | None
    ) -> None:
        super().start(members, generators, options)
        self._links.start(members, generators)
        self._forget()

    def advance(self, inputs: Array) -> Array:
        if not self._coming:
            self._coming = self._links.ages(np.zeros(1, dtype=int))[:, 0, ::-1].T.tolist()
        held_age, self._age = self._coming.pop()
        self._held_ages.appendleft(held_age)
        self._sent.push(inputs)
        return EpisodeBatch.advance(self, self._sent.sample(held_age))

    def observations(self) -> Array:
        return self.only_observation()[None]

    def only_observation(self) -> Array:
        age, shown, sent = self._age, self._shown, self._sent
        parts, held_age = self._reading(age), self._held_ages[age]
        parts += shown[age], sent.window(), shown[held_age], sent.sample(age + held_age)
        return np.concatenate(parts).ravel()


def make_batch(env: Plant, size: int) -> EpisodeBatch:
    if not env.task.action_memory:
        return EpisodeBatch(env, size)
    return LaggedEpisode(env) if size == 1 else LaggedBatch(env, size)
