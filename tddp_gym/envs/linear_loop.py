"""An env's linearisation under its optimal controller, in physical units."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from ..core.episodes import Episodes
from ..core.plant import Plant
from ..core.rules import Objective
from ..histories import sampled_values
from ..theory.jump import ModePolicy, optimal_gains
from ..theory.lqg import Sensing, estimating_plant, output_taps
from ..theory.sampled import optimal_taps, sampled_plant
from ..validation import Array
from .base import DelayEnv
from .keywords import Keyed

ControlLaw: TypeAlias = Callable[[Array], Array]
"""From observations (batch, size) to inputs (batch, m)."""

# Enough for a mean cost within some percent. Two controllers see the same episodes, so their ratio is much closer.
_EPISODES = 64


def whole_window(plant: DelayEnv) -> DelayEnv:
    """The plant with at least its default window, which holds all that its optimal controller needs."""
    if plant.window is None:
        return plant
    default = plant.variant(window=None)
    return default if default.task.window > plant.task.window else plant


def start_covariance(plant: DelayEnv) -> Array:
    """Return the second moments of the state at the start of an episode."""
    starts = sampled_values(plant.start_history(), 0.0)[-1]
    return starts @ starts.T / starts.shape[1]


def _sensing(plant: DelayEnv, C: Array) -> Sensing:
    # To a fixed linear controller, one kick an episode costs what its share at every step does.
    kicks = start_covariance(plant) / plant.episode_steps
    return Sensing(C, plant.disturbance, kicks, plant.sensor_noise)


def discounted_taps(plant: DelayEnv, discount: float = 1.0) -> Array:
    """T of the best u = −T @ observation, saturation and lags aside, where step k counts `discount`ᵏ times."""
    if plant.output_matrix is None:
        return optimal_taps(plant.nominal_system, plant.task, discount=discount)
    return output_taps(plant.nominal_system, plant.task, _sensing(plant, plant.output_matrix), discount)


def linear_policy(plant: DelayEnv, discount: float = 1.0) -> ControlLaw:
    """The same controller, but the best under the plant's lags."""
    if plant.task.action_memory:
        return _lagged_policy(Keyed.of(plant), discount)
    taps = discounted_taps(plant, discount)
    return lambda observations: -observations[:, : taps.shape[1]] @ taps.T


@lru_cache(maxsize=16)
def _lagged_policy(keyed: Keyed[DelayEnv], discount: float) -> ModePolicy:
    plant, task = keyed.plant, keyed.plant.task
    if plant.output_matrix is None:
        sampled = sampled_plant(plant.nominal_system, task, discount)
    else:
        sampled = estimating_plant(plant.nominal_system, task, _sensing(plant, plant.output_matrix))
    gains = optimal_gains(sampled.transition[None], sampled.weight[None], plant.lags, task.action_memory, discount)
    return ModePolicy(task, sampled.reading, gains)


@dataclass(frozen=True, eq=False)
class Motion:
    """Over the steps, the largest root mean square of each observed signal and of any input.

    `costs` has the mean of each step, and ends with infinity if an episode diverged.
    """

    signals: Array
    push: float
    costs: Array


def fixed_episodes(plant: Plant, objective: Objective, count: int = _EPISODES) -> Episodes:
    """Start episodes of the nominal plant, with the same starts and noise at every call."""
    episodes = Episodes(replace(plant, vary=None), objective, (count,))
    episodes.start(np.arange(count), [np.random.default_rng(0)] * count)
    return episodes


def linear_motion(plant: DelayEnv, control_law: ControlLaw, limit: float = np.inf) -> Motion:
    """Run whole episodes of the linearisation under the controller, clipped at ±`limit`."""
    task, episodes = plant.task, fixed_episodes(plant.plant(linearised=True), plant.objective)
    observations = episodes.observations()
    signals = np.mean(task.split(observations)[0] ** 2, axis=(0, 1))
    push, costs = 0.0, []
    for _ in range(plant.episode_steps):
        inputs = np.clip(control_law(observations), -limit, limit)
        observations, rewards, _, _ = episodes.step(inputs)
        costs.append(-rewards.mean())
        if episodes.diverged.any():
            costs.append(np.inf)
            break
        newest = task.split(observations)[0][:, -1].T
        signals = np.maximum(signals, np.vecdot(newest, newest) / _EPISODES)
        push = max(push, np.vecdot(inputs.T, inputs.T).max() / _EPISODES)
    return Motion(np.sqrt(signals), math.sqrt(push), np.array(costs))
