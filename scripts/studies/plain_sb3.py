"""Stable-Baselines3 as a newcomer uses it: the env's discount, every other default and no wrapper."""

from collections.abc import Iterator

from agents import excess_cost
from agents.env_spec import EnvSpec
from tddp_gym.envs import plant_ids
from tddp_gym.errors import MissingExtraError

from ..harness.registry import NOTHING, build_agent
from ..output.numbers import percent
from .plants import GENERAL_DELAYS, UNSTABLE_SCALAR, random_plant

STEPS = 100_000
_OWN_PLANTS = {
    "own: unstable, max_input 1e6": UNSTABLE_SCALAR.updated(max_input=1e6),
    "own: oscillator, max_input 5": GENERAL_DELAYS["state delay 0.77 s, input delay 0.33 s"].updated(max_input=5),
    "own: random, max_input 1e4": random_plant(1_000),
}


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
    return excess_cost(build_agent(NOTHING, env, 0, None, {})[0], env)


def plain_sb3(seeds: int) -> Iterator[dict[str, str]]:
    """Excess cost of PPO with its defaults after 100,000 steps, on each plant's training id."""
    for name, plant in {**{name: EnvSpec(name) for name in plant_ids()}, **_OWN_PLANTS}.items():
        env = plant.rescaled(1)
        yield {
            "Plant": name.removeprefix("tddp/").removesuffix("-v0"),
            "Doing nothing": percent(idle_excess(env)),
            "PPO, each seed": ", ".join(percent(default_ppo_excess(env, seed)) for seed in range(seeds)),
        }
