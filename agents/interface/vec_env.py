"""A Gymnasium vector env behind SB3's `VecEnv` interface. Importing this module loads torch."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from tddp_gym.errors import InvalidInputError, MissingExtraError

try:
    from stable_baselines3.common.vec_env import VecEnv
except ImportError:
    raise MissingExtraError.naming("baselines", "Stable-Baselines3") from None


class SB3VecEnv(VecEnv):
    """Lets SB3 train on `gym.make_vec(id, n, autoreset_mode="SameStep")` without a loop over envs."""

    def __init__(self, envs: VectorEnv) -> None:
        self.vector_env = envs
        self.episodes_started = 0
        self._actions = np.zeros(0)
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> np.ndarray:
        if self.vector_env.metadata.get("autoreset_mode") is not AutoresetMode.SAME_STEP:
            raise InvalidInputError(
                "SB3 resets within the step: use gym.make_vec(id, num_envs, autoreset_mode='SameStep')."
            )
        observations, _ = self.vector_env.reset(seed=self._seeds, options=self._options[0] or None)  # type: ignore[arg-type]
        self._reset_seeds()
        self._reset_options()
        self.episodes_started += self.num_envs
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, info = self.vector_env.step(self._actions)
        ended = terminated | truncated
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for source in (info, info.get("final_info", {})):
            for name, values in source.items():
                if f"_{name}" in source and isinstance(values, np.ndarray) and name != "final_obs":
                    for member in np.flatnonzero(source[f"_{name}"]):
                        infos[member][name] = values[member]
        for member in np.flatnonzero(ended):
            infos[member]["terminal_observation"] = info["final_obs"][member]
            infos[member]["TimeLimit.truncated"] = not terminated[member]
            self.episodes_started += 1
        return observations, rewards, ended, infos

    def close(self) -> None:
        self.vector_env.close()

    def get_images(self) -> Any:
        return self.vector_env.render()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        envs = self.vector_env.unwrapped
        values = envs.get_attr(attr_name) if hasattr(envs, "call") else None  # type: ignore[attr-defined]
        return [getattr(envs, attr_name) if values is None else values[i] for i in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        raise InvalidInputError("The copies of a batched env are fixed; pass the value to gym.make_vec.")

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        raise InvalidInputError("The copies of a batched env have no methods of their own; use `vector_env`.")

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
