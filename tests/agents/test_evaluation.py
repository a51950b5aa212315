import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from support import CUTTING, LINEAR, episode_cost

from agents import ADPAgent, IdentifiedLQRAgent, InitialGainAgent, OptimalAgent, excess_cost, load_agent
from agents.baselines.vec_env import SB3VecEnv
from agents.env_spec import EnvSpec
from agents.evaluation import evaluate
from tddp_gym import DelaySystem, TddpError

RL_CUTTING, TRAINING_CUTTING = "tddp-rl/MetalCutting-v0", "tddp-rl/MetalCutting-v1"


class Acting:
    def __init__(self, act):
        self.act = act

    def predict(self, observation, deterministic=True):
        return self.act(observation), None


def by_hand(act, env, episodes=2):
    return [episode_cost(env, act, seed=seed) for seed in range(episodes)]


def gentle(env):
    """It stays within the input's range on every id."""
    agent = OptimalAgent(env)
    agent.use(0.3 * agent.taps)
    return agent


def test_either_id_gives_the_same_figure():
    ids = CUTTING, RL_CUTTING, TRAINING_CUTTING
    figures = [excess_cost(gentle(made), scored, 5) for made in ids for scored in ids]
    assert figures == pytest.approx([figures[0]] * 9, rel=1e-6)
    assert figures[0] > 0.2


def test_an_sb3_model_is_scored_in_its_own_units_on_whole_episodes():
    model = PPO("MlpPolicy", gym.make(RL_CUTTING), seed=0)
    expected = by_hand(
        lambda seen: model.predict(seen, deterministic=True)[0], gym.make(RL_CUTTING, episode_duration=10)
    )
    for env in (RL_CUTTING, CUTTING, model.get_env()):
        assert evaluate(model, env, 2, 0).costs == pytest.approx(1300 * np.array(expected), rel=1e-5)
    assert evaluate(Acting(lambda seen: model.predict(seen, deterministic=True)[0]), RL_CUTTING, 2, 0).costs == (
        pytest.approx(1300 * np.array(expected), rel=1e-5)
    )


@pytest.mark.parametrize("env", [RL_CUTTING, TRAINING_CUTTING])
@pytest.mark.parametrize("learner", [ADPAgent, IdentifiedLQRAgent])
def test_learners_learn_on_the_rescaled_ids(learner, env, tmp_path):
    agent = load_agent(learner(env, seed=0).learn(1000).save(tmp_path / "agent"))
    assert abs(excess_cost(agent, env, 10)) < 1e-3
    assert abs(excess_cost(agent, CUTTING, 10)) < 1e-3


@pytest.mark.parametrize(
    "make",
    [
        lambda **keywords: gym.make(RL_CUTTING, **keywords),
        lambda **keywords: type(gym.make(CUTTING).unwrapped)(**keywords),
        lambda **keywords: gym.wrappers.NormalizeReward(gym.wrappers.ClipAction(gym.make(CUTTING, **keywords))),
        lambda **keywords: gym.make_vec(RL_CUTTING, 2, **keywords),
        lambda **keywords: gym.make_vec(CUTTING, 2, "sync", **keywords),
        lambda **keywords: gym.make_vec(CUTTING, 1, "async", **keywords),
        lambda **keywords: SB3VecEnv(gym.make_vec(CUTTING, 2, **keywords)),
        lambda **keywords: make_vec_env(RL_CUTTING, 2, env_kwargs=keywords),
    ],
)
def test_an_env_object_scores_as_its_id(make):
    keywords, agent = {"mass": 3, "episode_duration": 1}, InitialGainAgent(CUTTING)
    env = make(observation_noise=9, **keywords)
    assert excess_cost(agent, env, 3) == pytest.approx(excess_cost(agent, EnvSpec(CUTTING, keywords), 3))
    env.close()


def test_scoring_follows_a_curriculum_and_leaves_the_episode_alone():
    env, agent = gym.make(CUTTING, episode_duration=1.5), InitialGainAgent(CUTTING)
    first = env.reset(seed=0)[0]
    env.set_wrapper_attr("mass", 20)
    costs = evaluate(agent, env, 2, 0).costs
    assert np.array_equal(env.unwrapped.latest_observation, first)
    assert costs == pytest.approx(by_hand(lambda seen: agent.predict(seen)[0], env))


@pytest.mark.parametrize(("env_id", "cost_unit"), [(CUTTING, 1), (RL_CUTTING, 1300)])
def test_the_agent_acts_through_the_envs_wrappers(env_id, cost_unit):
    plain, agent = gym.make(env_id, episode_duration=1), OptimalAgent(env_id)
    env = gym.wrappers.TransformAction(gym.wrappers.TransformObservation(plain, np.negative, None), np.sin, None)
    expected = by_hand(lambda seen: agent.predict(seen)[0], env)
    costs = evaluate(agent, gym.wrappers.TransformReward(env, np.tanh), 2, 0).costs
    assert costs == pytest.approx(cost_unit * np.array(expected))


def test_vec_normalize_is_applied_and_other_vector_wrappers_are_refused():
    envs = VecNormalize(make_vec_env(CUTTING, 2, env_kwargs={"episode_duration": 1}))
    envs.reset()
    policy = Acting(lambda seen: -0.01 * seen[..., -1:])
    expected = by_hand(lambda seen: policy.act(envs.normalize_obs(seen)), gym.make(CUTTING, episode_duration=1))
    assert evaluate(policy, envs, 2, 0).costs == pytest.approx(expected)
    for env, cause in ((VecFrameStack(envs, 2), "VecFrameStack"), (3, "got int")):
        with pytest.raises(TddpError, match=cause):
            excess_cost(policy, env)


def test_a_saved_agent_rebuilds_an_env_with_a_system_and_a_step_limit(tmp_path):
    envs = gym.make_vec(LINEAR, 2, system=DelaySystem(-1, 0.5, 2, 0.3), Q=np.eye(1), max_episode_steps=7)
    spec = load_agent(OptimalAgent(envs).save(tmp_path / "agent")).env_spec
    assert spec.make().unwrapped.system == envs.system
    assert spec.make().spec.max_episode_steps == 7


def test_a_saved_agent_records_a_keyword_that_was_set_after_it_saw_the_env(tmp_path):
    env = gym.make(CUTTING)
    learner = ADPAgent(env, seed=0)
    env.set_wrapper_attr("mass", 20)
    for agent in (OptimalAgent(env), learner.learn(500)):
        assert load_agent(agent.save(tmp_path / "agent")).env_spec.make().unwrapped.mass == 20
