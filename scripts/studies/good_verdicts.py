"""Whether `good` means that the controller works on the env, over random plants, keywords and seeds."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents import ADPAgent, IdentifiedLQRAgent
from agents.env_spec import EnvSpec
from agents.evaluation import evaluate, optimal_score
from agents.scoring.testbed import Testbed
from tddp_gym import TddpWarning
from tddp_gym.errors import LearningError

from .plants import random_plant

# The verdict was developed on lower seeds.
_FIRST_SEED, _CASES_A_SEED = 300_000, 20
_NAMED = (
    *("MetalCutting", "MixedTraffic", "WindTunnel", "LoadFrequency", "StickBalancing", "Turning", "Milling"),
    *("Heater", "Congestion", "MetalCuttingNonlinear", "MixedTrafficNonlinear"),
)
CHANGES = ("none", "a tighter limit", "noise", "lags", "variation")


@dataclass(frozen=True)
class Outcome:
    change: str
    status: str
    runaways: int = 0
    tolerances: float = np.nan
    """The true excess, in multiples of the stated tolerance."""


def _keywords(change: str, env: EnvSpec, random: np.random.Generator) -> dict[str, Any]:
    plant = Testbed(env).single()
    first = plant.reset(seed=0)[0]
    sizes = np.abs(plant.task.split(first)[0]).max(0)
    if change == "a tighter limit":
        # The random plants' own limit is far beyond what they need.
        usual = 10.0 if "LinearDelay" in env.name else plant.task.max_input
        return {"max_input": usual * 10 ** random.uniform(-1.2, 0)}
    if change == "noise" and not plant.task.outputs_only:
        name, share = random.choice(["observation_noise", "process_noise"]), 10 ** random.uniform(-3.5, -1.5)
        return {str(name): share * sizes / (np.sqrt(20 * plant.task.dt) if name == "process_noise" else 1)}
    if change == "lags" and not plant.task.outputs_only:
        return {str(random.choice(["action_lag", "sensor_lag"])): random.dirichlet([2, 2, 2, 0.5])[:3]}
    return {"variation": 10 ** random.uniform(-2.5, -0.8)} if change == "variation" else {}


def outcome(seed: int) -> Outcome:
    """Learn on one random case with the default budget, and score the result over 100 episodes."""
    random, change = np.random.default_rng([seed, 1]), CHANGES[seed % len(CHANGES)]
    if random.random() < 0.5:
        env = random_plant(seed).updated(episode_duration=15.0)
    else:
        env = EnvSpec(f"tddp/{random.choice(_NAMED)}-v0")
    env = env.updated(**(keywords := _keywords(change, env, random)))
    made, change = env.make(), change if keywords else CHANGES[0]
    task = made.get_wrapper_attr("task")
    agent = (ADPAgent if task.has_modes or random.random() < 0.7 else IdentifiedLQRAgent)(made, seed=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TddpWarning)
        try:
            agent.learn(20_000 if task.action_memory else 4_000 if task.n_phases else 2_000)
        except LearningError:
            return Outcome(change, "failed")
        if not agent.report.good:
            return Outcome(change, "doubtful")
        score = evaluate(agent, env)
        return Outcome(change, "good", score.runaways, score.excess_over(optimal_score(env)) / agent.tolerance)


def good_verdicts(seeds: int) -> Iterator[dict[str, str]]:
    """What becomes of the controllers that are called good, on random and built-in plants with random keywords."""
    outcomes = [outcome(_FIRST_SEED + case) for case in range(_CASES_A_SEED * seeds)]
    for change in (*CHANGES, "all"):
        cases = [found for found in outcomes if change in (found.change, "all")]
        good = [found for found in cases if found.status == "good"]
        yield {
            "Change": change,
            "Cases": str(len(cases)),
            "Refused": str(sum(found.status == "failed" for found in cases)),
            "Good": str(len(good)),
            "Good that ran away": str(sum(found.runaways > 0 for found in good)),
            "Good beyond twice the tolerance": str(sum(not found.tolerances <= 2 for found in good)),
        }
