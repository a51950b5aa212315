"""The one rule that gives any plant the units, reward, episode length and discount of its `tddp-rl/…-v1` id."""

import math
import warnings
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..core.rules import Objective
from ..errors import StabilityError, TddpWarning
from ..lags import Lag
from ..system import Task, Units
from ..units import Scaling, observation_units
from .base import DelayEnv
from .keywords import Keyed
from .linear_loop import ControlLaw, Motion, fixed_episodes, linear_motion, linear_policy, whole_window
from .rescaled import two_digits

# A state's unit, in its largest root mean square under the optimum. An episode ends at so many units.
_STATE_SPAN = 4.0
OBSERVATION_BOUND = 5.0
# The reward is quadratic up to this many times the optimum's largest mean cost of a step.
_QUADRATIC_SPAN = 12.0
# A learner's jitter grows with the range of its actions. So the range is twice the smallest of these multiples of the
# optimum's largest root mean square input at which clipping costs at most `_CLIPPING_LOSS`. With a smaller range
# than the last gives, the starts drown what the actions do.
_CLIPS = (2.0, 1.4, 1.0, 0.7, 0.5)
_CLIPPING_LOSS = 0.05
# What an episode of random actions costs. Default PPO cannot fit values that are ten times as large.
_UNTRAINED_COST = 20.0
# A learner needs many starts, and a plant at rest shows it nothing. But an episode must show what a short-sighted
# policy loses. So it lasts so many times 1 / (1 − discount), and as many times the span in which the optimum spends
# half its cost. On a plant that noise keeps moving, it is whole.
_HORIZONS = 3

_DISCOUNTS = (0.95, 0.97, 0.98, 0.99, 0.995, 0.998, 0.999, 0.9995, 0.9998, 0.9999)
_DISCOUNT_LOSS = 0.03


@dataclass(frozen=True)
class Scales:
    units: Units
    quadratic_up_to: float
    episode_steps: int


def training_objective(task: Task, units: Units, quadratic_up_to: float, steps: int) -> Objective:
    scaling = Scaling(observation_units(task, units), min(units.input, task.max_input), OBSERVATION_BOUND)
    return Objective(steps, scaling.input_limit, scaling, units.cost, quadratic_up_to)


def _with_known_optimum(plant: DelayEnv) -> DelayEnv:
    """Show the stamps, and replace lags that depend on each other by the fixed lag of their mean age."""
    lags = {"action_lag": plant.lags.action, "sensor_lag": plant.lags.sensor}
    fixed = {name: Lag.fixed(math.ceil(lag.mean_age)) for name, lag in lags.items() if not lag.is_independent}
    return plant.variant(stamps=True, **fixed)


def _control_law(plant: DelayEnv, discount: float = 1.0) -> ControlLaw:
    with warnings.catch_warnings():
        # A window that is short for the filter matters to a score, which warns of it, and not to scales.
        warnings.simplefilter("ignore", TddpWarning)
        return linear_policy(plant, discount)


def _input_unit(plant: DelayEnv, control_law: ControlLaw, best: Motion) -> float:
    enough = _CLIPS[0]
    for clip in _CLIPS[1:]:
        if linear_motion(plant, control_law, clip * best.push).costs.sum() > (1 + _CLIPPING_LOSS) * best.costs.sum():
            break
        enough = clip
    return min(two_digits(2 * enough * best.push) or np.inf, plant.task.max_input)


def _untrained_cost(plant: DelayEnv, units: Units, quadratic_up_to: float, steps: int) -> float:
    """Return the mean softened cost of an episode under standard normal actions, on the plant itself."""
    episodes = fixed_episodes(plant.plant(), training_objective(plant.task, units, quadratic_up_to, steps))
    random, shape = np.random.default_rng(1), (plant.task.n_inputs, len(episodes.simulation.plants))
    totals, running = np.zeros(shape[1]), np.ones(shape[1], dtype=bool)
    for _ in range(steps):
        _, rewards, terminated, _ = episodes.step(units.input * np.clip(random.standard_normal(shape), -1, 1).T)
        totals[running] -= rewards[running]
        running &= ~terminated
        if not running.any():
            break
    return totals.mean()


def _episode_steps(plant: DelayEnv, best: Motion) -> int:
    half_spent = int(np.searchsorted(np.cumsum(best.costs), best.costs.sum() / 2))
    steps = max(round(_HORIZONS / (1 - sufficient_discount(plant))), round(two_digits(_HORIZONS * half_spent)))
    return min(steps, plant.episode_steps)


@lru_cache(maxsize=64)
def _scales(keyed: Keyed[DelayEnv], whole: bool) -> Scales:
    plant = keyed.plant
    control_law = _control_law(plant)
    best = linear_motion(plant, control_law)
    if not 0 < best.costs.sum() < np.inf:
        raise StabilityError("The plant's optimal loop rests or diverges, so it has no scales. Use the id with -v0.")
    # What never moves can have any unit.
    states = [two_digits(_STATE_SPAN * size) or 1.0 for size in best.signals]
    push, quadratic_up_to = _input_unit(plant, control_law, best), two_digits(_QUADRATIC_SPAN * best.costs.max())
    steps = plant.episode_steps if whole else _episode_steps(plant, best)
    with np.errstate(over="ignore", invalid="ignore"):
        untrained = _untrained_cost(plant, Units(states, push, 1.0), quadratic_up_to, steps)
    return Scales(Units(states, push, two_digits(untrained / _UNTRAINED_COST)), quadratic_up_to, steps)


def training_scales(plant: DelayEnv, whole_episodes: bool) -> Scales:
    """Return the scales at the default parameters and window, so that one policy can run on all variants."""
    usual = _with_known_optimum(plant).with_default(*plant.parameter_names, "variation", "window")
    return _scales(Keyed.of(usual), whole_episodes)


def sufficient_discount(plant: DelayEnv) -> float:
    """The smallest usual discount whose optimum loses little of the undiscounted cost, on the nominal plant."""
    return _discount(Keyed.of(whole_window(_with_known_optimum(plant))))


@lru_cache(maxsize=64)
def _discount(keyed: Keyed[DelayEnv]) -> float:
    plant = keyed.plant
    bound = (1 + _DISCOUNT_LOSS) * linear_motion(plant, _control_law(plant)).costs.sum()
    for discount in _DISCOUNTS:
        # Where the reference is not the linearisation's optimum, it may look as far ahead as the episode lasts.
        if plant.reference_label and discount < 1 - 1 / plant.episode_steps:
            continue
        if linear_motion(plant, _control_law(plant, discount)).costs.sum() < bound:
            return discount
    return _DISCOUNTS[-1]
