"""`good` means that the controller works on the env."""

import gymnasium as gym
import numpy as np
import pytest
from support import FALLING, LINEAR, TRAFFIC_NONLINEAR

from agents import ADPAgent, IdentifiedLQRAgent, PlanningAgent
from agents.evaluation import evaluate
from tddp_gym import TddpWarning
from tddp_gym.errors import LearningError
from tddp_scripts.studies import good_verdicts


@pytest.mark.parametrize(
    ("kind", "name", "keywords", "steps"),
    [
        (ADPAgent, "tddp/Milling-v0", {"max_input": 3}, 4_000),
        (IdentifiedLQRAgent, "tddp/StickBalancing-v0", {"input_delay": 0.6}, 4_000),
        (ADPAgent, LINEAR, FALLING | {"max_input": 0.6, "action_lag": 3}, 2_000),
    ],
)
def test_a_controller_that_its_limit_lets_run_away_is_not_good(kind, name, keywords, steps):
    env = gym.make(name, **keywords)
    with pytest.warns(TddpWarning, match="larger max_input"):
        agent = kind(env, seed=0).learn(steps)
    assert (agent.report.status, evaluate(agent, env).runaways > 0) == ("doubtful", True)


def test_a_nonlinear_plant_behind_lags_is_not_good():
    with pytest.warns(TddpWarning, match="not one linear plant"):
        agent = ADPAgent(gym.make(TRAFFIC_NONLINEAR, sensor_lag=[0.3, 0.4, 0.2], dt=0.1), seed=0).learn(4_000)
    assert not agent.report.good


def test_the_planner_refuses_a_nonlinear_plant_that_it_sees_only_in_part():
    with pytest.raises(LearningError, match="only outputs are measured"):
        PlanningAgent(gym.make("tddp/PendulumSwingUp-v0", outputs=["angle"]), seed=0).learn(5_000)


def test_good_controllers_on_random_cases_hold_their_plants_and_their_tolerance():
    good = [found for found in map(good_verdicts.outcome, (0, 1, 2, 4)) if found.status == "good"]
    assert len(good) >= 2
    assert [found.runaways for found in good] == [0] * len(good)
    assert np.max([found.tolerances for found in good]) < 2
