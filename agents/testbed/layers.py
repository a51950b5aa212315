"""What stands between an agent and the plant, in an env of any kind."""

import copy
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym

from tddp_gym.envs.base import DelayEnv
from tddp_gym.errors import InvalidInputError
from tddp_gym.units import Scaling

# By name, since the wrappers of SB3 and Minari are slow to import. These watch, record or end episodes.
_ONLOOKERS = frozenset(
    {
        *("PassiveEnvChecker", "OrderEnforcing", "TimeLimit", "Autoreset", "DictInfoToList"),
        *("RecordEpisodeStatistics", "DataCollector", "RecordVideo", "RenderCollection", "HumanRendering"),
        *("Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder"),
    }
)
# These change neither what the agent sees nor what the plant does, unless another wrapper makes it so.
_HARMLESS = _ONLOOKERS | {"ClipAction", "RewardWrapper", "VectorRewardWrapper", "NormalizeReward"}


def _is_a(layer: Any, names: frozenset[str] | set[str]) -> bool:
    return any(base.__name__ in names for base in type(layer).__mro__)


def _cannot_copy(layer: str) -> InvalidInputError:
    return InvalidInputError(
        f"Cannot score through {layer}. Give a single env under the wrappers that the agent needs, or the env's id."
    )


@dataclass
class Layers:
    """The (first) env under all layers, its wrappers and SB3's normalisers, innermost first, and its time limits."""

    base: Any = None
    wrappers: list[gym.Wrapper] = field(default_factory=list)
    normalizers: list[Any] = field(default_factory=list)
    limits: list[int] = field(default_factory=list)

    @classmethod
    def of(cls, env: Any) -> "Layers":
        layers = cls()
        layers.base = layers._peeled(env)
        if all(_is_a(wrapper, _HARMLESS) for wrapper in layers.wrappers):
            layers.wrappers = []
        return layers

    def _peeled(self, env: Any) -> gym.Env:
        if isinstance(env, gym.Wrapper):
            if isinstance(env, gym.wrappers.TimeLimit):
                self.limits.append(env._max_episode_steps)
            if not _is_a(env, _ONLOOKERS):
                self.wrappers.insert(0, env)
            return self._peeled(env.env)
        if isinstance(env, gym.Env):
            return env
        if isinstance(env, gym.vector.VectorWrapper) or hasattr(env, "venv"):
            if _is_a(env, {"VecNormalize"}):
                self.normalizers.insert(0, env)
            elif not _is_a(env, _HARMLESS):
                raise _cannot_copy(type(env).__name__)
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
            if wrapper.name not in _HARMLESS:
                raise _cannot_copy(f"{wrapper.name} in another process")
        self.limits += filter(None, (getattr(source, "max_episode_steps", None) for source in (env, spec)))
        return env.get_attr("unwrapped")[0]

    @property
    def plant(self) -> DelayEnv | None:
        """None for an env that is not built on ours."""
        return self.base.physical if isinstance(self.base, DelayEnv) else None

    @property
    def outermost(self) -> gym.Env:
        return self.wrappers[-1] if self.wrappers else self.base

    def scaling(self, plant: DelayEnv) -> Scaling:
        """How the base env would show `plant`."""
        return plant.in_form(self.base.form).scaling

    def wrapped(self, env: gym.Env) -> gym.Env:
        """`env` under copies of the wrappers, whose running statistics are frozen."""
        for wrapper in self.wrappers:
            env = copy.deepcopy(wrapper, {id(wrapper.env): env})
            if hasattr(env, "update_running_mean"):
                env.update_running_mean = False
        return env
