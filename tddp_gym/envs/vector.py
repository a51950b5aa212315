"""Many copies of an env as one batch, behind Gymnasium's vector interface."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import batch_space

from .. import validation
from ..errors import InvalidInputError
from ..validation import Array
from .base import checked_actions
from .copies import Copies, Env
from .keywords import HasJsonSpec, json_spec, json_value
from .rescaled import RescaledEnv, physical_options
from .training import TrainingEnv


class DelayVectorEnv(HasJsonSpec, VectorEnv):
    """Copy i under `reset(seed=s)` runs the same episodes as a single env under the seed s + i.

    `task` and `system` are those of the first copy.
    """

    def __init__(
        self, env: Env, num_envs: int, autoreset_mode: AutoresetMode, max_episode_steps: int | None = None
    ) -> None:
        self.num_envs, self.autoreset_mode, self.max_episode_steps = num_envs, autoreset_mode, max_episode_steps
        self.render_mode, self.state_names, self.input_names = env.render_mode, env.state_names, env.input_names
        self.observed_names = env.observed_names
        self.metadata = {**env.metadata, "autoreset_mode": autoreset_mode}
        self.single_observation_space, self.single_action_space = env.observation_space, env.action_space
        self.observation_space = batch_space(env.observation_space, num_envs)
        self.action_space = batch_space(env.action_space, num_envs)
        self.latest_action = np.zeros((num_envs, env.task.n_inputs))
        self._rescaled = env if isinstance(env, RescaledEnv) else None
        self._copies = Copies(env, num_envs, max_episode_steps)
        self._generators: dict[int, np.random.Generator] = {}
        self._seeds: dict[int, int] = {}
        self._started, self._ended = np.zeros((2, num_envs), dtype=bool)
        self._drawn = env.physical
        self._describe_first_copy()

    def _describe_first_copy(self) -> None:
        self.prototype = env = self._copies.running(0)
        self.physical = env.physical
        self.task, self.system, self.nominal_system = env.task, env.nominal_system, env.nominal_system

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
                self._seed(member, seed[member])
        self._restart(mask, physical_options(options, self.task))
        self._started |= mask
        return self._observations(), _masked(self._copies.flags(), mask)

    def _seed(self, member: int, seed: int | None) -> None:
        self._generators[member], self._seeds[member] = seeding.np_random(None if seed is None else int(seed))

    def _seed_the_rest(self) -> range:
        for member in set(range(self.num_envs)) - set(self._generators):
            self._seed(member, None)
        return range(self.num_envs)

    @property  # type: ignore[override]
    def np_random(self) -> tuple[np.random.Generator, ...]:
        return tuple(self._generators[member] for member in self._seed_the_rest())

    @np_random.setter
    def np_random(self, generators: Any) -> None:
        """One for each copy, from its next start on. As in Gymnasium, the seeds are then unknown."""
        self._generators = dict(zip(range(self.num_envs), generators, strict=True))
        self._seeds = dict.fromkeys(self._generators, -1)

    @property
    def np_random_seed(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(self._seeds[member] for member in self._seed_the_rest())

    @property
    def discount(self) -> float:
        """That of the first copy, on a `tddp-rl/…-v1` id."""
        return self.prototype.discount  # type: ignore[union-attr]

    def _restart(self, mask: np.ndarray, options: dict[str, Any] | None = None) -> None:
        if mask.any():
            self._copies.start(mask, self._generators, options)
            self._ended = self._ended & ~mask
            self._describe_first_copy()

    def step(self, actions: np.ndarray) -> tuple[Array, Array, np.ndarray, np.ndarray, dict[str, Any]]:
        copies, waiting = self._copies, self._ended
        if not self._started.all():
            raise gym.error.ResetNeeded("Call reset() before step().")
        restarting = waiting.any()
        if restarting and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded("An episode has ended: call reset(options={'reset_mask': ended}).")
        self.latest_action = checked_actions(actions, self.latest_action.shape)
        rewards, terminated, truncated, flags = copies.step(self.latest_action)
        terminated, truncated = terminated & ~waiting, truncated & ~waiting
        self._ended = ended = terminated | truncated
        info: dict[str, Any] = {}
        if restarting:
            rewards[waiting] = 0.0
            flags = self._restarted_flags(flags, waiting)
        if self.autoreset_mode is AutoresetMode.SAME_STEP and ended.any():
            info = self._final_info(flags, ended)
            flags = self._restarted_flags(flags, ended)
        info |= flags | {f"_{name}": np.ones(self.num_envs, dtype=bool) for name in flags}
        if self.render_mode == "human":
            self.render()
        return self._observations(), rewards, terminated, truncated, info

    def _restarted_flags(self, flags: dict[str, np.ndarray], mask: np.ndarray) -> dict[str, np.ndarray]:
        """Restart some copies, which then report the flags of their reset."""
        self._restart(mask)
        return {name: np.where(mask, fresh.T, flags[name].T).T for name, fresh in self._copies.flags().items()}

    def _final_info(self, flags: dict[str, np.ndarray], ended: np.ndarray) -> dict[str, Any]:
        finals, observations = np.full(self.num_envs, None, dtype=object), self._observations()
        for member in np.flatnonzero(ended):
            finals[member] = observations[member]
        return {
            "final_obs": finals,
            "_final_obs": ended.copy(),
            "final_info": _masked(flags, ended),
            "_final_info": ended.copy(),
        }

    def _observations(self) -> Array:
        observations = self._copies.observations()
        return observations if self._rescaled is None else self._rescaled.scaling.observed(observations)

    @property
    def latest_observation(self) -> Array:
        """The latest observations, before any wrapper, clipping or rounding."""
        observations = self._copies.observations()
        return observations if self._rescaled is None else observations / self._rescaled.scaling.divisors

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """An attribute of each copy, as it reads on a single env."""
        members, copies = range(self.num_envs), self._copies
        if name in ("latest_observation", "latest_action", "np_random", "np_random_seed"):
            return tuple(getattr(self, name))
        if name == "elapsed_steps":
            return tuple(copies.steps().tolist())
        if name == "spec":
            return (self.spec,) * self.num_envs
        if name == "unwrapped" or name in self.prototype.keyword_names():
            return tuple(getattr(env, name) for env in copies.upcoming)
        return tuple(getattr(copies.running(member), name) for member in members)

    def set_attr(self, name: str, values: Any) -> None:
        """Change a keyword from each copy's next reset on. As in Gymnasium, a list or tuple has a value a copy."""
        values = values if isinstance(values, list | tuple) else [values] * self.num_envs
        if len(values) != self.num_envs:
            raise InvalidInputError(
                f"A list gives each copy its own {name}, so it must have {self.num_envs} entries; got {len(values)}. "
                "Give an array to set one value for all."
            )
        made: dict[tuple[int, str], Env] = {}
        upcoming = []
        for env, value in zip(self._copies.upcoming, values, strict=True):
            key = id(env), repr(json_value(value))
            if key not in made:
                same = hasattr(env, name) and repr(json_value(getattr(env, name))) == key[1]
                made[key] = env if same else env.with_keywords(**{name: value})
            upcoming.append(made[key])
        if any(env.spreads for env in made.values()):
            raise InvalidInputError("A batch cannot take up variation later; give variation= to gym.make_vec.")
        self._copies.change(upcoming)
        self.spec = json_spec(self.spec, **upcoming[0].changed_keywords)

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Each copy's result of a method, or its value of an attribute."""
        if name == "get_wrapper_attr":
            return self.get_attr(*args, **kwargs)
        if name == "set_wrapper_attr":
            self.set_attr(args[0], [args[1]] * self.num_envs)
            return (True,) * self.num_envs
        if name == "render":
            return self.render() or (None,) * self.num_envs
        if name in ("reset", "step"):
            raise InvalidInputError(f"The copies of a batch {name} together: use envs.{name}().")
        return tuple(found(*args, **kwargs) if callable(found) else found for found in self.get_attr(name))

    def render(self) -> Any:
        """A frame for each copy; the human mode shows the first."""
        if self.render_mode is None:
            return self._drawn.render()
        moments = self._copies.moments()
        if self.render_mode == "human":
            return self._drawn.show(*next(moments))
        return tuple(self._drawn.show(*moment) for moment in moments)

    def close_extras(self, **kwargs: Any) -> None:
        self._drawn.close()


class _LoopedVectorEnv(HasJsonSpec, SyncVectorEnv):
    """For plants that differ, which share no step matrix."""


def _masked(flags: dict[str, np.ndarray], mask: np.ndarray) -> dict[str, Any]:
    """Flags in Gymnasium's vector form, where `_name` says which copies report `name`."""
    reported = {name: np.where(mask, values.T, values.dtype.type()).T for name, values in flags.items()}
    return reported | {f"_{name}": mask.copy() for name in flags}


def vectorize(env: Env, num_envs: int, mode: AutoresetMode, max_episode_steps: int | None = None) -> VectorEnv:
    """New copies of `env`, as one batch unless their plants vary."""
    if not env.spreads:
        return DelayVectorEnv(env, num_envs, mode, max_episode_steps)
    return _LoopedVectorEnv([partial(_limited_copy, env, max_episode_steps)] * num_envs, autoreset_mode=mode)


def _limited_copy(env: Env, max_episode_steps: int | None) -> gym.Env:
    single = copy.deepcopy(env)
    return single if max_episode_steps is None else gym.wrappers.TimeLimit(single, max_episode_steps)


def make_vector(
    make_env: Callable[..., Env],
    /,
    num_envs: int = 1,
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    max_episode_steps: int | None = None,
    **keywords: Any,
) -> VectorEnv:
    """What `gym.make_vec` calls; `keywords` are those of the single env."""
    env, num_envs = make_env(**keywords), validation.count("num_envs", num_envs)
    limit = None if max_episode_steps is None else validation.count("max_episode_steps", max_episode_steps)
    if isinstance(env, TrainingEnv):
        env.run_for(limit)
    try:
        mode = AutoresetMode(autoreset_mode)
    except ValueError:
        choices = ", ".join(repr(mode.value) for mode in AutoresetMode)
        raise InvalidInputError(f"autoreset_mode must be one of {choices}, got {autoreset_mode!r}.") from None
    return vectorize(env, num_envs, mode, limit)
