"""Stable-Baselines3 as a newcomer uses it: every default and no wrapper, on the `tddp-rl` ids."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from agents import InitialGainAgent, excess_cost
from tddp_gym.errors import MissingExtraError

from ..output.numbers import percent

ENVS = ("tddp-rl/MetalCutting-v0", "tddp-rl/MixedTraffic-v0")
STEPS = {"PPO": 100_000, "SAC": 30_000, "TD3": 10_000}


def default_model(algorithm: str, env: str, seed: int) -> Any:
    try:
        import stable_baselines3
        import torch
    except ImportError:
        raise MissingExtraError.naming("baselines", "Stable-Baselines3") from None
    torch.set_num_threads(1)
    return getattr(stable_baselines3, algorithm)("MlpPolicy", gym.make(env), seed=seed, device="cpu")


def plain_sb3(seeds: int) -> Iterator[dict[str, str]]:
    """Excess cost of SB3's algorithms with every default, on whole episodes."""
    for env in ENVS:
        initial = excess_cost(InitialGainAgent(env), env)
        for algorithm, steps in STEPS.items():
            excesses = [excess_cost(default_model(algorithm, env, seed).learn(steps), env) for seed in range(seeds)]
            yield {
                "Env": env,
                "Algorithm": algorithm,
                "Steps": f"{steps:,}",
                "Median": percent(float(np.median(excesses))),
                "Each seed": ", ".join(map(percent, excesses)),
                "Initial gain": percent(initial),
            }
