"""Stable-Baselines3 as a newcomer uses it: the env's discount, every other default and no wrapper."""

from collections.abc import Iterator

import numpy as np

from agents import excess_cost
from agents.env_spec import EnvSpec
from tddp_gym.envs import plant_ids
from tddp_gym.errors import MissingExtraError

from ..output.numbers import percent

STEPS = 100_000


def default_ppo_excess(env: EnvSpec, seed: int) -> float:
    try:
        import torch
        from stable_baselines3 import PPO
    except ImportError:
        raise MissingExtraError.naming("baselines", "Stable-Baselines3") from None
    torch.set_num_threads(1)
    made = env.make()
    model = PPO("MlpPolicy", made, gamma=made.get_wrapper_attr("discount"), seed=seed, device="cpu")
    return excess_cost(model.learn(STEPS), env)


def idle_excess(env: EnvSpec) -> float:
    inputs = env.make().get_wrapper_attr("task").n_inputs
    return excess_cost(lambda observations: np.zeros((len(observations), inputs)), env)


def plain_sb3(seeds: int) -> Iterator[dict[str, str]]:
    """Excess cost of PPO with its defaults after 100,000 steps, on each plant's training id."""
    for env in (EnvSpec(name).rescaled(1) for name in plant_ids()):
        excesses = [default_ppo_excess(env, seed) for seed in range(seeds)]
        yield {
            "Env": env.name,
            "Doing nothing": percent(idle_excess(env)),
            "Median": percent(float(np.median(excesses))),
            "Each seed": ", ".join(map(percent, excesses)),
        }
