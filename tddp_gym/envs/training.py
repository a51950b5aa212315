"""The `tddp-rl/…-v1` form of any env: the same plant on the scales of its optimal controller's own motion."""

import inspect
import sys
from dataclasses import replace
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from .. import validation
from ..system import Units
from ..units import Scaling, observation_units
from ..validation import Array
from .base import DelayEnv, checked_actions
from .keywords import json_spec
from .rescaled import RescaledEnv
from .training_rule import OBSERVATION_BOUND, Scales, softened, sufficient_discount, training_scales

# The attribute of the observation space that holds the units. SB3 saves it with a model.
UNITS_TAG = "tddp_units"


class TrainingEnv(RescaledEnv):
    """The env `physical`, made for deep RL with default settings.

    ## Spaces
    The observation is the plant's over `units`, as float32 within ±5. The action 1 is the input `units.input`, or the
    plant's `max_input` if that is less.

    ## Reward
    Minus the step's cost over `units.cost`. Beyond the physical cost `quadratic_up_to`, it grows with the logarithm.

    ## End
    Truncation as `training_rule` says, or after the `episode_duration` or `max_episode_steps` that is given.
    Termination when the observation reaches its bound. That step is charged for all that are left, so failing never
    pays.

    ## Arguments
    As in `RescaledEnv`, and `quadratic_up_to`. A lower one makes the last small errors count for more.
    """

    _steps: int | None = None

    def __init__(self, plant: type[DelayEnv], /, *, quadratic_up_to: float | None = None, **keywords: Any) -> None:
        super().__init__(plant, **keywords)
        if quadratic_up_to is not None:
            self.quadratic_up_to = validation.number("quadratic_up_to", quadratic_up_to, positive=True)

    @cached_property
    def _scales(self) -> Scales:
        return training_scales(self.physical, whole_episodes=not self._is_short)

    @cached_property
    def quadratic_up_to(self) -> float:
        return self._scales.quadratic_up_to

    @property
    def discount(self) -> float:
        """The γ to train with: the best policy under it is within a few percent of the best without a discount."""
        return sufficient_discount(self.physical)

    def _standard_units(self) -> Units:
        return self._scales.units

    def _observation_space(self) -> gym.spaces.Box:
        space = gym.spaces.Box(-OBSERVATION_BOUND, OBSERVATION_BOUND, self.scaling.divisors.shape, np.float32)
        setattr(space, UNITS_TAG, {"units": self.units.to_dict(), "input_limit": self.input_limit})
        return space

    def _scaling(self) -> Scaling:
        task = self.physical.task
        return Scaling(observation_units(task, self.units), min(self.units.input, task.max_input), OBSERVATION_BOUND)

    def _episode_steps(self) -> int:
        return self._steps or (self._scales.episode_steps if self._is_short else self.physical.episode_steps)

    def run_for(self, steps: int | None) -> None:
        """End episodes after so many steps, never for −1, and with the plant's own for None."""
        self._steps = sys.maxsize if steps == -1 else steps
        self._follow_plant()

    @property
    def spec(self) -> Any:
        if (spec := vars(self).get("spec")) is None or self._steps == sys.maxsize:
            return spec
        return replace(spec, max_episode_steps=self.episode_steps)

    @spec.setter
    def spec(self, spec: Any) -> None:
        vars(self)["spec"] = json_spec(spec)

    @property
    def latest_action(self) -> Array:
        return self.physical.latest_action * self.physical.input_limit / self.input_limit

    def outcome(self, costs: Any, observations: Array, steps: Any) -> tuple[Any, Any]:
        ran_away = np.abs(observations / self.scaling.divisors).max(-1) >= OBSERVATION_BOUND
        left = np.clip(self.episode_steps - steps, 0, self.physical.episode_steps)
        return softened(costs, self.quadratic_up_to, ran_away, left) / -self.units.cost, ran_away

    def step(self, action: np.ndarray) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        share = self.input_limit / self.physical.input_limit
        return super().step(share * checked_actions(action, (self.physical.task.n_inputs,)))


def make_training_env(plant: type[DelayEnv], /, **keywords: Any) -> TrainingEnv:
    """What `gym.make` calls."""
    env = TrainingEnv(plant, **keywords)
    # A registered time limit could not follow `dt` and `episode_duration`, so the env ends its own episodes. It must
    # then know of a longer limit, and gym.make tells that to nobody but the wrapper outside.
    caller = inspect.currentframe().f_back  # type: ignore[union-attr]
    if caller is not None and caller.f_code is gym.make.__code__:
        arguments = caller.f_locals
        env.run_for(arguments["max_episode_steps"] or getattr(arguments["id"], "max_episode_steps", None))
    return env
