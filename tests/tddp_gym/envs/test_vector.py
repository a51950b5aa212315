import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from support import ALL_ENVS, CUTTING, LINEAR, TRAFFIC

from tddp_gym import DelaySystem, TddpError

CASES = [
    *((name, {}) for name in ALL_ENVS),
    (CUTTING, {"observation_noise": 0.3, "process_noise": 0.2}),
    (CUTTING, {"variation": 0.1}),
    (TRAFFIC, {"n_drivers": 2, "tau": [1.0, 0.73], "lead_speed": np.sin}),
    # These copies diverge, and so restart, at different steps.
    (LINEAR, {"system": DelaySystem(43, 1, 1, 0.2, 0.07), "process_noise": 0.1}),
]


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        for key in theirs:
            assert_same(ours[key], theirs[key])
    elif isinstance(theirs, tuple) or getattr(theirs, "dtype", None) == np.dtype(object):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    elif theirs is None:
        assert ours is None
    else:
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(("env_id", "keywords"), CASES)
def test_the_batch_equals_single_envs(env_id, keywords, mode):
    keywords = {**keywords, "episode_duration": 14 * gym.make(env_id).unwrapped.task.dt}
    batched = gym.make_vec(env_id, 4, autoreset_mode=mode, **keywords)
    looped = gym.make_vec(env_id, 4, "sync", vector_kwargs={"autoreset_mode": mode}, **keywords)
    assert batched.metadata["autoreset_mode"] is mode
    assert_same(batched.reset(seed=7), looped.reset(seed=7))
    for actions in np.random.default_rng(0).uniform(-1.2, 1.2, (50, *batched.action_space.shape)).astype(np.float32):
        result = looped.step(actions)
        assert_same(batched.step(actions), result)
        if mode is AutoresetMode.DISABLED and result[3].any():
            assert_same(*(envs.reset(options={"reset_mask": result[3].copy()}) for envs in (batched, looped)))


def test_every_copy_is_rendered():
    envs = gym.make_vec(CUTTING, 2, render_mode="rgb_array")
    envs.reset(seed=[3, 4])
    single = gym.make(CUTTING, render_mode="rgb_array")
    single.reset(seed=4)
    assert np.array_equal(envs.render()[1], single.render())


def test_bad_use_is_named():
    envs = gym.make_vec(CUTTING, 2, autoreset_mode="Disabled", episode_duration=0.05)
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(np.zeros((2, 1)))
    envs.reset()
    with pytest.raises(TddpError, match="NaN"):
        envs.step(np.array([[0], [np.nan]]))
    envs.step(np.zeros((2, 1)))
    with pytest.raises(gym.error.ResetNeeded, match="reset_mask"):
        envs.step(np.zeros((2, 1)))


def test_gymnasiums_step_limit_is_honoured():
    envs = gym.make_vec(CUTTING, 2, max_episode_steps=3)
    envs.reset()
    assert [envs.step(np.zeros((2, 1)))[3].all() for _ in range(3)] == [False, False, True]
