"""An env's whole state replays what happened after it."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from support import CUTTING, LAGS, NETWORK_LAGS

from tddp_gym import TddpError
from tddp_gym.wrappers import Lagged, VectorLagged

RANDOM = {"process_noise": 1, "observation_noise": 1, "variation": 0.1, "episode_duration": 2}
MAKERS = {
    "single": lambda: gym.make(CUTTING, **LAGS, **RANDOM).unwrapped,
    "training": lambda: gym.make("tddp-rl/MetalCutting-v1", action_lag=NETWORK_LAGS[0], episode_duration=2).unwrapped,
    "vector": lambda: gym.make_vec(CUTTING, 2, **LAGS, **RANDOM),
    "wrapped": lambda: Lagged(gym.make(CUTTING, **RANDOM), **LAGS, rewards="with_reading"),
    "wrapped vector": lambda: VectorLagged(gym.make_vec(CUTTING, 2, **RANDOM), *NETWORK_LAGS[1:]),
}


def go_on(env, steps):
    results = []
    for action in np.random.default_rng(0).uniform(-0.2, 0.2, (steps, *env.action_space.shape)):
        seen, reward, terminated, truncated, _ = env.step(action)
        results += [*np.ravel(seen), *np.ravel(reward)]
        if terminated is True or truncated is True:
            results += env.reset()[0].tolist()
    return results


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_a_state_replays_in_the_same_env_and_in_another(make):
    env, other = make(), make()
    env.reset(seed=0)
    other.reset()
    go_on(env, 55)
    state = env.get_state()
    first = go_on(env, 100)
    assert go_on(env, 100) != first
    for restored, given in ((env, state), (env, state), (other, pickle.loads(pickle.dumps(state)))):
        restored.set_state(given)
        assert go_on(restored, 100) == first


def test_the_state_of_another_kind_of_env_is_refused():
    for state in (gym.make(CUTTING, action_lag=1).unwrapped.get_state(), np.zeros(2)):
        with pytest.raises(TddpError, match="same kind"):
            gym.make(CUTTING).unwrapped.set_state(state)
