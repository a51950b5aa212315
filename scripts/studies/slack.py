"""By how much simple changes undercut each plant's reference."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from agents import OptimalAgent
from agents.env_spec import EnvSpec
from agents.evaluation import EVALUATION_SEED, evaluate, optimal_score
from tddp_gym.envs import plant_ids

from ..harness.comparison import reference_label

_LAST_STEPS = (1, 2, 5, 10, 20, 50)
_STRENGTHS = (0.7, 0.85, 1.2, 1.5)


def _saving(env: EnvSpec, seed: int, *, strength: float = 1.0, idle_steps: int = 0) -> float:
    """The share of the reference's cost that it saves at another strength, or by resting for the last steps."""
    plant = env.make()
    agent, clock, end = OptimalAgent(plant), count(), plant.get_wrapper_attr("episode_steps") - idle_steps

    def act(observations: np.ndarray) -> np.ndarray:
        return (strength if next(clock) < end else 0.0) * agent.predict(observations)[0]

    return -evaluate(act, env, seed=seed).excess_over(optimal_score(env, seed=seed))


def slack(seeds: int) -> Iterator[dict[str, str]]:
    """The most that is saved by stopping the reference early, or by scaling a linear one, as a mean over seeds."""
    firsts = range(EVALUATION_SEED, EVALUATION_SEED + 100 * seeds, 100)

    def best(env: EnvSpec, name: str, values: tuple[float, ...]) -> str:
        savings = [np.mean([_saving(env, seed, **{name: value}) for seed in firsts]) for value in values]  # type: ignore[arg-type]
        return f"{max(0.0, *savings):.2%}"

    for env in map(EnvSpec, plant_ids()):
        label = reference_label(env)
        yield {
            "Env": env.name,
            "Reference": str(label),
            "Stopping early": best(env, "idle_steps", _LAST_STEPS),
            "Scaling": "–" if label == "Best known" else best(env, "strength", _STRENGTHS),
        }
