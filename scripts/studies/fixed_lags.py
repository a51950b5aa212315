"""What it costs to design for one fixed lag, on the plants whose lags are random."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from agents import excess_cost
from agents.env_spec import EnvSpec
from tddp_gym.envs.linear_loop import linear_policy
from tddp_gym.theory.jump import ModePolicy

from ..output.numbers import percent

LAGGED_ENVS = ("tddp/NetworkedStick-v0", "tddp/RadioTraffic-v0")


def fixed_lag_excess(env: EnvSpec, action_lag: int, sensor_lag: int, episodes: int = 100) -> float:
    """Of the optimum for those fixed lags, which takes every message to be that old."""
    plant: Any = env.make().unwrapped
    control_law = linear_policy(plant.with_keywords(action_lag=action_lag, sensor_lag=sensor_lag))
    assert isinstance(control_law, ModePolicy)
    blind = replace(control_law, gains=control_law.gains[-1:, :, -1:])
    return excess_cost(lambda seen: np.clip(blind(seen) / plant.task.max_input, -1, 1), env, episodes)


def best_fixed_lag(env: EnvSpec, episodes: int = 100) -> tuple[int, float]:
    """The round trip in steps, and its excess. Only the sum of two fixed lags matters to the gain."""
    memory = env.make().get_wrapper_attr("task").action_memory
    excesses = [fixed_lag_excess(env, lag, 0, episodes) for lag in range(memory + 1)]
    return int(np.argmin(excesses)), min(excesses)


def fixed_lags(seeds: int) -> Iterator[dict[str, str]]:
    """The excess cost of the best design for any fixed lag."""
    for env in map(EnvSpec, LAGGED_ENVS):
        lags, (lag, excess) = env.make().get_wrapper_attr("lags"), best_fixed_lag(env)
        yield {
            "Env": env.name,
            "Mean round trip, in steps": f"{lags.action.mean_age + lags.sensor.mean_age:.1f}",
            "Best fixed lag": str(lag),
            "Its excess": percent(excess),
        }
