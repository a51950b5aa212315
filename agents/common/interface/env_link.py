"""One way to drive an id, a wrapped env, a Gymnasium vector env or an SB3 `VecEnv`."""

from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from agents.env_spec import EnvSpec
from tddp_gym import Task
from tddp_gym.errors import InvalidInputError
from tddp_gym.specs import json_spec
from tddp_gym.validation import Array

from .vector_infos import infos_by_copy

# SB3's entry of `info` that tells an episode that was truncated from one that terminated.
CUT_SHORT = "TimeLimit.truncated"


class EnvLink:
    """A single env, seen as a batch of one. Subclasses adapt the vector kinds."""

    def __init__(self, env: Any) -> None:
        self.env = env
        self.num_envs: int = 1
        self.observation_space, self.action_space = env.observation_space, env.action_space

    def attribute(self, name: str) -> Any:
        """An attribute of the (first) env under its wrappers; AttributeError if it has none."""
        return self.env.get_wrapper_attr(name)

    def reset(self, seed: int | None) -> Array:
        return np.asarray(self.env.reset(seed=seed)[0])[None]

    def step(self, actions: np.ndarray) -> tuple[Array, Array, np.ndarray, list[dict[str, Any]]]:
        """True successors, rewards, which episodes ended, and infos. Reset after any episode ends."""
        observation, reward, terminated, truncated, info = self.env.step(actions[0])
        infos = [info | {CUT_SHORT: truncated and not terminated}]
        return np.asarray(observation)[None], np.array([reward]), np.array([terminated or truncated]), infos

    @cached_property
    def vec_env(self) -> Any:
        """The SB3 view that its users and callbacks ask for. This loads torch."""
        from .vec_env import monitored

        return monitored(self.env)

    def optional(self, name: str) -> Any:
        try:
            return self.attribute(name)
        except AttributeError:
            return None

    def task(self) -> Task:
        task = self.optional("task")
        if not isinstance(task, Task):
            raise InvalidInputError(
                "The env has no `task`. For an env of your own, describe it with task=tddp_gym.Task(...)."
            )
        return task

    def names(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Of the observed signals and of the inputs; empty if the env has none."""
        observed = self.optional("observed_names") or self.optional("state_names")
        return tuple(observed or ()), tuple(self.optional("input_names") or ())

    def unwrapped(self, name: str) -> Array | None:
        """`latest_observation` or `latest_action` of the first copy, as under the wrappers, if the env tells."""
        latest = self.optional(name)
        return None if latest is None else np.atleast_2d(latest)[0]

    def bounded_action_space(self) -> gym.Space:
        """The action space under wrappers that only lift its bounds, as `ClipAction` does."""
        layer, space = self.env, self.action_space
        while isinstance(space, gym.spaces.Box) and np.isinf([space.low, space.high]).all():
            inner = vars(layer)
            if (layer := inner.get("env") or inner.get("venv") or inner.get("envs", [None])[0]) is None:
                break
            space = getattr(layer, "single_action_space", layer.action_space)
        return space

    def _registration(self) -> Any:
        return self.optional("spec")

    def spec(self) -> EnvSpec | None:
        """How to make the env again, if plain data can say it."""
        # A wrapper keeps the spec that it first saw, and so misses a keyword that was set since.
        spec = json_spec(self._registration(), **self.optional("changed_keywords") or {})
        return EnvSpec.from_gymnasium(spec, self.optional("episode_steps"))


class _VectorLink(EnvLink):
    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.num_envs = env.num_envs
        self.observation_space, self.action_space = env.single_observation_space, env.single_action_space

    def attribute(self, name: str) -> Any:
        base = self.env.unwrapped
        if not isinstance(base, SyncVectorEnv | AsyncVectorEnv):
            return getattr(base, name)
        # A worker process that is asked for a missing attribute dies, so ask first.
        if not base.call("has_wrapper_attr", name)[0]:
            raise AttributeError(name)
        return base.get_attr(name)[0]

    def _registration(self) -> Any:
        return self.optional("spec") or self.env.unwrapped.spec

    def reset(self, seed: int | None) -> Array:
        return np.asarray(self.env.reset(seed=seed)[0])

    def step(self, actions: np.ndarray) -> tuple[Array, Array, np.ndarray, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        observations, infos = np.array(observations), infos_by_copy(info, self.num_envs)
        for member, row in enumerate(infos):
            if "final_obs" in row:
                observations[member], infos[member] = row["final_obs"], row.get("final_info", {})
            infos[member][CUT_SHORT] = truncated[member] and not terminated[member]
        return observations, rewards, terminated | truncated, infos


class _SB3Link(EnvLink):
    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.num_envs = env.num_envs

    def attribute(self, name: str) -> Any:
        if not self.env.has_attr(name):
            raise AttributeError(name)
        return self.env.get_attr(name, 0)[0]

    def _registration(self) -> Any:
        adapted = getattr(self.env.unwrapped, "vector_env", None)
        return self.optional("spec") if adapted is None else _VectorLink(adapted)._registration()

    def reset(self, seed: int | None) -> Array:
        if seed is not None:
            self.env.seed(seed)
        return np.asarray(self.env.reset())

    def step(self, actions: np.ndarray) -> tuple[Array, Array, np.ndarray, list[dict[str, Any]]]:
        observations, rewards, ended, infos = self.env.step(actions)
        observations = np.array(observations)
        for member in np.flatnonzero(ended):
            observations[member] = infos[member]["terminal_observation"]
        return observations, rewards, ended, infos

    @cached_property
    def vec_env(self) -> Any:
        return self.env


def link_to(env: Any) -> EnvLink:
    if isinstance(env, str):
        env = EnvSpec(env).make()
    if isinstance(env, gym.Env):
        return EnvLink(env)
    if isinstance(env, VectorEnv):
        return _VectorLink(env)
    if hasattr(env, "step_async") and hasattr(env, "get_attr"):
        return _SB3Link(env)
    raise InvalidInputError(
        f"env must be an id, a Gymnasium env or vector env, or an SB3 VecEnv; got {type(env).__name__}."
    )
