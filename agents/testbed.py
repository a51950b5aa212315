"""What an agent is scored on: whole episodes of the plant itself, in physical units.

Sensor noise is off, except where only outputs are measured: there, filtering it is part of the task.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv

from tddp_gym import Task
from tddp_gym.envs.base import DelayEnv
from tddp_gym.envs.batch import STATE_LIMIT
from tddp_gym.envs.rescaled import RescaledEnv, standard_units
from tddp_gym.envs.vector import vectorize
from tddp_gym.errors import InvalidInputError
from tddp_gym.system import Units
from tddp_gym.units import observation_units
from tddp_gym.validation import Array

from .env_spec import EnvSpec

TRUE_REWARD = "true_reward"

# Wrappers that leave observations and actions alone. By name, since those of SB3 and Minari are slow to import.
_BYSTANDERS = frozenset(
    {
        *("PassiveEnvChecker", "OrderEnforcing", "TimeLimit", "Autoreset", "ClipAction", "DictInfoToList"),
        *("RewardWrapper", "VectorRewardWrapper", "NormalizeReward", "RecordEpisodeStatistics", "DataCollector"),
        *("RecordVideo", "RenderCollection", "HumanRendering"),
        *("Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder"),
    }
)


class Policy(Protocol):
    def predict(self, observation: Any, *, deterministic: bool = ...) -> tuple[np.ndarray, Any]: ...


@dataclass(frozen=True, eq=False)
class _Seeing:
    """A policy that sees each observation through `view`."""

    policy: Policy
    view: Callable[[Array], Array]

    def predict(self, observation: Any, *, deterministic: bool = True) -> tuple[np.ndarray, Any]:
        return self.policy.predict(self.view(observation), deterministic=deterministic)


class _KeepReward(gym.Wrapper):
    """Passes the plant's own reward in `info`, where the wrappers outside cannot change it."""

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, {**info, TRUE_REWARD: float(reward)}


def _is_a(layer: Any, names: frozenset[str] | set[str]) -> bool:
    return any(base.__name__ in names for base in type(layer).__mro__)


class Testbed:
    """Copies of the plant behind an id, an `EnvSpec`, an env, a vector env or an SB3 `VecEnv`.

    The agent sees them as it would see that env, so through its wrappers and in its units. An agent that is known
    to be made for other units, such as those of the plant's other id, sees them in its own.
    """

    __test__ = False  # Its name would make pytest collect it.

    def __init__(self, env: Any) -> None:
        self._spec = EnvSpec(env) if isinstance(env, str) else env if isinstance(env, EnvSpec) else None
        self._limits: list[int] = []
        self._wrappers: list[gym.Wrapper] = []
        self._normalizers: list[Any] = []
        self._base = self._peeled(env if self._spec is None else self._spec.make())
        self._plant = self._base.physical if isinstance(self._base, DelayEnv | RescaledEnv) else None

    def _peeled(self, env: Any) -> gym.Env:
        """The (first) env under all layers, of which this notes the ones that matter."""
        if isinstance(env, gym.Wrapper):
            if isinstance(env, gym.wrappers.TimeLimit):
                self._limits.append(env._max_episode_steps)
            elif not _is_a(env, _BYSTANDERS):
                self._wrappers.insert(0, env)
            return self._peeled(env.env)
        if isinstance(env, gym.Env):
            return env
        if isinstance(env, gym.vector.VectorWrapper) or hasattr(env, "venv"):
            if _is_a(env, {"VecNormalize"}):
                self._normalizers.append(env)
            elif not _is_a(env, _BYSTANDERS):
                raise self._cannot_copy(type(env).__name__)
            return self._peeled(env.env if isinstance(env, gym.vector.VectorWrapper) else env.venv)
        if hasattr(env, "vector_env") or hasattr(env, "envs"):
            return self._peeled(env.vector_env if hasattr(env, "vector_env") else env.envs[0])
        if not hasattr(env, "get_attr"):
            raise InvalidInputError(
                f"env must be an id, a Gymnasium env or vector env, or an SB3 VecEnv; got {type(env).__name__}."
            )
        # A native batch, or envs in other processes, whose wrappers only the spec tells.
        spec = env.get_attr("spec")[0]
        for wrapper in getattr(spec, "additional_wrappers", ()):
            if wrapper.name not in _BYSTANDERS:
                raise self._cannot_copy(f"{wrapper.name} in another process")
        self._limits += filter(None, (getattr(source, "max_episode_steps", None) for source in (env, spec)))
        return env.get_attr("unwrapped")[0]

    @staticmethod
    def _cannot_copy(layer: str) -> InvalidInputError:
        return InvalidInputError(
            f"Cannot score through {layer}. Give a single env under the wrappers that the agent needs, or the env's id."
        )

    def single(self) -> gym.Env:
        """A new plant, with no wrapper but a time limit."""
        if self._plant is None and self._spec is not None:
            return self._spec.without_observation_noise().make()
        env = copy.deepcopy(self._base) if self._plant is None else self._quiet(self._plant)
        return gym.wrappers.TimeLimit(env, min(self._limits)) if self._limits else env

    @staticmethod
    def _quiet(plant: DelayEnv) -> DelayEnv:
        quiet = plant.with_keywords(**({} if plant.task.outputs_only else {"observation_noise": 0.0}))
        quiet.render_mode = None
        return quiet

    def copies(self, count: int) -> VectorEnv:
        if self._plant is not None:
            return vectorize(self._quiet(self._plant), count, AutoresetMode.SAME_STEP, min(self._limits, default=None))
        if self._spec is not None:
            return self._spec.without_observation_noise().make_vec(count)
        return SyncVectorEnv([self.single] * count, autoreset_mode=AutoresetMode.SAME_STEP)

    def copies_for(self, agent: Policy, count: int) -> tuple[Policy, VectorEnv]:
        """The agent, made ready for the copies that come with it."""
        if not self._wrappers or (self._plant is None and self._spec is not None):
            return self.adapted(agent), self.copies(count)
        return self._normalized(agent), SyncVectorEnv([self._wrapped] * count, autoreset_mode=AutoresetMode.SAME_STEP)

    def _wrapped(self) -> gym.Env:
        env: gym.Env = _KeepReward(self.single())
        if isinstance(self._base, RescaledEnv):
            divisors = observation_units(self._base.physical.task, self._base.units)
            env = gym.wrappers.TransformObservation(env, lambda seen: seen / divisors, self._base.observation_space)
        for wrapper in self._wrappers:
            env = copy.deepcopy(wrapper, {id(wrapper.env): env})
            if hasattr(env, "update_running_mean"):
                env.update_running_mean = False
        return env

    def _normalized(self, agent: Policy) -> Policy:
        for normalizer in self._normalizers:
            agent = _Seeing(agent, normalizer.normalize_obs)
        return agent

    def adapted(self, agent: Policy) -> Policy:
        """The agent as a policy for `single` and `copies`."""
        policy = self._normalized(agent)
        if self._plant is None or (units := self._units_of(agent, self._plant)) is None:
            return policy
        if len(units.states) != self._plant.task.n_states:
            raise InvalidInputError(
                f"The agent was made for {len(units.states)} states, but the env has {self._plant.task.n_states}."
            )
        divisors = observation_units(self._plant.task, units)
        return _Seeing(policy, lambda observation: observation / divisors)

    def _units_of(self, agent: Policy, plant: DelayEnv) -> Units | None:
        """Our agents keep their task. An SB3 model keeps its observation space, whose bounds differ with the units."""
        own = self._base.units if isinstance(self._base, RescaledEnv) else None
        if isinstance(task := getattr(agent, "task", None), Task):
            # A task that was written by hand names no units, but its input limit tells.
            return task.units or (None if np.isclose(task.max_input, plant.task.max_input) else own)
        space = getattr(agent, "observation_space", None)
        if isinstance(space, gym.spaces.Box) and space.shape == plant.observation_space.shape:
            for units in (own, None, standard_units(plant)):
                if np.allclose(space.high, STATE_LIMIT / observation_units(plant.task, units)):
                    return units
        return own
