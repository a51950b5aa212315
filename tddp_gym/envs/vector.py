"""Many copies of an env as one batch, behind Gymnasium's vector interface."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from .. import validation
from ..core.episodes import Episodes
from ..core.state import Restorable
from ..errors import InvalidInputError
from ..specs import json_spec, json_value
from ..validation import Array
from .base import ENDLESS, DelayEnv, checked_actions, physical_options
from .copies import Copies
from .time_limits import MakeCall


def masked_info(entries: dict[str, np.ndarray], mask: np.ndarray) -> dict[str, Any]:
    """Put entries into Gymnasium's vector form, where `_name` says which copies report `name`."""
    if not mask.all():
        entries = {name: np.where(mask, values.T, values.dtype.type()).T for name, values in entries.items()}
    return entries | {f"_{name}": mask.copy() for name in entries}


def final_info(observations: Array, info: dict[str, Any], ended: np.ndarray) -> dict[str, Any]:
    """Return what the autoreset mode SAME_STEP reports of the episodes that have ended."""
    finals = np.full(len(ended), None, dtype=object)
    for member in np.flatnonzero(ended):
        finals[member] = observations[member]
    return {"final_obs": finals, "_final_obs": ended.copy(), "final_info": info, "_final_info": ended.copy()}


class DelayVectorEnv(Restorable, VectorEnv):
    """Copy i under `reset(seed=s)` runs the same episodes as a single env under the seed s + i.

    `task` and `system` are the nominal ones of the first copy.
    """

    _spec = None

    def __init__(self, env: DelayEnv, num_envs: int, autoreset_mode: AutoresetMode) -> None:
        self.num_envs, self.autoreset_mode, self.render_mode = num_envs, autoreset_mode, env.render_mode
        self.state_names, self.input_names, self.observed_names = env.state_names, env.input_names, env.observed_names
        self.metadata = {**env.metadata, "autoreset_mode": autoreset_mode}
        self.single_observation_space, self.single_action_space = env.observation_space, env.action_space
        self.observation_space = batch_space(env.observation_space, num_envs)
        self.action_space = batch_space(env.action_space, num_envs)
        self.latest_action = np.zeros((num_envs, env.task.n_inputs))
        self._copies, self._drawn = Copies(env, num_envs), copy.copy(env)
        self._generators: dict[int, np.random.Generator] = {}
        self._seeds: dict[int, int] = {}
        self._started, self._ended = np.zeros((2, num_envs), dtype=bool)
        self._describe_first_copy()

    def _describe_first_copy(self) -> None:
        self.prototype = env = self._copies.running[0]
        self.physical, self.max_episode_steps, self.episode_steps = (
            env.physical,
            env.max_episode_steps,
            env.episode_steps,
        )
        self.task, self.system, self.nominal_system = env.task, env.nominal_system, env.nominal_system
        self.hides_lags, self.observation_layout = env.hides_lags, env.observation_layout

    @property
    def spec(self) -> Any:
        first = self._copies.upcoming[0]
        steps = None if first.episode_steps == ENDLESS else first.episode_steps
        return self._spec and replace(json_spec(self._spec, **first.changed_keywords), max_episode_steps=steps)

    @spec.setter
    def spec(self, spec: Any) -> None:
        """`gym.make_vec` passes on any spec's limit as a keyword, also one that only told the length."""
        env, call = self.prototype, MakeCall.making(self, spec)
        if call is not None and env.max_episode_steps is not None:
            stated = env.limited_to(call.source.kwargs.get("max_episode_steps"))
            limit = call.limit(stated.episode_steps)
            self._copies, spec = Copies(env.limited_to(limit), self.num_envs), json_spec(spec, max_episode_steps=limit)
            self._describe_first_copy()
        self._spec = spec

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
        observations, entries = self._restart(mask, physical_options(options, self.task))
        self._started |= mask
        return observations, masked_info(entries, mask)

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
        """The first copy's discount, on a `tddp-rl/…-v1` id."""
        return self.prototype.discount

    def _restart(self, mask: np.ndarray, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, np.ndarray]]:
        self._copies.start(mask, self._generators, options)
        self._ended = self._ended & ~mask
        self._describe_first_copy()
        return self._copies.read(Episodes.observations), self._copies.read(Episodes.info)

    def step(self, actions: np.ndarray) -> tuple[Array, Array, np.ndarray, np.ndarray, dict[str, Any]]:
        waiting, final = self._ended, {}
        if not self._started.all():
            raise gym.error.ResetNeeded("Call reset() before step().")
        if (is_restarting := waiting.any()) and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded("An episode has ended: call reset(options={'reset_mask': ended}).")
        self.latest_action = checked_actions(actions, self.latest_action.shape)
        if is_restarting:
            self._copies.stop(waiting)
        observations, rewards, terminated, truncated = self._copies.step(self.latest_action)
        self._ended, entries = terminated | truncated, self._copies.read(Episodes.info)
        if is_restarting:
            rewards[waiting] = terminated[waiting] = truncated[waiting] = 0
            observations, entries = self._restart(waiting)
        if self.autoreset_mode is AutoresetMode.SAME_STEP and self._ended.any():
            final = final_info(observations, masked_info(entries, self._ended), self._ended)
            observations, entries = self._restart(self._ended)
        if self.render_mode == "human":
            self.render()
        return observations, rewards, terminated, truncated, final | masked_info(entries, self._started)

    @property
    def latest_observation(self) -> Array:
        """The latest observations, before any wrapper, clipping or rounding."""
        return self._copies.read(Episodes.physical_observations) / self.prototype.scaling.divisors

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Return an attribute of each copy, as it reads on a single env."""
        copies = self._copies
        if name in ("latest_observation", "latest_action", "np_random", "np_random_seed"):
            return tuple(getattr(self, name))
        if name == "elapsed_steps":
            return tuple(copies.read(lambda episodes: episodes.simulation.steps).tolist())
        if name == "spec":
            return (self.spec,) * self.num_envs
        plants = copies.read(lambda episodes: np.array(episodes.simulation.plants))
        is_upcoming = name == "unwrapped" or name in self.prototype.keyword_names()
        return tuple(
            getattr(upcoming if is_upcoming and upcoming is not running else running.running(plant), name)
            for running, upcoming, plant in zip(copies.running, copies.upcoming, plants, strict=True)
        )

    def set_attr(self, name: str, values: Any) -> None:
        """Change a keyword from each copy's next reset on. As in Gymnasium, a list or tuple has a value a copy."""
        values = values if isinstance(values, list | tuple) else [values] * self.num_envs
        if len(values) != self.num_envs:
            raise InvalidInputError(
                f"A list gives each copy its own {name}, so it must have {self.num_envs} entries; got {len(values)}. "
                "Give an array to set one value for all."
            )
        made: dict[tuple[int, str], DelayEnv] = {}
        upcoming = []
        for env, value in zip(self._copies.upcoming, values, strict=True):
            key = id(env), repr(json_value(value, name))
            if key not in made:
                same = hasattr(env, name) and repr(json_value(getattr(env, name), name)) == key[1]
                made[key] = env if same else env.with_keywords(**{name: value})
            upcoming.append(made[key])
        self._copies.upcoming = upcoming

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Return each copy's result of a method, or its value of an attribute."""
        if name == "get_wrapper_attr":
            return self.get_attr(*args, **kwargs)
        if name == "set_wrapper_attr":
            self.set_attr(args[0], [args[1]] * self.num_envs)
            return (True,) * self.num_envs
        if name == "render":
            return self.render() or (None,) * self.num_envs
        if name in ("reset", "step", "get_state", "set_state"):
            raise InvalidInputError(f"The copies of a batch run together: use envs.{name}().")
        return tuple(found(*args, **kwargs) if callable(found) else found for found in self.get_attr(name))

    def render(self) -> Any:
        """Return a frame for each copy. The human mode shows the first."""
        if self.render_mode is None:
            return self._drawn.render()
        moments = zip(*self._copies.read(Episodes.moments), strict=True)
        if self.render_mode == "human":
            return self._drawn.show(*next(moments))
        return tuple(self._drawn.show(*moment) for moment in moments)

    def close_extras(self, **kwargs: Any) -> None:
        self._drawn.close()


def make_vector(
    make_env: Callable[..., DelayEnv],
    /,
    num_envs: int = 1,
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    **keywords: Any,
) -> VectorEnv:
    """Make the batch that `gym.make_vec` asks for. `keywords` are those of the single env."""
    try:
        mode = AutoresetMode(autoreset_mode)
    except ValueError:
        choices = ", ".join(repr(mode.value) for mode in AutoresetMode)
        raise InvalidInputError(f"autoreset_mode must be one of {choices}, got {autoreset_mode!r}.") from None
    return DelayVectorEnv(make_env(**keywords), validation.count("num_envs", num_envs), mode)
