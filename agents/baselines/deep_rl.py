"""SB3's algorithms with their normalisation, set up from rl-zoo3 settings. Importing this loads torch."""

import copy
import json
from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from agents.common.interface.env_link import link_to
from agents.common.io.files import PathLike
from agents.common.io.progress import progress_bar as open_progress_bar
from agents.common.io.storage import read_agent, write_agent
from agents.env_spec import EnvSpec
from tddp_gym import Task, validation
from tddp_gym.core.rules import Layout
from tddp_gym.errors import InvalidInputError, MissingExtraError

from .settings import ALGORITHMS, CONTRIB, DELAY_METHODS, shipped_settings, training_env
from .views import VIEWS, View, ViewedEnvs
from .zoo import CLASS_KEYS, ZooEntry

try:
    import stable_baselines3
    import torch
    from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback
    from stable_baselines3.common.noise import NormalActionNoise, OrnsteinUhlenbeckActionNoise
    from stable_baselines3.common.sb2_compat.rmsprop_tf_like import RMSpropTFLike
    from stable_baselines3.common.vec_env import VecMonitor, VecNormalize
except ImportError:
    raise MissingExtraError.naming("baselines", "Stable-Baselines3") from None

from agents.common.interface.vec_env import SB3VecEnv

_MOMENTS = ("mean", "var", "count")
_NOISES = {"normal": NormalActionNoise, "ornstein-uhlenbeck": OrnsteinUhlenbeckActionNoise}
# The classes that settings may name, in the spellings that rl-zoo3's `eval` knows.
_CLASSES = {
    "RMSpropTFLike": RMSpropTFLike,
    **{f"nn.{name}": getattr(torch.nn, name) for name in torch.nn.modules.activation.__all__},
    **{f"optim.{name}": kind for name, kind in vars(torch.optim).items() if isinstance(kind, type)},
}


def _named_class(key: str, name: str) -> type:
    if (found := _CLASSES.get(name.removeprefix("torch.").removeprefix("th."))) is None:
        raise InvalidInputError(
            f"Unknown {key} {name!r}. Name an activation such as nn.ReLU, or an optimiser such as th.optim.AdamW."
        )
    return found


def _storable(value: Any) -> Any:
    """For JSON: the name of a class, or the plain form of a NumPy value, in settings that were given in Python."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    for name, kind in _CLASSES.items():
        if kind is value:
            return name
    raise InvalidInputError(f"Cannot save the setting {value!r}: the file holds no code. Use rl-zoo3's spelling.")


def _model_keywords(entry: ZooEntry, n_inputs: int) -> dict[str, Any]:
    keywords = copy.deepcopy(entry.model_keywords)
    for key in CLASS_KEYS:
        if isinstance(name := keywords.get("policy_kwargs", {}).get(key), str):
            keywords["policy_kwargs"][key] = _named_class(key, name)
    if entry.noise:
        kind, deviation = entry.noise
        keywords["action_noise"] = _NOISES[kind](np.zeros(n_inputs), np.full(n_inputs, deviation, dtype=float))
    return keywords


def _constructor(algorithm: str) -> Any:
    """The algorithm's class, with its default policy."""
    if algorithm in DELAY_METHODS:
        from agents import delay_rl

        return partial(getattr(delay_rl, algorithm.upper().replace("-", "")), policy="MlpPolicy")
    if algorithm not in CONTRIB:
        return partial(getattr(stable_baselines3, algorithm.upper()), policy="MlpPolicy")
    from .contrib import BatchedARS, RecurrentPPO

    if algorithm == "ars":
        return partial(BatchedARS, policy="LinearPolicy")
    return partial(RecurrentPPO, policy="MlpLstmPolicy")


def _is_flat(space: gym.Space) -> bool:
    return isinstance(space, gym.spaces.Box) and len(space.shape) == 1


def _copies(algorithm: str, entry: ZooEntry) -> int:
    """For ARS, the zoo's `n_envs` only counts processes. Here a candidate's episodes run as one batch."""
    return entry.model_keywords.get("n_eval_episodes", 1) if algorithm == "ars" else entry.n_envs


class SB3Agent:
    """An SB3 model (`model`) and its `VecNormalize` (`normalizer`), acting on raw observations.

    `settings` are an entry of an rl-zoo3 file, and default to the shipped ones for the env. As in the zoo, nothing is
    normalised unless they say so. A `view` names one of `views.VIEWS`, which the model sees in their place.
    """

    _view: View | None = None

    def __init__(
        self,
        algorithm: str,
        env: str | EnvSpec,
        *,
        seed: int | None = None,
        tensorboard_log: PathLike | None = None,
        settings: dict[str, Any] | None = None,
        view: str | None = None,
    ) -> None:
        if algorithm not in ALGORITHMS:
            raise InvalidInputError(f"Unknown algorithm {algorithm!r}; choose from {', '.join(ALGORITHMS)}.")
        self.env_spec = EnvSpec(env) if isinstance(env, str) else env
        self.settings = shipped_settings(algorithm, self.env_spec) if settings is None else settings
        entry = ZooEntry.parse(self.settings)
        if "units" in entry.env_keywords:
            # Unlike the others, this keyword says what the observations mean.
            self.env_spec = self.env_spec.updated(units=entry.env_keywords["units"])
        self.task: Task | None = link_to(self.env_spec.make()).optional("task")
        envs = training_env(self.env_spec, entry.env_keywords).make_vec(_copies(algorithm, entry))
        if envs.num_envs > 1 and "episode" in np.ravel(entry.model_keywords.get("train_freq", ())).tolist():
            raise InvalidInputError("A train_freq in episodes needs n_envs: 1.")
        if view is not None:
            self._view = VIEWS[view](link_to(self.env_spec.make()))
            envs = ViewedEnvs(envs, self._view)
        self._build(algorithm, entry, envs, seed, tensorboard_log)

    def _build(
        self,
        algorithm: str,
        entry: ZooEntry,
        envs: gym.vector.VectorEnv,
        seed: int | None,
        tensorboard_log: PathLike | None,
    ) -> None:
        seen, acted = envs.single_observation_space, envs.single_action_space
        if not _is_flat(seen):
            raise InvalidInputError(f"The baselines need flat observations, not {seen}. A lag, even 0, flattens them.")
        if not (_is_flat(acted) or isinstance(acted, gym.spaces.Discrete)):
            raise InvalidInputError(f"The baselines need a flat Box or Discrete actions, not {acted}.")
        self.algorithm, self._envs = algorithm, SB3VecEnv(envs)
        self.normalizer = VecNormalize(VecMonitor(self._envs), **entry.normalization)
        try:
            self.model = _constructor(algorithm)(
                env=self.normalizer,
                seed=seed,
                device="cpu",
                tensorboard_log=None if tensorboard_log is None else str(tensorboard_log),
                **_model_keywords(entry, gym.spaces.flatdim(acted)),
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
        budget, shown = validation.count("total_timesteps", total_timesteps), self.num_timesteps
        given = [] if callback is None else callback if isinstance(callback, list) else [callback]
        with open_progress_bar(self.algorithm.upper(), budget, progress_bar) as advance:

            def tick(*_: Any) -> bool:
                nonlocal shown
                advance(self.num_timesteps - shown)
                shown = self.num_timesteps
                return True

            callbacks = [item if isinstance(item, BaseCallback) else ConvertCallback(item) for item in (*given, tick)]
            self.model.learn(budget, callback=callbacks, reset_num_timesteps=self.num_timesteps == 0)
        return self

    def predict(
        self, observation: np.ndarray, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        seen = observation if self._view is None else self._view(np.asarray(observation))
        return self.model.predict(self.normalizer.normalize_obs(seen), state, episode_start, deterministic)

    def save(self, path: PathLike) -> Path:
        if self._view is not None:
            raise InvalidInputError(
                "A baseline that sees a stale or a predicted state serves comparisons, and is not saved."
            )
        arrays = {f"policy/{name}": tensor.numpy() for name, tensor in self.model.policy.state_dict().items()}
        for name, moments in self._running_moments().items():
            arrays |= {f"{name}/{part}": getattr(moments, part) for part in _MOMENTS}
        seen, acted = self._envs.observation_space, self._envs.action_space
        if isinstance(acted, gym.spaces.Box):
            arrays["action_bounds"] = np.array([acted.low, acted.high])
        header = {
            "agent": "SB3Agent",
            "algorithm": self.algorithm,
            "env": asdict(self.env_spec),
            "task": self.task and self.task.to_dict(),
            "settings": json.loads(json.dumps(self.settings, default=_storable)),
            "num_timesteps": self.num_timesteps,
            "sizes": [gym.spaces.flatdim(seen), gym.spaces.flatdim(acted)],
            "first_choice": int(acted.start) if isinstance(acted, gym.spaces.Discrete) else None,
            "layout": self.model.layout if self.algorithm in DELAY_METHODS else None,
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
            if header["version"] == 1:
                # Version 1 took `normalize` for one switch, which was on by default.
                agent.settings["normalize"] = bool(agent.settings.get("normalize", True))
            entry = ZooEntry.parse({**agent.settings, "n_timesteps": 1})  # the budget no longer matters
            envs = _Spaces(_copies(header["algorithm"], entry), header, arrays)
            agent._build(header["algorithm"], entry, envs, None, None)
            names = agent.model.policy.state_dict()
            agent.model.policy.load_state_dict({name: torch.tensor(arrays[f"policy/{name}"]) for name in names})
            agent.model.num_timesteps = header["num_timesteps"]
            for name, moments in agent._running_moments().items():
                moments.mean, moments.var, moments.count = (arrays[f"{name}/{part}"] for part in _MOMENTS)
        return agent

    def _running_moments(self) -> dict[str, Any]:
        normalizer = self.normalizer
        return {"ret_rms": normalizer.ret_rms} | ({"obs_rms": normalizer.obs_rms} if normalizer.norm_obs else {})


class _Spaces(gym.vector.VectorEnv):
    """Only the spaces of an env, so that loading an agent imports nothing that its file names."""

    def __init__(self, num_envs: int, header: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
        self.num_envs, self.metadata = num_envs, {"autoreset_mode": gym.vector.AutoresetMode.SAME_STEP}
        observation_size, action_size = header["sizes"]
        self.single_observation_space = gym.spaces.Box(-np.inf, np.inf, (observation_size,), np.float64)
        if header["version"] < 5:
            self.single_action_space = gym.spaces.Box(-1.0, 1.0, (action_size,), np.float32)
        elif header["first_choice"] is None:
            low, high = arrays["action_bounds"]
            self.single_action_space = gym.spaces.Box(low, high, dtype=low.dtype)
        else:
            self.single_action_space = gym.spaces.Discrete(action_size, start=header["first_choice"])
        self.observation_layout = Layout(*header["layout"]) if header.get("layout") else None
