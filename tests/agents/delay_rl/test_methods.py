import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import SAC
from stable_baselines3.common.evaluation import evaluate_policy
from support import CUTTING, FALLING

from agents import OptimalAgent, excess_cost, load_agent
from agents.baselines.deep_rl import SB3Agent
from agents.baselines.holding import held_for
from agents.common.interface.logger import read_scalars
from agents.delay_rl import ADSAC, BPQL, DCAC, DIDA
from agents.delay_rl.policies import draw
from agents.env_spec import EnvSpec
from tddp_gym import Lag, TddpError
from tddp_gym.wrappers import Lagged, VectorLagged

METHODS = [BPQL, ADSAC, DCAC, DIDA]
TRAINING_ID = "tddp-rl/MetalCutting-v1"
SMALL = {"policy_kwargs": {"net_arch": [8]}, "learning_starts": 30, "batch_size": 16, "buffer_size": 1_000, "seed": 0}


class Coin(gym.Env):
    """A sign that flips with the chance 0.1, and a reward of −(action − sign)²."""

    observation_space = action_space = gym.spaces.Box(-2, 2, (1,))

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.sign, self.steps = self.np_random.choice([-1.0, 1.0]), 0
        return np.float32([self.sign]), {}

    def step(self, action):
        reward, self.steps = -((action[0] - self.sign) ** 2), self.steps + 1
        self.sign *= -1 if self.np_random.random() < 0.1 else 1
        return np.float32([self.sign]), reward, False, self.steps == 50, {}


def pendulum():
    return Lagged(gym.make("Pendulum-v1", max_episode_steps=20), action_lag=[0, 0.5, 0.4], sensor_lag=1)


@pytest.mark.parametrize("method", METHODS)
def test_the_actor_learns_the_expected_sign_and_cannot_see_the_future(method):
    """Three steps on, the sign's mean is 0.8³ of the reading. An actor that saw the true state would send ±1."""
    envs = VectorLagged(gym.vector.SyncVectorEnv([Coin] * 32), action_lag=2, sensor_lag=1)
    settings = {"learning_starts": 7_000, "gamma": 0.6, "tau": 0.1, "ent_coef": 0.05, "gradient_steps": 12, "seed": 0}
    network = {"net_arch": [32], "activation_fn": torch.nn.SiLU}
    model = method("MlpPolicy", envs, learning_rate=lambda left: 0.2 * max(left, 0), policy_kwargs=network, **settings)
    seen = model.learn(8_000).replay_buffer.observations[210:240].reshape(-1, 7)
    assert 0.8**5 < np.mean(model.predict(seen, deterministic=True)[0][:, 0] * seen[:, 0]) < 0.8**2


def test_dida_with_the_optimal_expert_finds_the_optimum_under_a_fixed_lag():
    name, plant = "tddp-rl/LinearDelay-v1", FALLING | {"action_lag": 4}
    env, envs = gym.make(name, **plant), gym.make_vec(name, 16, **plant)
    expert = OptimalAgent(gym.make(name, **FALLING, units=env.unwrapped.units))
    settings = {"policy_kwargs": {"net_arch": []}, "learning_starts": 320, "gradient_steps": 4, "seed": 0}
    model = DIDA("MlpPolicy", envs, expert=expert, learning_rate=lambda left: 0.1 * left, **settings).learn(4_000)
    assert abs(excess_cost(model, env, 30)) < 0.02


def test_an_experts_steps_count(tmp_path):
    expert = SAC("MlpPolicy", "Pendulum-v1", buffer_size=100).learn(40)
    model = DIDA("MlpPolicy", pendulum(), expert=expert, **SMALL).learn(100)
    assert (model.num_timesteps, model.replay_buffer.size()) == (100, 60)
    model.save(tmp_path / "dida")
    with pytest.raises(TddpError, match="expert was not saved"):
        DIDA.load(tmp_path / "dida", pendulum()).learn(100)
    assert DIDA.load(tmp_path / "dida", pendulum(), expert=expert).learn(50).num_timesteps == 50
    with pytest.raises(TddpError, match="40 steps count"):
        model.learn(40)


def test_drawn_actions_have_the_density_of_sb3():
    actor = SAC("MlpPolicy", "Pendulum-v1", buffer_size=1, seed=0).actor
    observations = torch.randn(20, 3)
    actions, densities = draw(actor, observations)
    expected = actor.action_dist.proba_distribution(*actor.get_action_dist_params(observations)[:2]).log_prob(actions)
    assert densities.detach().numpy() == pytest.approx(expected.detach().numpy(), abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_it_logs_repeats_saves_and_goes_on(method, tmp_path):
    model = method("MlpPolicy", pendulum(), tensorboard_log=str(tmp_path), **SMALL).learn(80, log_interval=1)
    assert {"rollout/ep_rew_mean", "train/critic_loss"} <= read_scalars(tmp_path / f"{model.run_name}_1").keys()
    model.save(tmp_path / "model")
    seen, twin = pendulum().reset(seed=0)[0], method("MlpPolicy", pendulum(), **SMALL).learn(80)
    action = model.predict(seen, deterministic=True)[0]
    for other in (twin, method.load(tmp_path / "model")):
        assert other.predict(seen, deterministic=True)[0] == action
    resumed = method.load(tmp_path / "model", pendulum()).learn(20, reset_num_timesteps=False)
    assert (resumed.num_timesteps, resumed.predict(seen, deterministic=True)[0] == action) == (100, False)
    assert evaluate_policy(resumed, resumed.get_env(), 1)[0] < 0


@pytest.mark.parametrize("name", ["bpql", "ad-sac", "dcac", "dida"])
@pytest.mark.parametrize("env", [EnvSpec(TRAINING_ID, {"action_lag": 2}), EnvSpec("Pendulum-v1", {"action_lag": 2})])
def test_a_baseline_of_the_commands_is_saved_whole(name, env, tmp_path):
    settings = {key: value for key, value in SMALL.items() if key != "seed"} | {"normalize": True, "n_envs": 2}
    agent, seen = SB3Agent(name, env, seed=0, settings=settings).learn(50), env.make_vec(4).reset(seed=0)[0]
    assert np.array_equal(load_agent(agent.save(tmp_path / "agent")).predict(seen)[0], agent.predict(seen)[0])


@pytest.mark.parametrize(
    ("method", "lags", "held"),
    [
        ("bpql", {"action_lag": [0.2, 0.8, 0], "sensor_lag": range(3)}, {"action_lag": 1, "sensor_lag": 2}),
        ("dida", {"action_lag": [0.25, 0.5]}, {"action_lag": [0, 0.75]}),
        ("ad-sac", {"action_lag": Lag.per_episode([0.5, 0, 0.5])}, {"action_lag": 2}),
        ("bpql", {"sensor_lag": Lag.trace([1, None, 3])}, {"sensor_lag": {"trace": [3, None, 3]}}),
        ("dcac", {"action_lag": [0.25, 0.25, 0.5]}, {"action_lag": [0, 0.5, 0.5]}),
        ("dcac", {"action_lag": Lag.outages(0, 0.1, 0.5)}, {"action_lag": {"outages": 1, "begin": 0.1, "end": 0.5}}),
        ("dcac", {"action_lag": [0.5, 0.5], "sensor_lag": 1}, {}),
        ("sac", {"action_lag": [0.5, 0.5]}, {}),
    ],
)
@pytest.mark.parametrize("name", [CUTTING, "Pendulum-v1"])
def test_messages_are_held_only_as_far_as_a_method_needs(name, method, lags, held):
    assert held_for(method, EnvSpec(name, lags)).keywords == lags | held


@pytest.mark.parametrize(
    ("method", "make", "settings", "cause"),
    [
        (BPQL, lambda: gym.make("Pendulum-v1"), {}, "needs an env with lags"),
        (BPQL, lambda: Lagged(gym.make("CartPole-v1"), 1), {}, "continuous actions"),
        (BPQL, lambda: gym.wrappers.TimeAwareObservation(pendulum()), {}, "Put that wrapper inside Lagged"),
        (BPQL, pendulum, {"use_sde": True}, "does not take use_sde"),
        (BPQL, pendulum, {"buffer_size": 5}, "buffer_size must exceed"),
        (DCAC, lambda: gym.make(CUTTING), {}, "at least one step"),
        (DCAC, lambda: gym.wrappers.NormalizeObservation(pendulum()), {}, "a wrapper changes them"),
        (DIDA, pendulum, {"expert": 3}, "batched predict"),
    ],
)
def test_what_cannot_work_is_named(method, make, settings, cause):
    with pytest.raises(TddpError, match=cause):
        method("MlpPolicy", make(), **SMALL | settings).learn(40)


def test_episodes_that_end_before_an_action_arrives_are_named():
    with pytest.warns(UserWarning, match="nothing was learned"):
        BPQL("MlpPolicy", Lagged(gym.make("Pendulum-v1", max_episode_steps=5), 5), **SMALL).learn(40)
