"""The adapter against SB3's own `DummyVecEnv`."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from support import CUTTING

from agents.baselines.vec_env import SB3VecEnv

BRIEF = {"episode_duration": 0.2}


def ours(kind, mode="NextStep"):
    if kind == "native":
        return SB3VecEnv(gym.make_vec(CUTTING, 3, autoreset_mode=mode, **BRIEF))
    return SB3VecEnv(gym.make_vec(CUTTING, 3, kind, vector_kwargs={"autoreset_mode": mode}, **BRIEF))


def theirs():
    return make_vec_env(CUTTING, 3, env_kwargs=BRIEF)


def run(env):
    """The observations, last observations and rewards of two episodes and a half."""
    env.seed(4)
    seen = [env.reset()]
    for actions in np.random.default_rng(0).uniform(-1, 1, (10, 3, 1)):
        observations, rewards, dones, infos = env.step(actions)
        lasts = [info["terminal_observation"] for info, done in zip(infos, dones, strict=True) if done]
        seen += [observations, rewards, dones, *lasts]
    return np.concatenate([np.ravel(part) for part in seen])


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize("kind", ["native", "sync"])
@pytest.mark.parametrize("options", [None, {"history": [1, 2]}, [{"history": [1, 2]}, {}, {"history": [3, 4]}]])
def test_each_copy_gets_its_options_in_every_autoreset_mode(kind, mode, options):
    envs = ours(kind, mode), theirs()
    for env in envs:
        env.set_options(options)
    np.testing.assert_allclose(*map(run, envs), rtol=1e-6)


@pytest.mark.parametrize("kind", ["native", "sync", "async"])
def test_attributes_and_methods_of_single_copies(kind):
    env, expected = ours(kind), theirs()
    assert env.get_attr("mass") == expected.get_attr("mass")
    assert not env.has_attr("colour")
    env.set_attr("mass", 20, 1)
    env.env_method("set_wrapper_attr", "Q", [1, 2])
    expected.env_method("set_wrapper_attr", "mass", 20, indices=1)
    expected.env_method("set_wrapper_attr", "Q", [1, 2])
    np.testing.assert_allclose(run(env), run(expected), rtol=1e-6)
    assert env.get_attr("mass", [1, 2]) == expected.get_attr("mass", [1, 2]) == [20, 2]
    assert env.env_method("parameter", "mass") == [2, 20, 2]
    env.close()
