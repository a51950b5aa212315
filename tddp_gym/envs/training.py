"""The `tddp-rl/…-v1` form of any env: the same plant on the scales of its optimal controller's own motion."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import gymnasium as gym
import numpy as np

from .. import validation
from ..core.rules import Objective
from ..system import Task, Units
from .base import DelayEnv
from .rescaled import RescaledForm, checked_units
from .training_rule import OBSERVATION_BOUND, sufficient_discount, training_objective, training_scales

# The attribute of the observation space that holds the units. SB3 saves it with a model.
UNITS_TAG = "tddp_units"


@dataclass(frozen=True, eq=False, kw_only=True)
class TrainingForm(RescaledForm):
    """A plant as deep RL with default settings needs it. `training_rule` says how the scales are chosen.

    ## Spaces
    The observation is the plant's over `units`, as float32 within ±5. The action 1 is the input `units.input`, or the
    plant's `max_input` if that is less.

    ## Reward
    Minus the step's cost over `units.cost`. Beyond the physical cost `quadratic_up_to`, it grows with the logarithm.

    ## End
    Truncation after `steps`, or after the `episode_duration` or `max_episode_steps` that is given. Termination when the
    observation reaches its bound. That step is charged for all that are left, so that failing does not pay.
    """

    steps: int
    quadratic_up_to: float

    def objective(self, plant: DelayEnv, limit: int | None) -> Objective:
        task, steps = plant.task, limit or (plant.episode_steps if self.is_whole(plant) else self.steps)
        objective = training_objective(task, self.units, self.quadratic_up_to, steps)
        if steps <= plant.episode_steps:
            return objective
        # A long episode gives a policy time to idle near the bound, so each step that is left costs more than any that
        # stays within it. The margin covers what happens between samples and behind late readings.
        states, inputs = OBSERVATION_BOUND * self.units.states, np.full(task.n_inputs, objective.input_limit)
        highest = task.dt * (states @ np.abs(task.Q) @ states + inputs @ np.abs(task.R) @ inputs)
        return replace(objective, failure_cost=math.e * highest)

    def observation_space(self, task: Task, objective: Objective) -> gym.spaces.Box:
        space = gym.spaces.Box(-OBSERVATION_BOUND, OBSERVATION_BOUND, (task.observation_size,), np.float32)
        setattr(space, UNITS_TAG, {"units": self.units.to_dict(), "input_limit": objective.input_limit})
        return space

    def discount(self, plant: DelayEnv) -> float:
        return sufficient_discount(plant)


def make_training_env(
    plant: type[DelayEnv],
    /,
    *,
    units: Units | Mapping[str, Any] | None = None,
    quadratic_up_to: float | None = None,
    **keywords: Any,
) -> DelayEnv:
    """Make a plant in `TrainingForm`. A lower `quadratic_up_to` makes the last small errors count for more."""
    env, has_duration = plant(**keywords), "episode_duration" in keywords
    # The scales need an optimum, so they are found only where the user has left one open.
    scales = cache(partial(training_scales, env.physical, has_duration))
    knee = scales().quadratic_up_to if quadratic_up_to is None else quadratic_up_to
    form = TrainingForm(
        units=checked_units(units, lambda: scales().units, env.task.n_states),
        has_duration=has_duration,
        steps=env.physical.episode_steps if has_duration else scales().episode_steps,
        quadratic_up_to=validation.number("quadratic_up_to", knee, positive=True),
    )
    return env.in_form(form)
