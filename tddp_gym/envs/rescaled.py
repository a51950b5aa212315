"""The `tddp-rl/…-v0` form of any env: the same plant in units of order one, with short episodes."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import validation
from ..core.rules import Objective
from ..errors import InvalidInputError
from ..histories import sampled_values
from ..system import Units
from ..units import Scaling, observation_units
from ..validation import Array
from .base import ENDLESS, DelayEnv, Form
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
    """Return the outputs (times, outputs, runs) over the second of two windows in which only the disturbance acts."""
    task, episodes = env.task, fixed_episodes(env.plant(), env.objective, _SAMPLED_RUNS)
    for _ in range(2 * task.n_samples):
        episodes.step(np.zeros((_SAMPLED_RUNS, task.n_inputs)))
    return task.split(episodes.simulation.readings())[0].transpose(1, 2, 0)


def standard_units(env: DelayEnv) -> Units:
    """Find units from the env's weights, its input limit and its starts, or its disturbance if it starts at rest."""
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


def checked_units(given: Units | Mapping[str, Any] | None, standard: Callable[[], Units], n_states: int) -> Units:
    """Return the given units, and the `standard` ones for what they leave out."""
    names = ("states", "input", "cost")
    chosen = given.to_dict() if isinstance(given, Units) else {} if given is None else given
    if not isinstance(chosen, Mapping) or set(chosen) - set(names):
        raise InvalidInputError(f"units must be a dict with some of the keys {', '.join(names)}; got {given!r:.80}.")
    fields = dict(chosen) if len(chosen) == len(names) else standard().to_dict() | dict(chosen)
    return Units(validation.per_entry("The states' units", fields["states"], n_states), fields["input"], fields["cost"])


@dataclass(frozen=True, eq=False, kw_only=True)
class RescaledForm(Form):
    """Observations and rewards are divided by the constants in `units`.

    `task`, `system` and a history given to `reset` are in those units too, so every agent works as on the plant
    itself. Keywords keep their physical units, and actions their meaning. Unless `episode_duration` is given, an
    episode lasts the plant's `training_steps` or 1.5 times the observation's memory, whichever is longer.
    """

    units: Units
    has_duration: bool

    def is_whole(self, plant: DelayEnv) -> bool:
        """Tell whether the user has chosen the episodes' duration."""
        return self.has_duration or "episode_duration" in plant.changed_keywords

    def objective(self, plant: DelayEnv, limit: int | None) -> Objective:
        task, steps = plant.task, min(plant.episode_steps, limit or ENDLESS)
        if not self.is_whole(plant):
            memories = math.ceil(_EPISODE_MEMORIES * (task.n_samples - 1 + task.inputs_in_flight + task.action_memory))
            steps = min(max(plant.training_steps, memories), steps)
        scaling = Scaling(observation_units(task, self.units), task.max_input)
        return Objective(steps, task.max_input, scaling, self.units.cost)


def make_rescaled_env(
    plant: type[DelayEnv], /, *, units: Units | Mapping[str, Any] | None = None, **keywords: Any
) -> DelayEnv:
    """Make a plant in `RescaledForm`. `units`, or a dict of some of its fields, replaces the standard ones."""
    env = plant(**keywords)
    chosen = checked_units(units, lambda: standard_units(env.physical), env.task.n_states)
    return env.in_form(RescaledForm(units=chosen, has_duration="episode_duration" in keywords))
