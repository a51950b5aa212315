"""What users of SB3 do with a model out of habit."""

import copy
import csv

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.ppo import MlpPolicy
from support import CUTTING, linear_env

import agents
from agents import ADPAgent, IdentifiedLQRAgent, load_agent
from agents.common.interface.logger import read_scalars
from tddp_gym import TddpError, TddpWarning

KINDS = [getattr(agents, name) for name in agents.__all__ if name.endswith("Agent")]


def plant(**keywords):
    return linear_env(-1, 0.5, 1, 0.2, **{"initial_gain": 0.1, **keywords})


@pytest.mark.parametrize("kind", KINDS)
def test_a_script_written_for_sb3(kind, tmp_path):
    model = kind("MlpPolicy", plant(), verbose=0, seed=1, device="cuda", tensorboard_log=tmp_path, stats_window_size=5)
    model.learn(total_timesteps=600, tb_log_name="first", log_interval=4, reset_num_timesteps=True)
    model.save(tmp_path / "model")
    loaded = kind.load(tmp_path / "model", device="cpu", custom_objects={"lr_schedule": 0}, print_system_info=False)
    assert loaded.env is loaded.get_env() is None
    loaded.set_env(plant())
    loaded.set_random_seed(2)
    loaded.learn(100, reset_num_timesteps=False)
    assert isinstance(loaded.env, VecEnv)
    assert loaded.env is loaded.get_env()
    action, _ = loaded.predict(loaded.env.reset(), deterministic=True)
    assert action[0] in loaded.action_space
    assert (loaded.n_envs, loaded.observation_space, loaded.seed) == (1, plant().observation_space, 2)
    seen = loaded.env.reset()
    assert np.array_equal(copy.deepcopy(loaded).predict(seen)[0], loaded.predict(seen)[0])


def test_every_spelling_of_the_constructor():
    env = gym.make(CUTTING)
    spellings = [
        ADPAgent(env),
        ADPAgent(env=env),
        ADPAgent("MlpPolicy", env=env),
        ADPAgent(policy="MlpPolicy", env=env),
        ADPAgent(MlpPolicy, env),
        ADPAgent("MlpPolicy", CUTTING),
    ]
    assert {agent.task for agent in spellings} == {env.unwrapped.task}


def test_a_users_subclass_keeps_its_own_arguments():
    class Mine(ADPAgent):
        def __init__(self, env, verbose, policy):
            super().__init__(env)
            self.given = verbose, policy

    assert Mine(CUTTING, "very", policy="mine").given == ("very", "mine")


def test_only_a_verbose_agent_prints(capsys):
    IdentifiedLQRAgent(plant(), seed=0).learn(200)
    assert capsys.readouterr().out == ""
    IdentifiedLQRAgent(plant(), seed=0, verbose=1).learn(200, log_interval=8)
    printed = capsys.readouterr().out
    assert printed.count("rollout/ep_rew_mean") == 2
    assert "good" in printed


def test_a_loaded_agent_logs_on(tmp_path):
    def steps(folder):
        return [step for step, _ in read_scalars(tmp_path / folder)["train/residual"]]

    first = IdentifiedLQRAgent(plant(), seed=0, tensorboard_log=tmp_path / "runs").learn(200, tb_log_name="mine")
    path = first.save(tmp_path / "agent")
    load_agent(path, plant()).learn(50)
    load_agent(path, plant()).learn(60, reset_num_timesteps=True)
    load_agent(path, plant(), tensorboard_log=tmp_path / "other").learn(70)
    load_agent(path, plant(), tensorboard_log=None).learn(80)
    assert (steps("runs/mine_1"), steps("runs/mine_2"), steps("other")) == ([200, 250], [60], [270])
    with pytest.raises(TddpError, match="Cannot log to"):
        load_agent(path, plant(), tensorboard_log=path).learn(10)


def test_a_change_of_plant_under_recorded_data_is_pointed_out():
    agent = IdentifiedLQRAgent(plant(), seed=0).learn(200)
    agent.env = plant(episode_duration=3)
    with pytest.warns(TddpWarning, match="another plant"):
        agent.set_env(linear_env(-2, 0.5, 1, 0.2))


def test_set_env_refuses_other_units():
    rescaled = CUTTING.replace("tddp/", "tddp-rl/")
    with pytest.raises(TddpError, match="other units"):
        ADPAgent(CUTTING).set_env(rescaled)
    agent = ADPAgent(rescaled)
    agent.set_env(gym.make(rescaled, Q=3, units=agent.task.units))


def test_set_logger(tmp_path):
    agent, logger = ADPAgent(plant(), seed=0), configure(str(tmp_path), ["csv", "log"])
    agent.set_logger(logger)
    agent.learn(400, log_interval=20).learn(200, log_interval=20)
    logger.close()
    with (tmp_path / "progress.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert agent.logger is logger
    assert [row["time/episodes"] for row in rows if row["time/episodes"]] == ["20", "40"]
    assert any(row["policy_iteration/cost"] for row in rows)
