import re

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecCheckNan, VecMonitor, VecNormalize
from support import CUTTING, linear_env

from agents import ADPAgent, IdentifiedLQRAgent
from agents.common.interface.env_link import link_to
from agents.learning.exploration import collect
from tddp_gym import TddpError
from tddp_gym.errors import LearningError

ONE = np.float32(1)
# Episodes end before the explorer would end them, so that the wrappers meet an autoreset.
BRIEF = {"episode_duration": 0.4}
HARMLESS = [
    wrappers.ClipAction,
    wrappers.Autoreset,
    wrappers.FlattenObservation,
    wrappers.NormalizeReward,
    lambda env: wrappers.ClipReward(env, -1.0, 0.0),
    lambda env: wrappers.RescaleAction(env, -ONE, ONE),
    lambda env: wrappers.DtypeObservation(env, np.float32),
    lambda env: wrappers.TransformAction(env, np.float32, gym.spaces.Box(-1, 1, (1,), np.float64)),
    lambda env: wrappers.FlattenObservation(wrappers.FrameStackObservation(env, 1)),
    lambda env: gym.vector.SyncVectorEnv([lambda: wrappers.ClipAction(env)]),
    lambda env: VecCheckNan(VecMonitor(make_vec_env(lambda: wrappers.ClipAction(env)))),
    lambda env: VecNormalize(make_vec_env(lambda: env), norm_obs=False),
]


def first_episode(env):
    return collect(link_to(env), 40, 0).episodes[0]


@pytest.mark.filterwarnings("ignore:.*precision lowered")
@pytest.mark.filterwarnings("ignore:The environment is already wrapped with a `Monitor`")
@pytest.mark.parametrize("wrap", HARMLESS)
def test_a_harmless_wrapper_leaves_the_data_alone(wrap):
    plain, wrapped = first_episode(gym.make(CUTTING, **BRIEF)), first_episode(wrap(gym.make(CUTTING, **BRIEF)))
    assert wrapped.states == pytest.approx(plain.states, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize("name", ["DictInfoToList", "ClipAction", "RecordEpisodeStatistics", "NormalizeReward"])
def test_a_harmless_vector_wrapper_leaves_the_data_alone(name, mode):
    plain, wrapped = (gym.make_vec(CUTTING, 2, autoreset_mode=mode, **BRIEF) for _ in range(2))
    assert np.array_equal(first_episode(getattr(wrappers.vector, name)(wrapped)).states, first_episode(plain).states)


@pytest.mark.parametrize(
    ("wrap", "cause"),
    [
        (wrappers.NormalizeObservation, "wrapper"),
        (lambda env: wrappers.TransformObservation(env, lambda s: s / 30, None), "wrapper changes"),
        (lambda env: wrappers.TransformObservation(env, lambda s: s[::-1], None), "wrapper changes"),
        (lambda env: wrappers.FrameStackObservation(env, 2), "observations of 54 floats"),
        (lambda env: wrappers.DelayObservation(env, 1), "wrapper"),
        (lambda env: wrappers.RescaleAction(env, 0 * ONE, ONE), "action space"),
        (lambda env: wrappers.ClipAction(wrappers.RescaleAction(env, 0 * ONE, ONE)), "action space"),
        (lambda env: wrappers.TransformAction(env, lambda action: 0.9 * action, None), "changes the action"),
        (lambda env: wrappers.StickyAction(env, 0.2), "changes the action"),
        (lambda _: wrappers.vector.TransformAction(gym.make_vec(CUTTING, 2), np.negative), "changes the action"),
        (lambda env: wrappers.DiscretizeAction(env, 9), "action space"),
        (lambda env: VecNormalize(make_vec_env(lambda: env)), "wrapper"),
    ],
)
def test_a_wrapper_that_changes_the_meaning_is_refused(wrap, cause):
    with pytest.raises(TddpError, match=cause):
        ADPAgent(wrap(gym.make(CUTTING)), seed=0).learn(500)


def test_an_agent_from_data_refuses_such_wrappers_too():
    agent = IdentifiedLQRAgent.from_data(collect(link_to(CUTTING), 400, 0))
    agent.set_env(wrappers.TransformObservation(gym.make(CUTTING), lambda s: s / 30, None))
    with pytest.raises(TddpError, match="wrapper changes"):
        agent.learn(100)


def heater(**keywords):
    return linear_env(-1 / 180, 0, 0.005, 0, 15, dt=0.5, **keywords)


@pytest.mark.parametrize("kind", [ADPAgent, IdentifiedLQRAgent])
def test_episodes_that_end_before_an_input_arrives_are_named_with_their_cure(kind):
    with pytest.raises(LearningError, match="end after 10 s and an input takes 15 s") as refusal:
        kind(heater(), seed=0).learn(600)
    advised = float(re.search(r"episode_duration=(\d+)", str(refusal.value))[1])
    cured = kind(heater(episode_duration=advised), seed=0).learn(1_000)
    # The delay-free Riccati gain, applied to the state that is predicted 15 s ahead.
    a, b = -1 / 180, 0.005
    assert cured.gain.K0.item() == pytest.approx((a + np.hypot(a, b)) / b * np.exp(15 * a), rel=1e-3)


def test_other_ways_for_no_input_to_arrive():
    with pytest.raises(LearningError, match="no input ever arrives"):
        collect(link_to(gym.wrappers.TimeLimit(heater(episode_duration=60), 20)), 100, 0)
    with pytest.raises(LearningError, match="Raise total_timesteps"):
        ADPAgent(gym.vector.SyncVectorEnv([lambda: heater(episode_duration=60)] * 8)).learn(200)
