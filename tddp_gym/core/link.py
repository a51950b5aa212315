"""The messages that are on their way between an agent and a plant, for one episode or a batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..lags import FRESH, Lags, newest_ages
from ..validation import Array
from .buffers import BLOCK, Batch, Draws, Tape
from .rules import lagged_observation

# An age that is this rare is cut short, so that the messages fit in a ring.
_NEVER = 1e-15


def _lineage(generator: np.random.Generator) -> tuple[Any, ...]:
    seeds: Any = generator.bit_generator.seed_seq
    return seeds.pool.tobytes(), seeds.n_children_spawned


class _Ages:
    """Draws the ages of the held action and of the newest reading, a block of steps ahead."""

    def __init__(self, lags: Lags, size: int) -> None:
        self._lags = lags.action, lags.sensor
        self.oldest = max(lag.oldest(_NEVER) for lag in self._lags)
        self._generators: dict[int, tuple[tuple[Any, ...], np.random.Generator]] = {}
        self._latest, self._memory = np.zeros((2, size, 1), dtype=np.int16), np.zeros((2, size, 1), dtype=int)

    def start(self, members: np.ndarray, generators: Sequence[np.random.Generator]) -> None:
        for member, parent in zip(members.tolist(), generators, strict=True):
            # A child generator, so that a seed gives the same history and noise with and without lags. It serves
            # until the parent is seeded again or spawns another.
            if member not in self._generators or self._generators[member][0] != _lineage(parent):
                (child,) = parent.spawn(1)
                self._generators[member] = _lineage(parent), child
        self._latest[:, members], self._memory[:, members] = 0, FRESH

    def block(self, members: np.ndarray) -> np.ndarray:
        uniform, drawn = np.empty((len(members), 2, BLOCK)), np.empty((2, len(members), BLOCK), dtype=np.int16)
        for member, row in zip(members.tolist(), uniform, strict=True):
            self._generators[member][1].random(out=row)
        for link, lag in enumerate(self._lags):
            drawn[link], self._memory[link, members] = lag.draws(uniform[:, link], self._memory[link, members])
        ages = newest_ages(self._latest[:, members], np.minimum(drawn, self.oldest))
        self._latest[:, members] = ages[..., -1:]
        return ages.transpose(2, 0, 1)


class _Ring:
    """An entry for each recent step and each episode of a batch, read by each episode's own step."""

    def __init__(self, entries: np.ndarray) -> None:
        self._entries, self._size, self._copies = entries, entries.shape[1], np.arange(entries.shape[1])

    def __setitem__(self, slot: Any, entries: Any) -> None:
        self._entries[slot] = entries

    def __getitem__(self, slots: np.ndarray) -> np.ndarray:
        rows = self._entries.reshape(len(self._entries) * self._size, *self._entries.shape[2:])
        return rows.take(slots * self._size + self._copies, 0)


class Link:
    """Both directions. In each step, `send` the action and then `report` the plant's reading.

    Messages are flat, and lie in rings by the `slot` of the step that sent them. A negative slot wraps around. A single
    episode's rings are lists, which take a fraction of an array's time.

    Attributes:
        held_age: how many steps before the latest step its action was sent.
        age: how many steps ago the newest reading that has arrived was taken.
    """

    def __init__(
        self, lags: Lags, memory: int, stamps: bool, batch: Batch, size: int, initial: Array, dtype: DTypeLike = float
    ) -> None:
        """An observation holds `memory` sent actions, and a reading has `size` numbers. `initial` is the first held."""
        self._memory, self._stamps, self._initial, self._batch, self._dtype = memory, stamps, initial, batch, dtype
        self._ages, self._coming = _Ages(lags, *batch or [1]), Draws(batch, 2, np.int32)
        self._slots, self.slot = self._ages.oldest + 2, 0
        self._actions, self._held = self.ring(len(initial)), self.ring(len(initial))
        self._readings, self._held_ages = self.ring(size, dtype=dtype), self.ring(dtype=int)
        self._sent = Tape(batch, memory, len(initial), dtype)
        shown = np.minimum(np.arange(self._slots), memory + 1)[:, None].astype(dtype)
        self._shown_ages: Any = shown if batch else list(shown)
        self.held_age, self.age = np.zeros((2, *batch), dtype=int)

    def ring(self, *shape: int, dtype: DTypeLike = float) -> Any:
        """Return a new ring for entries of `shape`."""
        entries = np.zeros((self._slots, *self._batch, *shape), dtype)
        return _Ring(entries) if self._batch else list(entries)

    def begin(self, ring: Any, members: np.ndarray, entries: Any) -> None:
        """Write a ring's first entries of new episodes."""
        ring[(self.slot, members) if self._batch else self.slot] = entries

    def start(self, members: np.ndarray, generators: Sequence[np.random.Generator], readings: Array) -> None:
        """Begin new episodes. `readings` are those of the whole batch."""
        # Without lags nothing is drawn, so that the env's generator stays as it is.
        if self._memory:
            self._ages.start(members, generators)
            self._coming.restart(members)
        self._sent.fill(members, np.tile(self._initial, self._memory))
        self.begin(self._actions, members, self._initial)
        self.begin(self._held, members, self._initial)
        self.begin(self._held_ages, members, 0)
        self.begin(self._readings, members, readings[members] if self._batch else readings.copy())
        goes_on = ~np.isin(np.arange(*self._batch), members) if self._batch else 0
        self.held_age, self.age = self.held_age * goes_on, self.age * goes_on

    def stop(self, members: np.ndarray) -> None:
        self._coming.stop(members)

    def held(self) -> Array:
        """Return the action that the plant holds during the latest step."""
        return self._actions[self.slot - self.held_age]

    def send(self, actions: Array) -> Array:
        """Send each episode's action, and return the newest that has arrived."""
        ages = self._coming.take(self._ages.block)
        self.held_age, self.age = ages if self._batch else ages.tolist()
        self.slot = slot = (self.slot + 1) % self._slots
        self._actions[slot], self._held_ages[slot] = actions if self._batch else actions.copy(), self.held_age
        self._sent.push(actions)
        self._held[slot] = held = self._actions[slot - self.held_age]
        return held

    def report(self, readings: Array | None = None) -> Array:
        """Send each plant's reading, if one is given, and return the observations."""
        if readings is not None:
            self._readings[self.slot] = readings if self._batch else readings.copy()
        newest, shown = self.slot - self.age, self._shown_ages
        parts = self._readings[newest], shown[self.age], self._sent.window(), shown[self._held_ages[newest]]
        return lagged_observation(*parts, self._held[newest], self._stamps, self._dtype)
