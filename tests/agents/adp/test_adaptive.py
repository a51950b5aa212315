"""ADP under a lag that each episode draws and does not show."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from support import FALLING, LINEAR

from agents import ADPAgent, excess_cost, load_agent
from agents.evaluation import evaluate, optimal_score
from agents.scoring.optimum import _told_policies
from tddp_gym import Lag
from tddp_scripts.studies.hidden_lags import unstable_plant

HIDDEN = FALLING | {"action_lag": Lag.per_episode([0, 0, 0.2, 0.2, 0.2, 0.2, 0.2]), "stamps": False}


@pytest.fixture(scope="module")
def agent():
    return ADPAgent(gym.make_vec(LINEAR, 4, **HIDDEN), seed=0).learn(8_000)


def costs_from_one_start(act, keywords, count=60):
    envs, costs = gym.make_vec(LINEAR, count, **keywords), 0.0
    seen = envs.reset(seed=0, options={"history": [1, 0]})[0]
    for _ in range(200):
        seen, rewards, _, _, info = envs.step(act(seen))
        costs -= rewards
    return costs, info["applied_age"]


def test_the_lower_bound_has_the_values_of_another_solver():
    shown = HIDDEN | {"stamps": True}
    control_laws = _told_policies(gym.make(LINEAR, **shown).unwrapped, 60, 0)
    costs, lags = costs_from_one_start(
        lambda seen: [control_law(row[None])[0] / 1e4 for control_law, row in zip(control_laws, seen, strict=True)],
        shown,
    )
    assert costs == pytest.approx(np.array([6.876, 8.723, 11.208, 14.552, 19.058])[lags - 2], rel=2e-4)


def test_it_comes_near_the_bound_and_knows_how_near(agent):
    env = gym.make(LINEAR, **HIDDEN)
    assert optimal_score(env).label == "Lower bound"
    assert 0 < (excess := excess_cost(agent, env)) < 0.2
    assert agent.report.good
    assert agent.report.estimated_excess == pytest.approx(excess, rel=0.5)


def test_its_memory_passes_through_sb3s_state_and_a_saved_file(agent, tmp_path):
    env, loaded = Monitor(gym.make(LINEAR, **HIDDEN)), load_agent(agent.save(tmp_path / "agent"))
    assert np.array_equal(evaluate(loaded, env, 5).costs, evaluate(agent, env, 5).costs)
    env.reset(seed=0)
    assert -evaluate_policy(loaded, env, 10)[0] < 3 * optimal_score(env).costs.mean()


@pytest.mark.parametrize(
    "changes",
    [
        {"action_lag": 0, "sensor_lag": Lag.per_episode([0.3, 0, 0.3, 0, 0.4])},
        {"action_lag": Lag.per_episode([0.5, 0, 0.5]), "sensor_lag": Lag.per_episode([0, 0.5, 0, 0.5])},
        {"stamps": True},
        {"action_lag": 3},
    ],
)
def test_the_lag_may_lie_on_either_link_be_stamped_or_be_fixed(changes):
    envs = gym.make_vec(LINEAR, 4, **HIDDEN | changes)
    assert -1e-3 < excess_cost(ADPAgent(envs, seed=0, tolerance=0.3).learn(6_000), envs, 40) < 0.3


def test_a_plant_with_its_own_input_delay_in_training_units():
    env = gym.make("tddp-rl/StickBalancing-v0", action_lag=Lag.per_episode([0.5, 0, 0.5]), stamps=False)
    assert -1e-3 < excess_cost(ADPAgent(env, seed=0).learn(6_000), env, 40) < 0.3


@pytest.mark.parametrize("seed", [0, 5])
def test_random_plants_with_noise(seed):
    env = unstable_plant(seed)
    assert 0 < excess_cost(ADPAgent(env.make_vec(8), seed=0).learn(20_000), env) < 0.3
