"""A Gymnasium vector env behind SB3's `VecEnv` interface. Importing this module loads torch."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv

from tddp_gym.errors import InvalidInputError, MissingExtraError

from .vector_infos import infos_by_copy

try:
    from stable_baselines3.common.env_util import is_wrapped
    from stable_baselines3.common.monitor import Monitor
    from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecMonitor
except ImportError:
    raise MissingExtraError.naming("baselines", "Stable-Baselines3") from None


def monitored(env: gym.Env | VectorEnv) -> VecEnv:
    """The env as an SB3 model holds it: vectorised, and reporting its episodes."""
    if isinstance(env, VectorEnv):
        adapter = SB3VecEnv(env)
        return adapter if adapter.env_is_wrapped(Monitor)[0] else VecMonitor(adapter)
    return DummyVecEnv([lambda: env if is_wrapped(env, Monitor) else Monitor(env)])


@contextmanager
def _allowing_partial_resets(envs: Any) -> Iterator[None]:
    """`NormalizeObservation` refuses them, since it would count the other copies twice. So it counts none meanwhile."""
    updating = {}
    while isinstance(envs, gym.vector.VectorWrapper):
        if isinstance(envs, gym.wrappers.vector.NormalizeObservation):
            updating[envs], envs.update_running_mean = envs.update_running_mean, False
            envs.reset = partial(gym.vector.VectorObservationWrapper.reset, envs)  # type: ignore[method-assign]
        envs = envs.env
    try:
        yield
    finally:
        for layer, was_updating in updating.items():
            layer.update_running_mean = was_updating
            del layer.reset


class SB3VecEnv(VecEnv):
    """Lets SB3 train on `gym.make_vec(id, n)`, in any autoreset mode, without a loop over envs."""

    def __init__(self, envs: VectorEnv) -> None:
        if not isinstance(envs, VectorEnv):
            raise InvalidInputError(f"SB3VecEnv takes what gym.make_vec returns, got {type(envs).__name__}.")
        self.vector_env = envs
        self.episodes_started = 0
        self._actions = np.zeros(0)
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        # SB3's video recorder reads the frame rate here.
        self.metadata = {**envs.metadata, **self.metadata}

    def reset(self) -> np.ndarray:
        if len(self._options) != self.num_envs:
            raise InvalidInputError(f"set_options takes a dict, or a list of {self.num_envs}, one for each copy.")
        # A vector env takes one dict of options, so copies with their own start again one by one.
        shared = all(options is self._options[0] for options in self._options)
        common = dict(self._options[0]) if shared and self._options[0] else None
        observations, info = self.vector_env.reset(seed=self._seeds, options=common)  # type: ignore[arg-type]
        observations, self.reset_infos = np.array(observations), infos_by_copy(info, self.num_envs)
        for member, options in enumerate(self._options):
            if options and not shared:
                self._restart(np.arange(self.num_envs) == member, observations, options)
        self._reset_seeds()
        self._reset_options()
        self.episodes_started += self.num_envs
        return observations

    def _restart(self, mask: np.ndarray, observations: np.ndarray, options: dict[str, Any] | None = None) -> None:
        """Reset some copies, and put their first observations into `observations`."""
        seeds: Any = None if options is None else self._seeds
        with _allowing_partial_resets(self.vector_env):
            firsts, info = self.vector_env.reset(seed=seeds, options={**(options or {}), "reset_mask": mask.copy()})
        infos = infos_by_copy(info, self.num_envs)
        for member in np.flatnonzero(mask):
            observations[member], self.reset_infos[member] = firsts[member], infos[member]

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, info = self.vector_env.step(self._actions)
        observations, infos, ended = np.array(observations), infos_by_copy(info, self.num_envs), terminated | truncated
        restarted = self.vector_env.metadata.get("autoreset_mode") is AutoresetMode.SAME_STEP
        for member in np.flatnonzero(ended):
            row = infos[member]
            last = row.pop("final_obs") if restarted else observations[member].copy()
            if restarted:
                final = row.pop("final_info", {})
                self.reset_infos[member] = dict(row)
                row |= final
            row |= {"terminal_observation": last, "TimeLimit.truncated": not terminated[member]}
            self.episodes_started += 1
        if ended.any() and not restarted:
            self._restart(ended, observations)
        return observations, rewards, ended, infos

    def close(self) -> None:
        self.vector_env.close()

    def get_images(self) -> Any:
        return self.vector_env.render()

    def render(self, mode: str | None = None) -> np.ndarray | None:
        if self.render_mode == "human" and mode in (None, "human"):
            self.vector_env.render()
            return None
        return super().render(mode)

    def _values(self, name: str) -> list[Any]:
        """An attribute of every copy. Unlike Gymnasium's `get_attr`, this does not call a method."""
        envs: Any = self.vector_env
        while isinstance(envs, gym.vector.VectorWrapper):
            if hasattr(envs, name) and not hasattr(gym.vector.VectorWrapper, name):
                return [getattr(envs, name)] * self.num_envs
            envs = envs.env
        if isinstance(envs, SyncVectorEnv | AsyncVectorEnv):
            # A worker process that is asked for a missing attribute dies, so ask first.
            if not all(envs.call("has_wrapper_attr", name)):
                raise AttributeError(f"The env has no attribute {name!r}.")
            return list(envs.call("get_wrapper_attr", name))
        return list(envs.get_attr(name)) if hasattr(envs, "get_attr") else [getattr(envs, name)] * self.num_envs

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        values = self._values(attr_name)
        return [values[member] for member in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """Set the attribute on whichever layer of each copy has it."""
        chosen = self._chosen(indices)
        kept = [value] * self.num_envs if len(set(chosen)) == self.num_envs else self._values(attr_name)
        self._base("set_attr")(attr_name, [value if member in chosen else old for member, old in enumerate(kept)])

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        chosen, envs = self._chosen(indices), self.vector_env.unwrapped
        if isinstance(envs, SyncVectorEnv):
            return [envs.envs[member].get_wrapper_attr(method_name)(*args, **kwargs) for member in chosen]
        if method_name == "set_wrapper_attr" and len(args) == 2:
            self.set_attr(args[0], args[1], chosen)
            return [True] * len(chosen)
        if method_name == "get_wrapper_attr" and args:
            return self.get_attr(args[0], chosen)
        if not isinstance(envs, AsyncVectorEnv) and method_name not in ("reset", "step", "render"):
            return [method(*args, **kwargs) for method in self.get_attr(method_name, chosen)]
        if len(set(chosen)) < self.num_envs:
            raise InvalidInputError(f"This vector env calls {method_name} on all copies at once; leave out indices.")
        if isinstance(envs, AsyncVectorEnv) and not all(envs.call("has_wrapper_attr", method_name)):
            raise AttributeError(f"The env has no method {method_name!r}.")
        results = self._base("call")(method_name, *args, **kwargs)
        return [results[member] for member in chosen]

    def _chosen(self, indices: Any) -> list[int]:
        return [range(self.num_envs)[member] for member in self._get_indices(indices)]

    def _base(self, method: str) -> Any:
        envs = self.vector_env.unwrapped
        if not hasattr(envs, method):
            raise InvalidInputError(f"{type(envs).__name__} has no {method}, so its copies cannot be reached.")
        return getattr(envs, method)

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        copies = getattr(self.vector_env.unwrapped, "envs", None)
        return [bool(copies and is_wrapped(copies[member], wrapper_class)) for member in self._get_indices(indices)]
