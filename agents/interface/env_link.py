"""One way to drive an id, a wrapped env, a Gymnasium vector env or an SB3 `VecEnv`."""

import json
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from tddp_gym import Task
from tddp_gym.errors import InvalidInputError
from tddp_gym.validation import Array

from ..env_spec import EnvSpec


class EnvLink:
    """A single env, seen as a batch of one. Subclasses adapt the vector kinds."""

    def __init__(self, env: Any) -> None:
        self.env = env
        self.num_envs: int = 1
        self.action_space = env.action_space

    def attribute(self, name: str) -> Any:
        """An attribute of the (first) env under its wrappers; AttributeError if it has none."""
        return self.env.get_wrapper_attr(name)

    def reset(self, seed: int | None) -> Array:
        return np.asarray(self.env.reset(seed=seed)[0])[None]

    def step(self, actions: np.ndarray) -> tuple[Array, Array, np.ndarray, list[dict[str, Any]]]:
        """True successors, rewards, which episodes ended, and infos. Reset after any episode ends."""
        observation, reward, terminated, truncated, info = self.env.step(actions[0])
        return np.asarray(observation)[None], np.array([reward]), np.array([terminated or truncated]), [info]

    def as_vec_env(self) -> Any:
        """The SB3 view that its callbacks ask for. This loads torch."""
        from stable_baselines3.common.vec_env import DummyVecEnv

        return DummyVecEnv([lambda: self.env])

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
        """Of the states and of the inputs; empty if the env has none."""
        return tuple(self.optional("state_names") or ()), tuple(self.optional("input_names") or ())

    def unwrapped_observation(self) -> Array | None:
        """What the first of our envs last returned, before any wrapper."""
        latest = self.optional("latest_observation")
        return None if latest is None else np.atleast_2d(latest)[0]

    def spec(self) -> EnvSpec | None:
        """How to make the env again, if plain data can say it."""
        spec = self.optional("spec")
        if spec is None:
            return None
        ignored = ("num_envs", "vectorization_mode", "autoreset_mode", "render_mode")
        try:
            return EnvSpec(spec.id, json.loads(json.dumps({k: v for k, v in spec.kwargs.items() if k not in ignored})))
        except TypeError:
            return None


class _VectorLink(EnvLink):
    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.num_envs, self.action_space = env.num_envs, env.single_action_space

    def attribute(self, name: str) -> Any:
        base = self.env.unwrapped
        if not hasattr(base, "call"):
            return getattr(base, name)
        # A worker process that is asked for a missing attribute dies, so ask first.
        if not base.call("has_wrapper_attr", name)[0]:
            raise AttributeError(name)
        return base.get_attr(name)[0]

    def reset(self, seed: int | None) -> Array:
        return np.asarray(self.env.reset(seed=seed)[0])

    def step(self, actions: np.ndarray) -> tuple[Array, Array, np.ndarray, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        observations = np.array(observations)
        for member in np.flatnonzero(info.get("_final_obs", ())):
            observations[member] = info["final_obs"][member]
        diverged = np.zeros(self.num_envs, dtype=bool)
        for source in (info, info.get("final_info", {})):
            diverged |= source.get("diverged", False)
        return observations, rewards, terminated | truncated, [{"diverged": flag} for flag in diverged]

    def as_vec_env(self) -> Any:
        from .vec_env import SB3VecEnv

        return SB3VecEnv(self.env)


class _SB3Link(EnvLink):
    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.num_envs = env.num_envs

    def attribute(self, name: str) -> Any:
        if not self.env.has_attr(name):
            raise AttributeError(name)
        return self.env.get_attr(name, 0)[0]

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

    def as_vec_env(self) -> Any:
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
