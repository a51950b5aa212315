"""The copies of a vector env. They run as one batch until their keywords differ."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..core.episodes import Episodes
from ..validation import Array
from .base import DelayEnv


class _Group:
    """A batch for the copies `members`. Those that are not `active` run in another group, and idle here."""

    def __init__(self, env: DelayEnv, members: np.ndarray) -> None:
        self.env, self.members, self.episodes = env, members, env.episodes((len(members),))
        self.active = np.ones(len(members), dtype=bool)

    def rows(self, mask: np.ndarray) -> np.ndarray:
        return np.flatnonzero(mask[self.members] & self.active)


class Copies:
    """Copy i runs an episode of the env `running[i]`, and those of `upcoming[i]` from its next start on."""

    def __init__(self, env: DelayEnv, count: int) -> None:
        self.running, self.upcoming = [env] * count, [env] * count
        self._groups = [_Group(env, np.arange(count))]

    def start(
        self, mask: np.ndarray, generators: Mapping[int, np.random.Generator], options: dict[str, Any] | None
    ) -> None:
        if self.running != self.upcoming:
            self._regroup(mask)
        for group in self._groups:
            if len(rows := group.rows(mask)):
                group.episodes.start(rows, [generators[member] for member in group.members[rows].tolist()], options)

    def stop(self, mask: np.ndarray) -> None:
        for group in self._groups:
            group.episodes.stop(group.rows(mask))

    def _regroup(self, mask: np.ndarray) -> None:
        self.stop(mask)
        for member in np.flatnonzero(mask).tolist():
            self.running[member] = self.upcoming[member]
        running, upcoming = (np.array([id(env) for env in envs]) for envs in (self.running, self.upcoming))
        groups = {id(group.env): group for group in self._groups}
        for env in self.running:
            if id(env) not in groups:
                groups[id(env)] = _Group(env, np.flatnonzero(upcoming == id(env)))
        self._groups = [group for key, group in groups.items() if key in running]
        for group in self._groups:
            group.active = running[group.members] == id(group.env)

    def _merged(self, parts: Sequence[Any]) -> Any:
        """Join the groups' results, which are arrays with a row a copy, or tuples or dicts of them."""
        if len(parts) == 1:
            return parts[0]
        if isinstance(parts[0], tuple):
            return tuple(map(self._merged, zip(*parts, strict=True)))
        if isinstance(parts[0], dict):
            shared = [name for name in parts[0] if all(name in part for part in parts)]
            return {name: self._merged([part[name] for part in parts]) for name in shared}
        merged = np.empty((len(self.running), *parts[0].shape[1:]), parts[0].dtype)
        for group, part in zip(self._groups, parts, strict=True):
            merged[group.members[group.active]] = part[group.active]
        return merged

    def read(self, method: Callable[[Episodes], Any]) -> Any:
        return self._merged([method(group.episodes) for group in self._groups])

    def step(self, actions: Array) -> tuple[Array, Array, np.ndarray, np.ndarray]:
        if len(self._groups) == 1:
            return self._groups[0].episodes.step(self._groups[0].env.input_limit * actions)
        return self._merged(
            [group.episodes.step(group.env.input_limit * actions[group.members]) for group in self._groups]
        )
