"""Algorithm 1 behind the agent."""

import gymnasium as gym
import numpy as np
import pytest
from support import CUTTING, LINEAR, STICK, TRAFFIC, relative

from agents import ADPAgent, excess_cost, load_agent
from agents.common.interface.logger import read_scalars
from tddp_gym import DelaySystem, TddpError
from tddp_gym.errors import LearningError


@pytest.mark.parametrize("seed", range(3))
def test_both_methods_reach_the_same_gains_on_the_same_data(seed):
    random = np.random.default_rng(seed)
    A, Ad, B = random.normal(0, 0.4, (3, 2, 2))
    env = gym.make(LINEAR, system=DelaySystem(A - 1.5 * np.eye(2), Ad, B[:, : 1 + seed % 2], 0.5), dt=0.01)
    paper = ADPAgent(env, method="paper", seed=0).learn(2_000)
    rates, theta = ADPAgent.from_data(paper.data, task=paper.task, degree=3), np.linspace(-0.5, 0, 9)
    assert relative(paper.gain.matrix, rates.gain.matrix) < 0.01
    assert relative(paper.gain.K1(theta), rates.gain.K1(theta)) < 0.1
    assert relative(paper.value.P0, rates.value.P0) < 0.01
    assert paper.report.good
    assert excess_cost(paper, env, 20) < 5e-4
    again = ADPAgent.from_data(paper.data, task=paper.task, method="paper")
    assert again.gain.matrix == pytest.approx(paper.gain.matrix)


def test_it_collects_until_the_rank_condition_holds_and_logs_and_saves(tmp_path):
    agent = ADPAgent(TRAFFIC, method="paper", seed=0, tolerance=0.1, tensorboard_log=tmp_path)
    with pytest.warns(UserWarning, match="rank condition failed after 100 steps"):
        agent.learn(100)
    assert agent.num_timesteps > 5 * 230
    assert excess_cost(agent, TRAFFIC, 20) < 0.01
    costs = [cost for _, cost in read_scalars(tmp_path)["policy_iteration/cost"]]
    assert costs == pytest.approx([iterate.cost for iterate in agent.iterates])
    assert costs[-1] < costs[1] < costs[0]
    loaded = load_agent(agent.save(tmp_path / "agent"))
    assert (loaded.method, loaded.report, loaded.value.P0.tolist()) == ("paper", agent.report, agent.value.P0.tolist())


@pytest.mark.parametrize("gain", [None, [-5, -5]])
def test_it_needs_a_stabilising_gain(gain):
    with pytest.raises(LearningError, match="needs a stabilising gain"):
        ADPAgent(CUTTING, method="paper", initial_gain=gain, seed=0).learn(1_000)


@pytest.mark.parametrize(
    ("env_id", "method", "cause"),
    [(STICK, "paper", "no input delay"), ("tddp/Heater-v0", "paper", "outputs"), (CUTTING, "Paper", "method must be")],
)
def test_what_it_cannot_take_is_named(env_id, method, cause):
    with pytest.raises(TddpError, match=cause):
        ADPAgent(env_id, method=method)
