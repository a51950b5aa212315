from types import SimpleNamespace

import numpy as np
import pytest

from agents.baselines.deep_rl import SB3Agent
from agents.baselines.settings import shipped_settings
from agents.env_spec import EnvSpec
from tddp_scripts.harness.tuning import search


def by_learning_rate(configs):
    """Stands in for training: the rate 0.003 is best."""
    rates = [float(str(config.options.get("learning_rate", 3e-4)).removeprefix("lin_")) for config in configs]
    return [
        SimpleNamespace(config=config, reference_costs=None, costs=[abs(np.log(rate / 0.003))])
        for config, rate in zip(configs, rates, strict=True)
    ]


@pytest.mark.parametrize(
    ("algorithm", "env"),
    [
        ("ppo", EnvSpec("tddp/Heater-v0")),
        ("td3", EnvSpec("tddp/Turning-v0")),
        ("ars", EnvSpec("tddp-rl/Distillation-v1")),
        ("dcac", EnvSpec("tddp-rl/StickBalancing-v1", {"action_lag": 5})),
    ],
)
def test_a_search_follows_the_plants_own_scales(algorithm, env):
    trials, twin = search(algorithm, env, 1, 6, 1, by_learning_rate), env.rescaled(1).make().unwrapped
    shipped = shipped_settings(algorithm, env)
    drawn = [trial.settings for trial in trials if not trial.settings.items() <= shipped.items()]
    assert len(drawn) == 5
    for settings in drawn:
        steps = env.updated(**settings["env_kwargs"]).make().unwrapped.episode_steps - twin.task.inputs_in_flight
        assert 0.5 <= steps / twin.episode_steps < 1.6
        assert algorithm == "ars" or 0.45 < (1 - settings["gamma"]) / (1 - twin.discount) < 2.1
    SB3Agent(algorithm, env, settings=drawn[0])


def test_a_search_repeats_itself_and_closes_in():
    rounds = []

    def run(configs):
        rounds.append([result.costs[0] for result in by_learning_rate(configs)])
        return by_learning_rate(configs)

    first, second = (search("sac", EnvSpec("Pendulum-v1"), 1, 24, 2, run) for _ in range(2))
    assert first == second
    assert np.median(rounds[4:6]) < np.median(rounds[:2])
    assert not any("env_kwargs" in trial.settings for trial in first)
