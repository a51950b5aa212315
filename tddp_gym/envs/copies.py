"""The copies of a vector env, in physical units. They share one batch until their keywords differ."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..validation import Array
from .base import DelayEnv
from .batch import STATE_LIMIT
from .lagged_batch import make_batch
from .rescaled import RescaledEnv

Env: TypeAlias = DelayEnv | RescaledEnv
# The rewards, which episodes terminated, which were truncated, and the flags for `info`.
Step: TypeAlias = tuple[Array, np.ndarray, np.ndarray, dict[str, np.ndarray]]


class _Group:
    """A batch for the copies `members`. Those that are not `active` run in another group, and idle here."""

    def __init__(self, env: Env, members: np.ndarray, max_episode_steps: int | None) -> None:
        self.env, self.plant, self.members = env, env.physical, members
        self.batch = make_batch(self.plant, len(members))
        self.episode_steps = min(env.episode_steps, max_episode_steps or env.episode_steps)
        self.active = np.ones(len(members), dtype=bool)

    def idle(self, rows: np.ndarray) -> None:
        """Give rows a generator of their own, so that their noise takes nothing from the running copy's."""
        if len(rows):
            self.batch.start(rows, [np.random.default_rng(0)] * len(rows), None)
            self.active[rows] = False

    def flags(self) -> dict[str, np.ndarray]:
        """The entries of `info`, with a row for each copy."""
        states = self.batch.states
        diverged = ~(np.abs(states).max(0) < STATE_LIMIT)
        if diverged.any():
            self.batch.halt(np.flatnonzero(diverged))
        flags = {"diverged": diverged, **self.plant.events(states)}
        if self.plant.task.action_memory:
            undelayed = self.batch.undelayed()
            flags["undelayed"] = (
                self.env.scaling.observed(undelayed) if isinstance(self.env, RescaledEnv) else undelayed
            )
        return flags

    def step(self, actions: Array) -> Step:
        batch = self.batch
        costs, flags = batch.advance(self.env.input_limit * actions.T), self.flags()
        if isinstance(self.env, RescaledEnv):
            rewards, terminated = self.env.outcome(costs, batch.observations(), batch.steps)
        else:
            rewards, terminated = -costs, np.zeros(len(costs), dtype=bool)
        return rewards, terminated, flags["diverged"] | (batch.steps >= self.episode_steps), flags


class Copies:
    """`upcoming[i]` is the env whose episode copy i runs from its next start on."""

    def __init__(self, env: Env, count: int, max_episode_steps: int | None) -> None:
        self.upcoming: Sequence[Env] = [env] * count
        self._running, self._limit = list(self.upcoming), max_episode_steps
        self._groups = [_Group(env, np.arange(count), max_episode_steps)]
        self._changes_wait = False

    def running(self, member: int) -> Env:
        return self._running[member]

    def change(self, upcoming: Sequence[Env]) -> None:
        self.upcoming, self._changes_wait = upcoming, True

    def start(
        self, mask: np.ndarray, generators: Mapping[int, np.random.Generator], options: dict[str, Any] | None
    ) -> None:
        if self._changes_wait:
            self._regroup(mask)
        for group in self._groups:
            if len(rows := np.flatnonzero(mask[group.members] & group.active)):
                group.batch.start(rows, [generators[member] for member in group.members[rows].tolist()], options)

    def _regroup(self, mask: np.ndarray) -> None:
        for member in np.flatnonzero(mask).tolist():
            self._running[member] = self.upcoming[member]
        running, upcoming = (np.array([id(env) for env in envs]) for envs in (self._running, self.upcoming))
        groups = {id(group.env): group for group in self._groups}
        for env in self._running:
            if id(env) not in groups:
                groups[id(env)] = _Group(env, np.flatnonzero(upcoming == id(env)), self._limit)
        self._groups = [group for key, group in groups.items() if key in running]
        for group in self._groups:
            active = running[group.members] == id(group.env)
            group.idle(np.flatnonzero(group.active & ~active))
            group.active = active
        self._changes_wait = bool((running != upcoming).any())

    def _merged(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """One row a copy, from each group's rows."""
        if len(parts) == 1:
            return parts[0]
        merged = np.empty((len(self._running), *parts[0].shape[1:]), parts[0].dtype)
        for group, part in zip(self._groups, parts, strict=True):
            merged[group.members[group.active]] = part[group.active]
        return merged

    def _merged_flags(self, parts: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        return {name: self._merged([part[name] for part in parts]) for name in parts[0]}

    def step(self, actions: Array) -> Step:
        if len(self._groups) == 1:
            return self._groups[0].step(actions)
        *results, flags = zip(*(group.step(actions[group.members]) for group in self._groups), strict=True)
        rewards, terminated, truncated = map(self._merged, results)
        return rewards, terminated, truncated, self._merged_flags(flags)

    def flags(self) -> dict[str, np.ndarray]:
        return self._merged_flags([group.flags() for group in self._groups])

    def observations(self) -> Array:
        return self._merged([group.batch.observations() for group in self._groups])

    def moments(self) -> Iterator[tuple[Array, Array, int, Array]]:
        """What `DelayEnv.show` takes, for each copy."""
        undelayed = self._merged([group.batch.undelayed() for group in self._groups])
        inputs = self._merged([group.batch.inputs.T for group in self._groups])
        return zip(undelayed, inputs, self.steps().tolist(), self.observations(), strict=True)

    def steps(self) -> np.ndarray:
        return self._merged([group.batch.steps for group in self._groups])
