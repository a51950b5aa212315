"""The `tddp-rl/…-v0` form of any env: the same plant in units of order one, with short episodes."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from .. import validation
from ..basis import history_samples, history_values
from ..errors import InvalidInputError
from ..system import DelaySystem, Task, Units
from ..units import Scaling, observation_units, system_in, task_in
from ..validation import Array
from .base import DelayEnv
from .batch import STATE_LIMIT
from .histories import sampled_values
from .keywords import HasJsonSpec, json_spec
from .linear_loop import fixed_episodes

# A state's unit, in root mean squares of its random histories: most observations then lie within ±1.
_STATE_SPAN = 4
# The cost's unit, in steps at the mean cost of the starting state.
_COST_STEPS = 4
# In long episodes an untrained policy drifts so far that those costs drown the rest. Yet an input must have time
# to show its effect, so an episode spans this many times the window and the input delay.
_EPISODE_MEMORIES = 1.5
_SAMPLED_RUNS = 256


def two_digits(value: float) -> float:
    return float(f"{value:.2g}")


def _unattended(env: DelayEnv) -> Array:
    """The outputs (times, outputs, runs) over the second of two windows in which only the disturbance acts."""
    task, batch = env.task, fixed_episodes(env, _SAMPLED_RUNS)
    for _ in range(2 * task.n_samples):
        batch.advance(np.zeros((task.n_inputs, _SAMPLED_RUNS)))
    return task.split(batch.undelayed())[0].transpose(1, 2, 0)


def standard_units(env: DelayEnv) -> Units:
    """Units from the env's weights, its input limit and its random starts, or its disturbance if it starts at rest."""
    task = env.task
    # Over the window and not the delay, so that plants which one policy can run on have the same units.
    starts = sampled_values(env.start_history(), 0.0 if task.outputs_only else task.window)
    if env.output_matrix is not None:
        starts = env.output_matrix @ starts if starts.any() else _unattended(env)
    rate = np.mean(np.sum(starts[-1] * (task.Q @ starts[-1]), axis=0))
    # What starts at rest has no size of its own, and takes the one at which it costs as much as the rest.
    rate = rate or np.trace(task.R) * (task.max_input / _STATE_SPAN) ** 2
    weights, sizes = np.diag(task.Q), np.sqrt(np.mean(starts**2, axis=(0, 2)))
    sizes = np.where(sizes > 0, sizes, np.sqrt(rate / np.where(weights > 0, weights, rate)))
    states = [two_digits(_STATE_SPAN * size) for size in sizes]
    return Units(states, task.max_input, two_digits(_COST_STEPS * task.dt * rate))


def physical_options(options: dict[str, Any] | None, task: Task) -> dict[str, Any] | None:
    """Reset options whose history is in the units of `task`, for the plant itself. Hidden states have no others."""
    if (units := task.units) is None or task.outputs_only or not options or (history := options.get("history")) is None:
        return options
    size, scale = len(units.states), units.states
    if callable(history):
        return options | {"history": lambda theta: history_values(history, np.array([theta]), size, 0.0)[0] * scale}
    return options | {"history": history_samples(history, size) * scale}


class RescaledEnv(HasJsonSpec, gym.Env[Array, np.ndarray]):
    """The env `physical`, with its observations and rewards divided by the constants in `units`.

    `task`, `system` and a history given to `reset` are in those units too, so every agent works as on the plant
    itself. Keywords keep their physical units, and actions their meaning.

    ## Arguments
    Those of `plant`, and `units`: a `Units` or a dict of some of its fields, to replace the standard ones.
    Without an `episode_duration`, an episode lasts the plant's `training_steps` or 1.5 times the observation's
    memory, whichever is longer.
    """

    scaling: Scaling
    episode_steps: int

    def __init__(
        self, plant: type[DelayEnv], /, *, units: Units | Mapping[str, Any] | None = None, **keywords: Any
    ) -> None:
        self.physical = physical = plant(**keywords)
        self._is_short = "episode_duration" not in keywords
        self.units = self._checked_units(units)
        hidden = Units(np.ones(physical.system.n_states), self.units.input, self.units.cost)
        self._state_units = hidden if physical.task.outputs_only else self.units
        self._follow_plant()
        self.action_space, self.observation_space = physical.action_space, self._observation_space()

    def _standard_units(self) -> Units:
        return standard_units(self.physical)

    def _checked_units(self, given: Units | Mapping[str, Any] | None) -> Units:
        names = ("states", "input", "cost")
        chosen = given.to_dict() if isinstance(given, Units) else {} if given is None else given
        if not isinstance(chosen, Mapping) or set(chosen) - set(names):
            raise InvalidInputError(
                f"units must be a dict with some of the keys {', '.join(names)}; got {given!r:.80}."
            )
        fields = dict(chosen) if len(chosen) == len(names) else self._standard_units().to_dict() | dict(chosen)
        states = validation.per_entry("The states' units", fields["states"], self.physical.task.n_states)
        return Units(states, fields["input"], fields["cost"])

    def _observation_space(self) -> gym.spaces.Box:
        # The bounds are the state limit in these units, so the space tells which units a policy was trained in.
        bound = STATE_LIMIT / self.scaling.divisors
        return gym.spaces.Box(-bound, bound, dtype=np.float64)

    def _scaling(self) -> Scaling:
        task = self.physical.task
        return Scaling(observation_units(task, self.units), task.max_input)

    def _episode_steps(self) -> int:
        physical, task = self.physical, self.physical.task
        if not self._is_short:
            return physical.episode_steps
        memories = math.ceil(_EPISODE_MEMORIES * (task.n_samples - 1 + task.inputs_in_flight + task.action_memory))
        return min(max(physical.training_steps, memories), physical.episode_steps)

    def _follow_plant(self) -> None:
        physical, scaling = self.physical, self._scaling()
        self._followed = physical.system, physical.task
        vars(self).update(
            scaling=scaling,
            metadata=physical.metadata,
            task=task_in(replace(physical.task, max_input=scaling.input_limit), self.units),
            system=system_in(physical.system, self._state_units),
            nominal_system=system_in(physical.nominal_system, self._state_units),
            episode_steps=self._episode_steps(),
        )

    def outcome(self, costs: Any, observations: Array, steps: Any) -> tuple[Any, Any]:
        """The rewards, and which episodes terminate, from the physical results of their step number `steps`."""
        return costs / -self.units.cost, np.zeros(np.shape(costs), dtype=bool)

    @property
    def input_limit(self) -> float:
        return self.scaling.input_limit

    @property
    def render_mode(self) -> str | None:  # type: ignore[override]
        return self.physical.render_mode

    @property
    def episode_duration(self) -> float:
        return self.episode_steps * self.task.dt if self._is_short else self.physical.episode_duration

    @property
    def latest_observation(self) -> Array:
        return self.physical.latest_observation / self.scaling.divisors

    @property
    def changed_keywords(self) -> dict[str, Any]:
        # The standard units of the new keywords might be others.
        return {**self.physical.changed_keywords, "units": self.units}

    def system_with(self, values: Mapping[str, ArrayLike]) -> DelaySystem:
        return system_in(self.physical.system_with(values), self._state_units)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or "physical" not in vars(self):
            raise AttributeError(name)
        return getattr(self.physical, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if "physical" not in vars(self) or not (name == "render_mode" or name in self.physical.keyword_names()):
            super().__setattr__(name, value)
            return
        setattr(self.physical, name, value)
        self._is_short &= name != "episode_duration"
        self.spec = json_spec(self.spec, **self.changed_keywords)

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        if name == "units":
            raise InvalidInputError("The units are fixed when the env is made; give units= to gym.make.")
        self.physical.require_settable(name)
        return super().set_wrapper_attr(name, value, force=force)

    def with_keywords(self, **changes: Any) -> "RescaledEnv":
        """A new env in the same units; see `DelayEnv.with_keywords`."""
        env = self.around(self.physical.with_keywords(**changes))
        env._is_short &= "episode_duration" not in changes
        env._follow_plant()
        env.spec = json_spec(self.spec, **env.changed_keywords)
        return env

    def around(self, plant: DelayEnv) -> "RescaledEnv":
        """A new env that shows `plant` in these units."""
        env = copy.copy(self)
        env.physical, env._np_random = plant, None
        env._follow_plant()
        return env

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        physical = self.physical
        physical.np_random = self.np_random
        observation, info = physical.reset(options=physical_options(options, self.task))
        if physical.system is not self._followed[0] or physical.task is not self._followed[1]:
            self._follow_plant()
        return self.scaling.observed(observation), self._scaled(info)

    def step(self, action: np.ndarray) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        observation, reward, _, _, info = self.physical.step(action)
        steps = self.physical.elapsed_steps
        reward, terminated = self.outcome(-reward, observation, steps)
        truncated = info["diverged"] or steps >= self.episode_steps
        return self.scaling.observed(observation), float(reward), bool(terminated), truncated, self._scaled(info)

    def _scaled(self, info: dict[str, Any]) -> dict[str, Any]:
        if "undelayed" in info:
            info["undelayed"] = self.scaling.observed(info["undelayed"])
        return info

    def render(self) -> Any:
        return self.physical.render()

    def close(self) -> None:
        self.physical.close()
