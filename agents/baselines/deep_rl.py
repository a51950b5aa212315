"""SB3's algorithms with their normalisation, set up from rl-zoo3 settings. Importing this loads torch."""

import copy
from dataclasses import asdict
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from tddp_gym import Task, validation
from tddp_gym.errors import InvalidInputError, MissingExtraError

from ..env_spec import EnvSpec
from ..interface.env_link import link_to
from ..io.files import PathLike
from ..io.progress import progress_bar as open_progress_bar
from ..io.storage import read_agent, write_agent
from .settings import ALGORITHMS, shipped_settings

try:
    import stable_baselines3
    import torch
    from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback
    from stable_baselines3.common.noise import NormalActionNoise, OrnsteinUhlenbeckActionNoise
    from stable_baselines3.common.vec_env import VecMonitor, VecNormalize
except ImportError:
    raise MissingExtraError.naming("baselines", "Stable-Baselines3") from None

from ..interface.vec_env import SB3VecEnv

_NOISES = {"normal": NormalActionNoise, "ornstein-uhlenbeck": OrnsteinUhlenbeckActionNoise}


def _model_arguments(settings: dict[str, Any], n_inputs: int) -> dict[str, Any]:
    """SB3's arguments for settings in rl-zoo3's spelling."""
    arguments = copy.deepcopy(settings)
    for name in ("n_envs", "n_timesteps", "normalize", "env_kwargs"):
        arguments.pop(name, None)
    if str(arguments.get("learning_rate")).startswith("lin_"):
        start = float(arguments["learning_rate"].removeprefix("lin_"))
        arguments["learning_rate"] = lambda remaining: start * remaining
    if "noise_type" in arguments:
        noise, deviation = _NOISES[arguments.pop("noise_type")], arguments.pop("noise_std")
        arguments["action_noise"] = noise(np.zeros(n_inputs), np.full(n_inputs, deviation))
    return {"policy": "MlpPolicy", **arguments}


class SB3Agent:
    """An SB3 model (`model`) and its `VecNormalize` (`normalizer`), acting on raw observations.

    `settings` default to the shipped ones for the env.
    """

    def __init__(
        self,
        algorithm: str,
        env: str | EnvSpec,
        *,
        seed: int | None = None,
        tensorboard_log: PathLike | None = None,
        settings: dict[str, Any] | None = None,
    ) -> None:
        if algorithm not in ALGORITHMS:
            raise InvalidInputError(f"Unknown algorithm {algorithm!r}; choose from {', '.join(ALGORITHMS)}.")
        self.env_spec = EnvSpec(env) if isinstance(env, str) else env
        self.settings = shipped_settings(algorithm, self.env_spec.name) if settings is None else settings
        changes = self.settings.get("env_kwargs", {})
        training = self.env_spec.updated(**{k: v for k, v in changes.items() if self.env_spec.accepts(k)})
        self.task: Task | None = link_to(self.env_spec.make()).optional("task")
        self._build(algorithm, training.make_vec(self.settings.get("n_envs", 1)), seed, tensorboard_log)

    def _build(
        self, algorithm: str, envs: gym.vector.VectorEnv, seed: int | None, tensorboard_log: PathLike | None
    ) -> None:
        spaces = envs.single_observation_space, envs.single_action_space
        if not all(isinstance(space, gym.spaces.Box) and len(space.shape) == 1 for space in spaces):
            raise InvalidInputError(f"The baselines need flat Box observations and actions, got {spaces}.")
        self.algorithm, self._envs = algorithm, SB3VecEnv(envs)
        normalize = bool(self.settings.get("normalize", True))
        self.normalizer = VecNormalize(
            VecMonitor(self._envs), norm_obs=normalize, norm_reward=normalize, gamma=self.settings.get("gamma", 0.99)
        )
        try:
            self.model = getattr(stable_baselines3, algorithm.upper())(
                env=self.normalizer,
                seed=seed,
                device="cpu",
                tensorboard_log=None if tensorboard_log is None else str(tensorboard_log),
                **_model_arguments(self.settings, envs.single_action_space.shape[0]),  # type: ignore[index]
            )
        except (AssertionError, KeyError, TypeError, ValueError) as error:
            raise InvalidInputError(f"{algorithm.upper()} does not accept its settings: {error}") from None

    @property
    def num_timesteps(self) -> int:
        return self.model.num_timesteps

    @property
    def logger(self) -> Any:
        return self.model.logger

    @property
    def resets(self) -> int:
        return self._envs.episodes_started

    def learn(self, total_timesteps: int, callback: Any = None, progress_bar: bool = False) -> "SB3Agent":
        if isinstance(self._envs.vector_env, _Spaces):
            raise InvalidInputError("A loaded baseline only predicts: its optimiser and buffer are not saved.")
        budget, copies = validation.count("total_timesteps", total_timesteps), self._envs.num_envs
        given = [] if callback is None else callback if isinstance(callback, list) else [callback]
        with open_progress_bar(self.algorithm.upper(), budget, progress_bar) as advance:

            def tick(*_: Any) -> bool:
                advance(copies)
                return True

            callbacks = [item if isinstance(item, BaseCallback) else ConvertCallback(item) for item in (*given, tick)]
            self.model.learn(budget, callback=callbacks, reset_num_timesteps=self.num_timesteps == 0)
        return self

    def predict(
        self, observation: np.ndarray, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, None]:
        action, _ = self.model.predict(self.normalizer.normalize_obs(observation), deterministic=deterministic)
        return action, None

    def save(self, path: PathLike) -> Path:
        arrays = {f"policy/{name}": tensor.numpy() for name, tensor in self.model.policy.state_dict().items()}
        for name, moments in self._running_moments().items():
            arrays |= {f"{name}/{part}": getattr(moments, part) for part in ("mean", "var", "count")}
        header = {
            "agent": "SB3Agent",
            "algorithm": self.algorithm,
            "env": asdict(self.env_spec),
            "task": self.task and self.task.to_dict(),
            "settings": self.settings,
            "num_timesteps": self.num_timesteps,
            "sizes": [self._envs.observation_space.shape[0], self._envs.action_space.shape[0]],  # type: ignore[index]
        }
        return write_agent(path, header, arrays)

    @classmethod
    def load(cls, path: PathLike) -> "SB3Agent":
        with read_agent(path) as (header, arrays):
            if header["agent"] != "SB3Agent" or header["algorithm"] not in ALGORITHMS:
                raise InvalidInputError(f"{path} holds a {header['agent']}; open it with agents.load_agent.")
            agent = cls.__new__(cls)
            agent.env_spec, agent.settings = EnvSpec(**header["env"]), header["settings"]
            agent.task = header["task"] and Task(**header["task"])
            agent._build(header["algorithm"], _Spaces(agent.settings.get("n_envs", 1), *header["sizes"]), None, None)
            names = agent.model.policy.state_dict()
            agent.model.policy.load_state_dict({name: torch.tensor(arrays[f"policy/{name}"]) for name in names})
            agent.model.num_timesteps = header["num_timesteps"]
            for name, moments in agent._running_moments().items():
                vars(moments).update({part: arrays[f"{name}/{part}"] for part in ("mean", "var", "count")})
        return agent

    def _running_moments(self) -> dict[str, Any]:
        return {name: moments for name, moments in vars(self.normalizer).items() if name.endswith("_rms")}


class _Spaces(gym.vector.VectorEnv):
    """Only the spaces of an env, so that loading an agent imports nothing that its file names."""

    def __init__(self, num_envs: int, observation_size: int, n_inputs: int) -> None:
        self.num_envs, self.metadata = num_envs, {"autoreset_mode": gym.vector.AutoresetMode.SAME_STEP}
        self.single_observation_space = gym.spaces.Box(-np.inf, np.inf, (observation_size,), np.float64)
        self.single_action_space = gym.spaces.Box(-1.0, 1.0, (n_inputs,), np.float32)
