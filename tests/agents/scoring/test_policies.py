"""Every kind of agent is scored as it would act in a loop of its own."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from support import CUTTING

from agents import OptimalAgent, excess_cost
from agents.evaluation import evaluate
from tddp_gym import TddpError

SHORT = {"episode_duration": 1}
TRAINING = "tddp-rl/MetalCutting-v1"


def lively(model):
    """An untrained SB3 policy hardly acts, which would hide a wrong view."""
    model.policy.action_net.weight.data *= 100
    return model


def by_hand(model, env, view=lambda seen: seen):
    seen, state, cost = env.reset(seed=0)[0], None, 0.0
    for step in range(20):
        action, state = model.predict(view(seen), state, np.array([step == 0]), deterministic=True)
        seen = env.step(action)[0]
        cost += env.unwrapped.latest_cost
    return pytest.approx([cost], rel=1e-4)


def scored(agent, env=None):
    return evaluate(agent, gym.make(CUTTING, **SHORT) if env is None else env, 1, 0).costs


def test_a_policy_that_keeps_the_window_in_its_memory_is_optimal_without_one():
    whole = gym.make("tddp/Heater-v0", episode_duration=80, observation_noise=0).unwrapped
    agent, samples = OptimalAgent(whole), whole.task.n_samples

    class Remembering:
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            assert episode_start.all() if state is None else not episode_start.any()
            outputs, inputs = np.hsplit(np.zeros((3, 2 * samples - 1)) if state is None else state, [samples])
            window = np.hstack([outputs[:, 1:], observation[:, :1], inputs])
            action = agent.predict(window)[0]
            return action, np.hstack([window[:, :samples], inputs[:, 1:], 50 * action])

    assert excess_cost(Remembering(), whole.variant(window=0), 3) == pytest.approx(0, abs=1e-5)


def test_recurrent_ppo_keeps_its_memory():
    env = gym.make(TRAINING, **SHORT)
    model = lively(RecurrentPPO("MlpLstmPolicy", env, seed=0, policy_kwargs={"lstm_hidden_size": 8}))
    assert scored(model) == by_hand(model, env)
    assert scored(lambda seen: model.predict(seen, deterministic=True)[0], env) != by_hand(model, env)


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        (TRAINING, {}),
        (TRAINING, {"units": {"states": 70, "input": 40}}),
        ("tddp-rl/MetalCutting-v0", {"units": {"states": [30, 70]}}),
        (CUTTING, {}),
    ],
)
def test_a_loaded_model_brings_its_units_to_every_id(name, keywords, tmp_path):
    env = gym.make(name, **SHORT, **keywords)
    lively(PPO("MlpPolicy", env, seed=0)).save(tmp_path / "model")
    model = PPO.load(tmp_path / "model")
    for other in (CUTTING, "tddp-rl/MetalCutting-v0", TRAINING):
        assert scored(model, gym.make(other, **SHORT)) == by_hand(model, env)


def test_a_model_brings_its_vec_normalize_or_is_refused(tmp_path):
    envs = VecNormalize(make_vec_env(CUTTING, 2, env_kwargs=SHORT))
    model = lively(PPO("MlpPolicy", envs, seed=0, n_steps=32, n_epochs=1).learn(64))
    expected = by_hand(model, gym.make(CUTTING, **SHORT), envs.normalize_obs)
    assert scored(model) == expected
    assert scored(model, envs) == expected
    model.save(tmp_path / "model")
    assert scored(PPO.load(tmp_path / "model"), envs) == expected
    with pytest.raises(TddpError, match="VecNormalize"):
        scored(PPO.load(tmp_path / "model"))


@pytest.mark.parametrize("wrap", [gym.wrappers.TimeAwareObservation, lambda env: gym.wrappers.RescaleAction(env, 0, 4)])
def test_a_model_brings_wrappers_that_change_the_spaces_or_is_refused(wrap, tmp_path):
    env = wrap(gym.make(TRAINING, **SHORT))
    model = lively(PPO("MlpPolicy", env, seed=0))
    assert scored(model) == by_hand(model, env)
    model.save(tmp_path / "model")
    with pytest.raises(TddpError, match="other spaces"):
        scored(PPO.load(tmp_path / "model"))


def test_an_agent_keeps_its_units_under_the_wrappers_of_another_id():
    agent = OptimalAgent(CUTTING)
    envs = (gym.make(name, **SHORT) for name in (CUTTING, "tddp-rl/MetalCutting-v0"))
    physical, rescaled = (scored(agent, gym.wrappers.RepeatAction(env, 2)) for env in envs)
    assert rescaled == pytest.approx(physical)
    assert physical != pytest.approx(scored(agent))
    for other in (agent, PPO("MlpPolicy", gym.make(CUTTING))):
        with pytest.raises(TddpError, match="other units"):
            scored(other, gym.wrappers.NormalizeObservation(gym.make(TRAINING)))


@pytest.mark.parametrize("name", [CUTTING, TRAINING])
def test_functions_and_torch_modules_act_in_the_units_of_the_env(name):
    agent = OptimalAgent(name)
    gain = -agent.taps / agent.task.max_input
    module = torch.nn.Sequential(torch.nn.Dropout(0.5), torch.nn.Linear(gain.shape[1], 1, bias=False))
    module[1].weight.data = torch.tensor(gain, dtype=torch.float32)
    for policy in (module, lambda seen: seen @ gain[0], lambda seen: module[1](torch.tensor(seen).float())):
        assert excess_cost(policy, name, 3) == pytest.approx(excess_cost(agent, name, 3), abs=1e-5)
    assert module.training


def test_any_batched_predict_will_do():
    class Plain:
        def predict(self, x):
            return -0.04 * x[:, -1:]

    assert scored(Plain()) == scored(Plain().predict)


def test_a_vec_normalize_that_has_seen_nothing_is_refused():
    with pytest.raises(TddpError, match="seen nothing"):
        scored(lambda seen: seen[:, :1], VecNormalize(make_vec_env(CUTTING, 2)))


@pytest.mark.parametrize(
    ("agent", "cause"),
    [
        ("ppo.zip", "got str"),
        (lambda seen: np.zeros(1), "one action for each"),
        (lambda seen: (seen[:, :1], seen[:, :1]), "got a tuple"),
        (lambda seen: seen, "shape"),
        (lambda seen: np.nan * seen[:, :1], "finite"),
    ],
)
def test_what_gives_no_actions_is_refused(agent, cause):
    with pytest.raises(TddpError, match=cause):
        excess_cost(agent, CUTTING, 2)
