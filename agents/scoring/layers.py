"""What stands between an agent and the plant, in an env of any kind."""

import copy
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv

from tddp_gym.envs.base import DelayEnv
from tddp_gym.envs.vector import DelayVectorEnv
from tddp_gym.errors import InvalidInputError

from .episodes import Ledger, UntilFinished

# These classes only watch, record or end episodes. They are left out, so that the episodes can run as one batch and
# nothing is written to the user's files. A subclass may do more, and is run like any other wrapper.
_ONLOOKERS = {
    "gymnasium": {
        *("PassiveEnvChecker", "OrderEnforcing", "TimeLimit", "Autoreset", "DictInfoToList"),
        *("RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "HumanRendering"),
    },
    "stable_baselines3": {"Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder"},
    "minari": {"DataCollector"},
}


def _is_onlooker(module: str, name: str) -> bool:
    """The libraries are slow to import, so their classes are known by where they are defined."""
    return name in _ONLOOKERS.get(module.partition(".")[0], ())


def _acts(layer: Any) -> bool:
    return not _is_onlooker(type(layer).__module__, type(layer).__name__)


def _cannot_copy(layer: str) -> InvalidInputError:
    return InvalidInputError(
        f"Cannot score through {layer}. Give a single env under the wrappers that the agent needs, or the env's id."
    )


def _unwrap(env: Any) -> list[Any]:
    """Return the env under all of Gymnasium's wrappers, and then those, innermost first."""
    return [*_unwrap(env.env), env] if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper) else [env]


def _rebuilt(stack: list[Any], env: Any) -> Any:
    """Put copies of the wrappers of `stack` around `env`. What they hold of lower layers leads to the new ones."""
    replaced = {id(stack[0]): env.unwrapped}
    for wrapper in stack[1:]:
        if _acts(wrapper):
            try:
                copied = copy.deepcopy(wrapper, replaced)
            except (TypeError, ValueError, RuntimeError) as error:
                raise _cannot_copy(f"{type(wrapper).__name__}, which cannot be copied ({error})") from None
            copied.env, env = env, copied
        replaced[id(wrapper)] = env
    return env


@dataclass
class Layers:
    """An env, taken as the user built it. Each stack has an env and then its wrappers, innermost first.

    Attributes:
        copies: the stack of each single env. A batch that cannot be looked into repeats that of its first copy.
        vector: the stack of a Gymnasium vector env, or none.
        normalizers: SB3's `VecNormalize`s, innermost first.
    """

    copies: list[list[Any]]
    vector: list[Any] = field(default_factory=list)
    normalizers: list[Any] = field(default_factory=list)

    @classmethod
    def of(cls, env: Any) -> "Layers":
        normalizers: list[Any] = []
        while hasattr(env, "venv"):
            if hasattr(type(env), "normalize_obs"):
                normalizers.insert(0, env)
            elif _acts(env):
                raise _cannot_copy(type(env).__name__)
            env = env.venv
        # The class is asked, since gymnax's wrappers pass attributes on, and the NumPy env would run without them.
        if hasattr(type(env), "step_with"):
            env = env.numpy_env
        if isinstance(env, gym.Env):
            return cls([_unwrap(env)], [], normalizers)
        vector = _unwrap(env := getattr(env, "vector_env", env))
        if hasattr(vector[0], "envs"):
            copies = list(map(_unwrap, vector[0].envs))
        elif hasattr(vector[0], "get_attr"):
            copies = [_first_copy(vector[0])] * env.num_envs
        else:
            raise InvalidInputError(
                f"env must be an id, a Gymnasium env or vector env, or an SB3 VecEnv; got {type(env).__name__}."
            )
        return cls(copies, vector if isinstance(env, VectorEnv) else [], normalizers)

    @property
    def base(self) -> Any:
        return self.copies[0][0]

    @property
    def wrappers(self) -> list[Any]:
        """Return the wrappers of the first copy and of the vector env that may change what happens, innermost first."""
        return list(filter(_acts, [*self.copies[0][1:], *self.vector[1:]]))

    @property
    def is_bare(self) -> bool:
        return not any(_acts(wrapper) for stack in (*self.copies, self.vector) for wrapper in stack[1:])

    @property
    def spaces(self) -> tuple[gym.Space, gym.Space]:
        """What the agent sees and sends in one copy."""
        if self.vector:
            return self.vector[-1].single_observation_space, self.vector[-1].single_action_space
        return self.copies[0][-1].observation_space, self.copies[0][-1].action_space

    def around(self, ledgers: list[Ledger]) -> VectorEnv:
        """Return the user's stack anew, with one of the ledgers in the place of each env."""
        copies = [
            UntilFinished(_rebuilt(stack, ledger), ledger) for stack, ledger in zip(self.copies, ledgers, strict=True)
        ]
        mode = getattr(self.vector[0], "autoreset_mode", None) if self.vector else None
        # Copies that finish early must go on beside the others.
        mode = AutoresetMode.SAME_STEP if mode is AutoresetMode.SAME_STEP else AutoresetMode.NEXT_STEP
        envs = SyncVectorEnv([lambda env=env: env for env in copies], autoreset_mode=mode)  # type: ignore[misc]
        return _rebuilt(self.vector, envs) if self.vector else envs


def _first_copy(envs: Any) -> list[Any]:
    """Fetch the first env of a native batch or of other processes, whose wrappers only the spec tells."""
    base, spec = envs.get_attr("unwrapped")[0], envs.get_attr("spec")[0]
    if isinstance(envs, DelayVectorEnv):
        return [base]
    if spec is None and envs.get_attr("__module__")[0] != base.__module__:
        raise _cannot_copy("wrappers in another process")
    for wrapper in getattr(spec, "additional_wrappers", ()):
        if not _is_onlooker(*wrapper.entry_point.split(":")):
            raise _cannot_copy(f"{wrapper.name} in another process")
    if isinstance(base, DelayEnv) or getattr(spec, "max_episode_steps", None) is None:
        return [base]
    return [base, gym.wrappers.TimeLimit(base, spec.max_episode_steps)]
