import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from support import CUTTING, TRAFFIC, TRAFFIC_NONLINEAR

from agents import InitialGainAgent, excess_cost, load_agent
from agents.baselines.deep_rl import SB3Agent
from agents.baselines.vec_env import SB3VecEnv
from tddp_gym import TddpError


def test_the_adapter_equals_sb3s_own_vec_env():
    ours = SB3VecEnv(gym.make_vec(TRAFFIC_NONLINEAR, 3, autoreset_mode="SameStep", episode_duration=0.5))
    theirs = make_vec_env(TRAFFIC_NONLINEAR, 3, seed=4, env_kwargs={"episode_duration": 0.5})
    ours.seed(4)
    np.testing.assert_allclose(ours.reset(), theirs.reset())
    for actions in np.random.default_rng(0).uniform(-1, 1, (25, 3, 1)):
        (*own, own_infos), (*expected, infos) = ours.step(actions), theirs.step(actions)
        for pair in zip(own, expected, strict=True):
            np.testing.assert_allclose(*pair, rtol=1e-6)
        for own_info, info in zip(own_infos, infos, strict=True):
            assert own_info.get("TimeLimit.truncated", False) == info["TimeLimit.truncated"]
            assert own_info["collision"] == info["collision"]
            np.testing.assert_allclose(own_info.get("terminal_observation", 0), info.get("terminal_observation", 0))
    assert ours.episodes_started == 9


@pytest.mark.parametrize("algorithm", ["ppo", "sac", "td3", "ars", "a2c", "ddpg"])
def test_a_saved_baseline_carries_its_normalisation(algorithm, tmp_path):
    agent, observations = SB3Agent(algorithm, CUTTING, seed=0).learn(200), gym.make_vec(CUTTING, 5).reset(seed=0)[0]
    loaded = load_agent(agent.save(tmp_path / "agent"), CUTTING)
    assert np.array_equal(loaded.predict(observations)[0], agent.predict(observations)[0])
    assert np.array_equal(loaded.normalizer.obs_rms.var, agent.normalizer.obs_rms.var)
    assert agent.normalizer.obs_rms.var.max() > 100
    with pytest.raises(TddpError, match="n_states"):
        load_agent(tmp_path / "agent", TRAFFIC)


def test_the_shipped_sac_beats_the_initial_gain():
    agent = SB3Agent("sac", CUTTING, seed=0).learn(5_000)
    assert excess_cost(agent, CUTTING) < excess_cost(InitialGainAgent(CUTTING), CUTTING)


def test_ars_counts_the_steps_that_the_env_took_and_is_linear():
    settings = {"n_delta": 2, "n_eval_episodes": 3, "n_envs": 16, "env_kwargs": {"episode_duration": 0.5}}
    agent = SB3Agent("ars", CUTTING, seed=0, settings=settings).learn(1)
    assert agent.num_timesteps == 4 * 3 * 10
    first, second = np.random.default_rng(0).normal(0, 0.01, (2, 54))
    actions = agent.predict(np.array([first, second, first - 2 * second]))[0][:, 0]
    assert 0 != actions[2] == pytest.approx(actions[0] - 2 * actions[1], rel=1e-4)
