"""By every route, a spec tells the true length of an episode."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

IDS = PHYSICAL, RESCALED, TRAINING = "tddp/LinearDelay-v0", "tddp-rl/LinearDelay-v0", "tddp-rl/LinearDelay-v1"
OWN_STEPS = {PHYSICAL: 200, RESCALED: 40, TRAINING: 150}
ENDLESS = 520


def length(env):
    """Of an episode at rest, checked against the spec. It is None if there is no end."""
    env.reset(options={"history": [0]})
    ends = (step for step in range(1, ENDLESS) if np.all(env.step(np.zeros(env.action_space.shape))[3]))
    steps = next(ends, None)
    looped = getattr(env, "envs", [env])
    assert {copy.spec.max_episode_steps for copy in looped} == {steps}
    return steps


def expected(env_id, limit, own):
    if env_id == TRAINING:
        return None if limit == -1 else limit or own
    return min(own, limit) if limit and limit > 0 else own


def from_every_maker(source, **keywords):
    yield gym.make(source, **keywords)
    for mode in ("vector_entry_point", "sync"):
        yield gym.make_vec(source, 2, mode, **keywords)


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("limit", [None, 7, 333, -1])
@pytest.mark.parametrize("duration", [{}, {"episode_duration": 12}])
def test_an_id_and_the_specs_of_its_envs(env_id, limit, duration):
    steps = expected(env_id, limit, 240 if duration else OWN_STEPS[env_id])
    single, native, looped = from_every_maker(env_id, max_episode_steps=limit, **duration)
    assert length(single) == length(single.unwrapped) == length(native) == length(looped) == steps
    for spec in (single.spec, EnvSpec.from_json(single.spec.to_json())):
        assert list(map(length, from_every_maker(spec))) == [steps] * 3
    assert length(gym.make_vec(EnvSpec.from_json(native.spec.to_json()))) == steps


@pytest.mark.parametrize("env_id", IDS)
def test_keywords_replace_the_length_that_a_spec_told(env_id):
    env = gym.make(env_id)
    stored = env.spec.to_json()
    for spec in (env.spec, EnvSpec.from_json(stored)):
        assert list(map(length, from_every_maker(spec, episode_duration=12))) == [240] * 3
        assert length(gym.make(spec, max_episode_steps=500)) == expected(env_id, 500, OWN_STEPS[env_id])
        again = gym.make(spec)
        again.set_wrapper_attr("episode_duration", 12)
        assert length(again) == 240
        assert spec.to_json() == stored


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("limit", [7, 500])
def test_a_limit_that_is_registered_or_in_a_released_spec(env_id, limit):
    known, steps = gym.spec(env_id), expected(env_id, limit, OWN_STEPS[env_id])
    gym.register(
        "tddp/Mine-v0", known.entry_point, max_episode_steps=limit, vector_entry_point=known.vector_entry_point
    )
    gym.register("tddp/Made-v0", lambda: gym.make(env_id), max_episode_steps=limit)
    released = EnvSpec(env_id, known.entry_point, max_episode_steps=limit, vector_entry_point=known.vector_entry_point)
    for source in ("tddp/Mine-v0", released):
        assert list(map(length, from_every_maker(source))) == [steps] * 3
    assert length(gym.make("tddp/Made-v0")) == steps
    assert length(gym.make("tddp/Mine-v0", episode_duration=12)) == expected(env_id, limit, 240)
    assert gym.spec("tddp/Mine-v0").additional_wrappers == ()


def test_wrappers_that_read_the_limit_find_it():
    assert gym.wrappers.TimeAwareObservation(gym.make(TRAINING)).observation_space.high[-1] == 150
    assert gym.make(TRAINING, max_episode_steps=333)._max_episode_steps == 333
