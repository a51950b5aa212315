"""ADP that is told no more than deep RL."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from support import CUTTING, LINEAR, cutting_log, relative

from agents import ADPAgent, excess_cost, load_agent
from tddp_gym import DelaySystem, TddpError, TddpWarning
from tddp_gym.errors import LearningError

TOLD_NOTHING = {"weights": "estimate", "delay": "estimate", "initial_gain": None, "seed": 0}


@pytest.mark.parametrize("seed", range(4))
def test_it_finds_the_weights_and_delays_that_the_task_lies_about(seed, tmp_path):
    random = np.random.default_rng(seed)
    (A, *Ad, B, root, other), m = random.normal(0, 0.6, (6, 2, 2)), 1 + seed % 2
    delays, late = np.sort(random.uniform([0.2, 0.7], [0.5, 1.0])), random.uniform(0.1, 0.4) * (seed // 2)
    Q, R = root @ root.T + 0.1 * np.eye(2), (other @ other.T + 0.1 * np.eye(2))[:m, :m]
    system = DelaySystem(A, Ad, B[:, :m], delays, late)
    env = gym.make(LINEAR, system=system, Q=Q, R=R, window=1.2, input_window=0.5, max_input=50)
    lying = replace(env.unwrapped.task, Q=[1e3, 0], R=1e-3, delay=0.1, input_delay=0.05)
    agent = load_agent(ADPAgent(env, task=lying, **TOLD_NOTHING).learn(4_000).save(tmp_path / "agent"))
    assert max(relative(agent.task.Q, Q), relative(agent.task.R, R)) < 0.01
    assert np.abs(np.subtract.outer(delays, np.ravel(agent.delay))).min(1).max() < 0.03
    assert agent.input_delay == pytest.approx(late, abs=0.01)
    assert excess_cost(agent, env, 30) < 0.005


@pytest.mark.parametrize(
    "shape", [lambda r: -np.sqrt(-r), lambda r: max(r, -100), lambda r: r + 500, lambda r: 0.0, lambda r: -r]
)
def test_a_reward_that_is_not_quadratic_is_named(shape):
    env = gym.wrappers.TransformReward(gym.make(CUTTING), shape)
    with pytest.raises((LearningError, TddpWarning), match="not quadratic"):
        ADPAgent(env, weights="estimate", seed=0).learn(1_000)


def test_a_scaled_reward_gives_the_same_controller():
    env = gym.wrappers.TransformReward(gym.make(CUTTING), lambda reward: 1e-4 * reward)
    agent = ADPAgent(env, weights="estimate", seed=0).learn(2_000)
    assert relative(agent.task.Q, 1e-4 * env.unwrapped.task.Q) < 0.01
    assert excess_cost(agent, CUTTING, 20) < 1e-4


def test_a_log_has_no_rewards():
    log = cutting_log()
    with pytest.raises(TddpError, match="no rewards"):
        ADPAgent.from_data(log[:, 1:3], log[:, 3:], dt=0.05, delay=1.3, Q=1, R=1, weights="estimate")
