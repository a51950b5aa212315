"""Many copies of an env as one batch, behind Gymnasium's vector interface."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import batch_space

from .. import validation
from ..errors import InvalidInputError
from ..validation import Array
from .base import DelayEnv, checked_actions
from .batch import STATE_LIMIT, EpisodeBatch


class DelayVectorEnv(VectorEnv):
    """Copy i under `reset(seed=s)` runs the same episodes as a single env under the seed s + i."""

    def __init__(self, env: DelayEnv, num_envs: int, autoreset_mode: AutoresetMode) -> None:
        self.prototype, self.num_envs, self.autoreset_mode = env, num_envs, autoreset_mode
        self.task, self.render_mode = env.task, env.render_mode
        self.state_names, self.input_names = env.state_names, env.input_names
        self.system = self.nominal_system = env.nominal_system
        self.metadata = {**env.metadata, "autoreset_mode": autoreset_mode}
        self.single_observation_space, self.single_action_space = env.observation_space, env.action_space
        self.observation_space = batch_space(env.observation_space, num_envs)
        self.action_space = batch_space(env.action_space, num_envs)
        self._batch = EpisodeBatch(env, num_envs)
        self._generators: dict[int, np.random.Generator] = {}
        self._ended = np.zeros(num_envs, dtype=bool)
        self._inputs = np.zeros((env.task.n_inputs, num_envs))

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        if seed is None or isinstance(seed, int | np.integer):
            seed = [None if seed is None else int(seed) + member for member in range(self.num_envs)]
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs)), dtype=bool)
        if len(seed) != self.num_envs or mask.shape != (self.num_envs,):
            raise InvalidInputError(f"A list of seeds or a reset_mask must have {self.num_envs} entries.")
        for member in np.flatnonzero(mask).tolist():
            if seed[member] is not None or member not in self._generators:
                self._generators[member] = np.random.default_rng(seed[member])
        self._restart(mask, options)
        return self.latest_observation, {}

    def _restart(self, mask: np.ndarray, options: dict[str, Any] | None = None) -> None:
        members = np.flatnonzero(mask)
        if len(members):
            self._batch.start(members, [self._generators[member] for member in members.tolist()], options)
            self._inputs[:, members] = 0.0
            self._ended = self._ended & ~mask

    def step(self, actions: np.ndarray) -> tuple[Array, Array, np.ndarray, np.ndarray, dict[str, Any]]:
        batch, waiting = self._batch, self._ended
        if len(self._generators) < self.num_envs:
            raise gym.error.ResetNeeded("Call reset() before step().")
        restarting = waiting.any()
        if restarting and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded("An episode has ended: call reset(options={'reset_mask': ended}).")
        self._inputs = self.task.max_input * checked_actions(actions, (self.num_envs, self.task.n_inputs)).T
        rewards = -batch.advance(self._inputs)
        diverged = ~(np.abs(batch.states).max(0) < STATE_LIMIT)
        if diverged.any():
            batch.halt(np.flatnonzero(diverged))
        stepped = ~waiting
        self._ended = truncated = (diverged | (batch.steps >= batch.episode_steps)) & stepped
        flags = {"diverged": diverged, **self.prototype.events(batch.states)}
        if restarting:
            rewards[waiting] = 0.0
            self._restart(waiting)
        if self.autoreset_mode is AutoresetMode.SAME_STEP and truncated.any():
            info = self._final_info(flags, truncated) | _masked(flags, ~truncated)
            self._restart(truncated)
        else:
            info = _masked(flags, stepped)
        if self.render_mode == "human":
            self.render()
        return batch.observations(), rewards, np.zeros(self.num_envs, dtype=bool), truncated.copy(), info

    def _final_info(self, flags: dict[str, np.ndarray], ended: np.ndarray) -> dict[str, Any]:
        finals, observations = np.full(self.num_envs, None, dtype=object), self.latest_observation
        for member in np.flatnonzero(ended):
            finals[member] = observations[member]
        return {
            "final_obs": finals,
            "_final_obs": ended.copy(),
            "final_info": _masked(flags, ended),
            "_final_info": ended.copy(),
        }

    @property
    def latest_observation(self) -> Array:
        """The latest observations, before any wrapper."""
        return self._batch.observations()

    def render(self) -> Any:
        """A frame for each copy; the human mode shows the first."""
        if self.render_mode is None:
            return self.prototype.render()
        moments = zip(self.latest_observation, self._inputs.T, self._batch.steps.tolist(), strict=True)
        if self.render_mode == "human":
            return self.prototype.show(*next(moments))
        return tuple(self.prototype.show(*moment) for moment in moments)

    def close_extras(self, **kwargs: Any) -> None:
        self.prototype.close()


def _masked(flags: dict[str, np.ndarray], mask: np.ndarray) -> dict[str, Any]:
    """Flags in Gymnasium's vector form, where `_name` says which copies report `name`."""
    return {name: values & mask for name, values in flags.items()} | {f"_{n}": mask.copy() for n in flags}


def make_vector(
    env_class: type[DelayEnv],
    /,
    num_envs: int = 1,
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    max_episode_steps: int | None = None,
    **keywords: Any,
) -> VectorEnv:
    """What `gym.make_vec` calls; `keywords` are those of the single env."""
    env, num_envs = env_class(**keywords), validation.count("num_envs", num_envs)
    if max_episode_steps is not None:
        limit = validation.count("max_episode_steps", max_episode_steps) * env.task.dt
        env = env_class(**{**keywords, "episode_duration": min(limit, env.episode_duration)})
    try:
        mode = AutoresetMode(autoreset_mode)
    except ValueError:
        choices = ", ".join(repr(mode.value) for mode in AutoresetMode)
        raise InvalidInputError(f"autoreset_mode must be one of {choices}, got {autoreset_mode!r}.") from None
    if env.spreads:
        # Plants that differ share no step matrix, so there is nothing to batch.
        return SyncVectorEnv([partial(copy.deepcopy, env)] * num_envs, autoreset_mode=mode)
    return DelayVectorEnv(env, num_envs, mode)
