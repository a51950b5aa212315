import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as check_env_sb3
from support import ALL_ENVS, CUTTING, LINEAR, TRAFFIC

from agents import InitialGainAgent, OptimalAgent
from tddp_gym import DelaySystem, TddpError
from tddp_gym.units import taps_in, task_in

LATE_INPUTS = {"system": DelaySystem([[0, 1], [-1, 0]], [[0, 0], [0.3, 0]], np.eye(2), 0.33, 0.12), "Q": [100, 1]}
NOISY = {"observation_noise": 0.1, "process_noise": 0.1, "variation": {"mass": 0.1}}
CASES = [*((name, {}) for name in ALL_ENVS), (LINEAR, LATE_INPUTS), (CUTTING, NOISY)]


def rl(env_id):
    return env_id.replace("tddp/", "tddp-rl/")


@pytest.mark.parametrize(("env_id", "keywords"), CASES)
def test_it_is_the_same_plant_in_other_units(env_id, keywords):
    physical, env = gym.make(env_id, **keywords), gym.make(rl(env_id), **keywords)
    check_env(env.unwrapped, skip_render_check=True)
    check_env_sb3(env)
    units, task = env.unwrapped.units, env.unwrapped.task
    first = env.reset(seed=3)[0]
    assert task.split(first)[0] * units.states == pytest.approx(task.split(physical.reset(seed=3)[0])[0])
    twin = pickle.loads(pickle.dumps(copy.deepcopy(env)))
    for step, action in enumerate(np.random.default_rng(0).uniform(-1, 1, (40, task.n_inputs)), 1):
        ours, theirs = env.step(action), physical.step(action)
        (states, inputs), expected = task.split(ours[0]), task.split(theirs[0])
        assert states * units.states == pytest.approx(expected[0])
        assert inputs * units.input == pytest.approx(expected[1])
        assert ours[1] * units.cost == pytest.approx(theirs[1])
        if task.action_memory:
            true, expected = (task.split(result[4].pop("undelayed"))[0] for result in (ours, theirs))
            assert true * units.states == pytest.approx(expected)
        assert ours[2:] == (False, step == env.unwrapped.episode_steps, theirs[4])
    assert twin.step(action)[0] in env.observation_space


@pytest.mark.parametrize(
    ("name", "states", "input", "cost"),
    [
        ("MetalCutting", [190, 190], 250, 1300),
        ("MixedTraffic", [270] * 4, 350, 1300),
        ("LinearDelay", [4.4], 100, 0.068),
        ("MetalCuttingNonlinear", [16, 54], 250, 4000),
        ("MixedTrafficNonlinear", [9.3, 3.4, 13, 3.3], 5, 24),
    ],
)
def test_the_documented_units_never_move(name, states, input, cost):
    """Trained policies depend on them: other constants need a new version of the id."""
    assert gym.make(f"tddp-rl/{name}-v0").unwrapped.units.to_dict() == {"states": states, "input": input, "cost": cost}


def test_the_units_do_not_follow_the_dynamics():
    changed = gym.make(rl(CUTTING), mass=7, tau=0.4, window=1.3, variation=0.2)
    assert changed.unwrapped.units == gym.make(rl(CUTTING)).unwrapped.units


@pytest.mark.parametrize(("second", "metre"), [(1, 1), (1e-3, 1e-6), (600, 1e3)])
def test_sizes_are_of_order_one_at_any_scale(second, metre):
    system = DelaySystem(0, -1 / second, metre / second, second, 2 * second)
    keywords = {"system": system, "dt": second / 20, "Q": metre**-2, "max_input": 3}
    envs = gym.make_vec(rl(LINEAR), 200, episode_duration=4.5 * second, **keywords)
    agent, observations, total = OptimalAgent(envs), envs.reset(seed=0)[0], 0
    assert observations[:, :21].std() == pytest.approx(1 / 4, rel=0.15)
    for _ in range(90):
        observations, rewards, *_ = envs.step(agent.predict(observations)[0])
        total -= rewards.mean()
    assert 2 < total < 25


def test_an_episode_outlasts_the_delays_unless_its_length_is_given():
    slow = {"system": DelaySystem(0, -0.01, 1, 1, 3)}
    assert gym.make(rl(LINEAR), **slow).unwrapped.episode_duration == pytest.approx(6)
    assert gym.make(rl(LINEAR), episode_duration=30, **slow).unwrapped.episode_steps == 600


def test_a_plant_that_starts_at_rest_has_units_too():
    units = gym.make(rl(LINEAR), history_scale=0, process_noise=1, Q=4, max_input=6).unwrapped.units
    assert units.to_dict() == {"states": [3], "input": 6, "cost": 0.45}


@pytest.mark.parametrize(("env_id", "keywords"), [(CUTTING, {}), (TRAFFIC, {}), (LINEAR, LATE_INPUTS)])
def test_the_optimum_of_the_rescaled_model_is_the_rescaled_optimum(env_id, keywords):
    physical, rescaled = (OptimalAgent(gym.make(name, **keywords)) for name in (env_id, rl(env_id)))
    task, units = physical.task, rescaled.task.units
    assert taps_in(physical.taps, task, units) == pytest.approx(rescaled.taps, rel=1e-3, abs=1e-4)
    converted = taps_in(physical.gain.taps(task), task, units)
    assert converted == pytest.approx(rescaled.gain.taps(rescaled.task), rel=1e-3, abs=1e-4)
    assert pytest.approx(task.Q) == task_in(rescaled.task, None).Q


def test_a_history_is_given_in_the_envs_units():
    env, envs = gym.make(rl(CUTTING)), gym.make_vec(rl(CUTTING), 2)
    seen = env.reset(seed=0)[0]
    assert env.reset(options={"history": seen})[0] == pytest.approx(seen)
    assert envs.reset(options={"history": lambda theta: [theta, 1]})[0][1, :2] == pytest.approx([-1.3, 1])


@pytest.mark.parametrize("keywords", [{}, {"variation": 0.1}])
def test_the_batch_equals_single_envs(keywords):
    batched, looped = (gym.make_vec(rl(CUTTING), 2, mode, **keywords) for mode in (None, "sync"))
    agent, seen = InitialGainAgent(batched), batched.reset(seed=1)[0]
    assert seen == pytest.approx(looped.reset(seed=1)[0])
    for _ in range(45):
        ours, theirs = (envs.step(agent.predict(seen)[0]) for envs in (batched, looped))
        assert np.column_stack(ours[:4]) == pytest.approx(np.column_stack(theirs[:4]))
        seen = ours[0]


def test_the_picture_is_the_plants_own():
    envs = [gym.make(name, render_mode="rgb_array") for name in (LINEAR, rl(LINEAR))]
    for env in envs:
        env.reset(seed=0)
    assert np.array_equal(*(env.render() for env in envs))


def test_units_can_be_given():
    assert gym.make(rl(CUTTING), units={"states": 2}).unwrapped.units.to_dict()["states"] == [2, 2]
    for units, cause in (({"state": 1}, "keys states"), ({"cost": 0}, "positive"), ({"states": [1, 2, 3]}, "or 2")):
        with pytest.raises(TddpError, match=cause):
            gym.make(rl(CUTTING), units=units)
