"""Lags on any env, against the env itself and against our envs' keywords."""

import copy
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import iterate
from stable_baselines3.common.env_checker import check_env as check_env_sb3
from stable_baselines3.common.vec_env import SubprocVecEnv
from support import CUTTING, LAGS, NETWORK_LAGS, STICK

from agents import OptimalAgent, excess_cost
from tddp_gym import TddpError
from tddp_gym.wrappers import Lagged, VectorLagged

IMAGE = spaces.Box(0, 255, (6, 5, 3), np.uint8)
NESTED = spaces.Dict(
    gear=spaces.Discrete(3, start=-1), pair=spaces.Tuple([spaces.Box(-2, 2, (2, 2)), spaces.MultiBinary(2)])
)


class Dice(gym.Env):
    """It shows random elements of a space, is paid by its actions, and terminates at random."""

    def __init__(self, seen, acted):
        self.observation_space, self.action_space = copy.deepcopy(seen), copy.deepcopy(acted)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.observation_space.seed(int(self.np_random.integers(1 << 30)))
        return self.observation_space.sample(), {}

    def step(self, action):
        assert action in self.action_space
        row = spaces.flatten(self.action_space, action)
        return (
            self.observation_space.sample(),
            float(row @ np.arange(len(row))),
            self.np_random.random() < 0.06,
            False,
            {},
        )


gym.register("Image-v0", partial(Dice, IMAGE, spaces.MultiDiscrete([2, 3])))
gym.register("Nested-v0", partial(Dice, NESTED, NESTED))
IDS = ["Pendulum-v1", "CartPole-v1", "FrozenLake-v1", "Hopper-v5", "Image-v0", "Nested-v0"]
LINKS = [LAGS, {"action_lag": 3, "sensor_lag": 2}, {}, dict(zip(LAGS, NETWORK_LAGS[::2], strict=True))]


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("lags", LINKS)
def test_the_env_runs_under_the_applied_actions_and_is_seen_late(env_id, lags):
    env, plain = Lagged(gym.make(env_id), **lags), gym.make(env_id)
    hidden, late = (
        Lagged(gym.make(env_id), **lags, **more) for more in ({"stamps": False}, {"rewards": "with_reading"})
    )
    flat, memory = partial(spaces.flatten, plain.observation_space), env.added_lags.memory
    env.action_space.seed(0)
    for seed in (3, None, None):
        seen, info = env.reset(seed=seed)
        readings, _, _ = [flat(plain.reset(seed=seed)[0])], hidden.reset(seed=seed), late.reset(seed=seed)
        sent, held = [info["applied_action"]] * (memory + 1), [(0, info["applied_action"])]
        rewards, paid, ended = [], 0, False
        while not ended and len(rewards) < 70:
            sent.append(env.action_space.sample())
            seen, reward, *ends, info = env.step(sent[-1])
            assert data_equivalence(info["applied_action"], sent[-1 - info["applied_age"]])
            reading, *expected, _ = plain.step(sent[-1 - info["applied_age"]])
            assert [reward, *ends] == expected
            readings.append(flat(reading))
            held.append((min(info["applied_age"], memory + 1), info["applied_action"]))
            rewards.append(reward)
            age, ended = int(seen[len(readings[0])]) if lags else 0, any(ends)
            *actions, then = (
                spaces.flatten(env.action_space, a) for a in (*sent[len(sent) - memory :], held[-1 - age][1])
            )
            parts = [readings[-1 - age], [age], *actions, [held[-1 - age][0]], then]
            assert seen in env.observation_space
            assert np.array_equal(info["undelayed"], readings[-1])
            assert np.array_equal(seen, np.concatenate(parts if lags else parts[:1]))
            assert np.array_equal(hidden.step(sent[-1])[0], np.concatenate([parts[0], *actions]))
            paid += late.step(sent[-1])[1]
            assert paid == pytest.approx(sum(rewards[: len(rewards) - (0 if ended else age)]), rel=1e-6)


@pytest.mark.parametrize("lags", [*LINKS, {"action_lag": NETWORK_LAGS[1], "stamps": False}])
@pytest.mark.parametrize("keywords", [{}, {"variation": 0.1, "observation_noise": 0.01}])
def test_on_our_plants_the_wrappers_equal_the_keywords(lags, keywords):
    keywords = {**keywords, "max_input": 1, "episode_duration": 0.3}
    singles = Lagged(gym.make(STICK, **keywords), **lags), gym.make(STICK, **keywords, **lags)
    batches = VectorLagged(gym.make_vec(STICK, 3, **keywords), **lags), gym.make_vec(STICK, 3, **keywords, **lags)
    for wrapped, own in (map(gym.wrappers.Autoreset, singles), batches):
        assert np.array_equal(wrapped.reset(seed=4)[0], own.reset(seed=4)[0])
        for action in np.random.default_rng(0).uniform(-1, 1, (100, *own.action_space.shape)):
            ours, theirs = wrapped.step(action), own.step(action)
            assert data_equivalence(ours[:4], theirs[:4], exact=True)
            assert all(np.array_equal(ours[4][name], entry) for name, entry in theirs[4].items())


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(("env_id", "vector"), [*((name, "sync") for name in IDS[1:]), ("CartPole-v1", "async")])
def test_a_wrapped_batch_equals_a_batch_of_wrapped_envs(env_id, vector, mode):
    lags, batch = {**LAGS, "rewards": "with_reading"}, {"vector_kwargs": {"autoreset_mode": mode}}
    outer = VectorLagged(gym.make_vec(env_id, 2, vector, **batch), **lags)
    inner = gym.make_vec(env_id, 2, "sync", wrappers=[partial(Lagged, **lags)], **batch)
    assert outer.observation_space == inner.observation_space
    assert np.array_equal(outer.reset(seed=1)[0], inner.reset(seed=1)[0])
    outer.action_space.seed(0)
    ends = 0
    for _ in range(120):
        actions = outer.action_space.sample()
        (*ours, info), (*theirs, expected) = outer.step(actions), inner.step(actions)
        assert np.column_stack(ours) == pytest.approx(np.column_stack(theirs))
        assert np.array_equal(info["undelayed"], expected["undelayed"])
        if (ended := ours[2] | ours[3]).any() and mode is AutoresetMode.SAME_STEP:
            assert data_equivalence(list(info["final_obs"]), list(expected["final_obs"]))
            assert np.array_equal(*(each["final_info"]["undelayed"][ended] for each in (info, expected)))
        if ended.any() and mode is AutoresetMode.DISABLED:
            assert np.array_equal(*(envs.reset(options={"reset_mask": ended.copy()})[0] for envs in (outer, inner)))
        ends += ended.sum()
    assert ends >= 4
    outer.close()


def test_the_copies_of_a_batch_with_one_generator_have_their_own_repeatable_lags():
    envs = gym.wrappers.vector.DictInfoToList(VectorLagged(gym.make_vec("CartPole-v1", 4), [0.3, 0.3, 0.4]))

    def ages():
        envs.reset(seed=0)
        return [[info["applied_age"] for info in envs.step(np.arange(4) % 2)[4]] for _ in range(60)]

    assert (first := ages()) == ages()
    assert len(set(zip(*first, strict=True))) == 4


def test_the_lags_follow_a_seed_that_the_env_ignores():
    class Deaf(Dice):
        def reset(self, *, seed=None, options=None):
            return 0, {}

    def ages():
        env = Lagged(Deaf(spaces.Discrete(2), spaces.Discrete(2)), [0.5, 0.5])
        return [[env.step(0)[4]["applied_age"] for _ in range(30)] for seed in (0, None) if env.reset(seed=seed)]

    assert ages() == ages()


@pytest.mark.parametrize("env_id", [*IDS[:4], "HalfCheetah-v5", CUTTING])
def test_the_checkers_find_nothing_new_and_the_spec_makes_the_same_env(env_id):
    def complaints(env):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            check_env(env, skip_render_check=True)
            check_env_sb3(env)
        return {str(warning.message).partition("<")[0][:60] for warning in caught}

    plain = gym.make(env_id)
    plain.action_space.seed(0)
    env = Lagged(gym.make(env_id), *NETWORK_LAGS[::2], initial_action=plain.action_space.sample())
    assert complaints(env) <= complaints(plain)
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert np.array_equal(again.reset(seed=0)[0], env.reset(seed=0)[0])
    for action in (plain.action_space.sample() for _ in range(2)):
        assert data_equivalence(again.step(action)[:4], env.step(action)[:4])


def test_it_runs_in_other_processes():
    env = Lagged(gym.make("Pendulum-v1"), **LAGS)
    envs = SubprocVecEnv([partial(copy.deepcopy, env)], "fork")
    envs.seed(5)
    assert np.array_equal(envs.reset()[0], env.reset(seed=5)[0])
    for action in np.float32([[1], [-1], [0.5], [2]]):
        assert np.array_equal(envs.step(action[None])[0][0], env.step(action)[0])
    envs.close()


@pytest.mark.parametrize(("env_id", "action"), [("MountainCar-v0", 1), ("Pendulum-v1", 0.5), ("Nested-v0", None)])
def test_the_initial_action_is_held_until_the_first_arrives(env_id, action):
    env, envs = (
        kind(made, 2, initial_action=action)
        for kind, made in ((Lagged, gym.make(env_id)), (VectorLagged, gym.make_vec(env_id, 1, "sync")))
    )
    env.reset(seed=0)
    envs.reset(seed=0)
    flat, first = partial(spaces.flatten, env.action_space), [0, 1, 0, *[0] * 6] if action is None else None
    for _ in range(2):
        actions = envs.action_space.sample()
        own = env.step(next(iterate(envs.action_space, actions)))[4]["applied_action"]
        for applied in (own, envs.step(actions)[4]["applied_action"][0]):
            assert flat(applied).tolist() == (first or flat(action).tolist())


def test_an_array_that_the_agent_reuses_does_not_change_what_was_sent():
    env, action = Lagged(gym.make("Pendulum-v1"), 1, 1), np.float32([1])
    first = env.reset(seed=0)[1]["undelayed"]
    kept, first[:] = first.copy(), 9
    assert np.array_equal(env.step(action)[0][:3], kept)
    action[:] = -1
    assert env.step(action)[4]["applied_action"] == 1


def test_a_score_is_that_of_the_keywords_or_is_refused():
    small = {"max_input": 1, "R": 1e6}
    own, wrapped = gym.make(CUTTING, **small, **LAGS), Lagged(gym.make(CUTTING, **small), **LAGS)
    best = OptimalAgent(own)
    assert excess_cost(lambda seen: best.predict(seen)[0], wrapped, 3) == pytest.approx(0, abs=1e-9)
    for env in (Lagged(own, 1), Lagged(gym.make(CUTTING), 1, initial_action=0.5), Lagged(gym.make("Pendulum-v1"), 1)):
        with pytest.raises(TddpError, match="reference under Lagged"):
            excess_cost(lambda seen: np.zeros((len(seen), 1)), env, 2)


def stepped(env, action):
    env.reset()
    env.step(action)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: Lagged(gym.make("CartPole-v1"), -1), "action_lag"),
        (lambda: Lagged(gym.make("CartPole-v1"), 1, initial_action=2), "initial_action"),
        (lambda: Lagged(gym.make("Pendulum-v1"), 1, initial_action=[1, 1]), "initial_action"),
        (lambda: Lagged(Dice(IMAGE, spaces.Box(1, 2)), 1), "initial_action"),
        (lambda: Lagged(Dice(spaces.Sequence(IMAGE), IMAGE), 1), "fixed size"),
        (lambda: Lagged(gym.make("CartPole-v1"), 1, rewards="late"), "with_reading"),
        (lambda: Lagged(gym.make("CartPole-v1"), 1, stamps="no"), "True or False"),
        (lambda: Lagged(gym.wrappers.Autoreset(gym.make("CartPole-v1")), 1), "Autoreset"),
        (lambda: Lagged(gym.make("CartPole-v1"), 1).set_wrapper_attr("action_lag", 0), "fixed"),
        (lambda: stepped(Lagged(gym.make("CartPole-v1"), 1), 2), "must lie in"),
        (lambda: stepped(Lagged(gym.make("Hopper-v5"), 1), 0.0), "must fit"),
    ],
)
def test_bad_use_is_named(attempt, cause):
    with pytest.raises(TddpError, match=cause):
        attempt()
