import copy
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as check_env_sb3
from support import ALL_ENVS, CUTTING, CUTTING_NONLINEAR, LINEAR, TRAFFIC, linear_env, play

from tddp_gym import DelaySystem, Gain, TddpError, TddpWarning

EVERYTHING = {"observation_noise": 0.1, "process_noise": 0.1, "variation": 0.1}
LATE_INPUTS = {"system": DelaySystem(np.eye(2), -2 * np.eye(2), np.eye(2), 0.33, 0.12)}


@pytest.mark.parametrize(
    ("env_id", "keywords"),
    [
        *((name, {}) for name in ALL_ENVS),
        (CUTTING, EVERYTHING),
        (LINEAR, LATE_INPUTS),
        (CUTTING, {"outputs": ["position"]}),
    ],
)
def test_both_checkers_pass(env_id, keywords):
    # Each plant's picture has a test of its own.
    check_env(gym.make(env_id, **keywords).unwrapped, skip_render_check=env_id != CUTTING)
    check_env_sb3(gym.make(env_id, **keywords))
    assert gym.envs.registration.EnvSpec.from_json(gym.spec(env_id).to_json()) == gym.spec(env_id)


@pytest.mark.parametrize("env_id", ALL_ENVS)
def test_a_copy_goes_on_identically(env_id):
    env = gym.make(env_id, render_mode="rgb_array", **EVERYTHING)
    play(env, np.ones(30), seed=1)
    env.render()
    twin, action = pickle.loads(pickle.dumps(copy.deepcopy(env))), np.full(env.action_space.shape, 0.1, np.float32)
    for _ in range(150):
        assert np.array_equal(env.step(action)[0], twin.step(action)[0])
    assert np.array_equal(env.reset()[0], twin.reset()[0])


@pytest.mark.parametrize("env_id", ALL_ENVS)
def test_the_scene_and_the_window_both_move(env_id):
    env = gym.make(env_id, render_mode="rgb_array")
    play(env, np.ones(1), seed=0)
    before = env.render()
    for _ in range(39):
        env.step(np.full(env.action_space.shape, 0.3))
    changed = (env.render() != before).any(axis=2)[40:]
    assert before.dtype == np.uint8
    assert changed[:, :380].sum() > 300
    assert changed[:, 420:].sum() > 300


@pytest.mark.parametrize(("env_id", "steps", "size"), [(CUTTING, 200, 54), (TRAFFIC, 1000, 100)])
def test_an_episode_is_truncated_and_its_window_shifts(env_id, steps, size):
    env = gym.make(env_id)
    previous, n = env.reset(seed=0)[0], env.unwrapped.task.n_states
    for step in range(1, steps + 1):
        observation, reward, terminated, truncated, _ = env.step(np.zeros(1, dtype=np.float32))
        assert np.array_equal(observation[:-n], previous[n:])
        assert (type(reward), terminated, truncated) == (float, False, step == steps)
        previous = observation
    assert (previous.shape, previous.dtype) == ((size,), np.float64)


def test_the_three_forms_of_a_history_agree():
    env, theta = gym.make(CUTTING), np.linspace(-1.3, 0, 27)
    line = play(env, np.ones(40), options={"history": lambda t: [1 + t, 2]})[1]
    samples = np.column_stack([1 + theta, 2 + 0 * theta])
    assert play(env, np.ones(40), options={"history": samples})[1] == pytest.approx(line, rel=1e-12)
    assert play(env, np.ones(40), options={"history": samples.ravel()})[1] == pytest.approx(line, rel=1e-12)
    assert np.array_equal(env.reset(options={"history": [3, 4]})[0], np.tile([3, 4], 27))


def test_actions_are_clipped_and_stay_in_flight():
    env = linear_env(0, 0, 1, 0, 0.12, max_input=2)
    env.reset(options={"history": [0]})
    observation = [env.step(action)[0] for action in ([7], np.array([-0.5]), 0.25)][-1]
    assert observation == pytest.approx([2 * 0.03, 2, -1, 0.5])


def test_observation_noise_leaves_the_plant_and_reward_clean():
    inputs = np.ones(200)
    clean, noisy = (play(gym.make(CUTTING, observation_noise=s), inputs, seed=0) for s in (0, [0.1, 2]))
    assert noisy[1] == clean[1]
    assert (noisy[0] - clean[0]).std(0) == pytest.approx([0.1, 2], rel=0.15)


@pytest.mark.parametrize("dt", [0.05, 0.01])
def test_process_noise_gives_the_ornstein_uhlenbeck_variance(dt):
    envs = gym.make_vec(LINEAR, 4000, system=DelaySystem(-2, 0, 1, 0), process_noise=3, dt=dt)
    envs.reset(seed=0)
    states = [envs.step(np.zeros((4000, 1)))[0] for _ in range(round(3 / dt))][-1]
    assert states.var() == pytest.approx(3**2 / (2 * 2), rel=0.08)


def test_process_noise_is_held_over_a_step():
    """On x' = −a x, a held draw leaves 2 tanh(a dt / 2) / (a dt) of the variance that white noise would."""
    envs = gym.make_vec(LINEAR, 4000, system=DelaySystem(-100, 0, 1, 0), process_noise=3)
    envs.reset(seed=0)
    states = [envs.step(np.zeros((4000, 1)))[0] for _ in range(5)][-1]
    assert states.var() == pytest.approx(3**2 / (2 * 100) * np.tanh(2.5) / 2.5, rel=0.06)


def test_variation_redraws_the_plant_that_is_simulated():
    env, masses = gym.make(CUTTING, variation={"mass": 0.3, "tau": 0.2}), set()
    plant = env.unwrapped
    for seed in range(5):
        _, cost = play(env, np.ones(60), seed=seed)
        fixed = play(gym.make(CUTTING, mass=plant.mass, tau=plant.system.tau), np.ones(60), seed=seed)
        assert cost == pytest.approx(fixed[1], rel=1e-10)
        assert 1.4 <= plant.mass <= 2.6
        assert plant.system.tau <= plant.task.window
        masses.add(plant.mass)
    assert len(masses) == 5
    assert (plant.task.delay, plant.stiffness) == (1.3, 10)


def test_divergence_truncates_within_bounds():
    env, truncated = linear_env(30, 1, 1, 1), False
    env.reset(seed=0)
    while not truncated:
        observation, reward, terminated, truncated, info = env.step(np.zeros(1))
    assert (info["diverged"], terminated) == (True, False)
    assert observation in env.observation_space
    assert np.isfinite(reward)
    assert all(np.isfinite(env.step(np.zeros(1))[1]) for _ in range(1000))


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: DelaySystem(np.ones((2, 3)), 0, 1, 1), "A must be a square"),
        (lambda: DelaySystem(np.eye(2), np.eye(3), [0, 1], 1), r"Ad must have shape \(2, 2\)"),
        (lambda: DelaySystem(np.eye(2), np.eye(2), [[0, 1]], 1), "B must have shape"),
        (lambda: DelaySystem(np.eye(2), np.eye(2), [0, 1], [1, 2]), "one matrix per delay"),
        (lambda: DelaySystem(np.nan, 0, 1, 1), "A contains NaN"),
        (lambda: DelaySystem(1j, 0, 1, 1), "A must be real"),
        (lambda: DelaySystem(0, 0, 1, -1), "tau must not be negative"),
        (lambda: DelaySystem(0, 0, 1, 1, np.inf), "input_delay contains NaN or infinite"),
        (lambda: gym.make(CUTTING, Q=[[1, 2], [2, 1]]), "Q must be positive semidefinite"),
        (lambda: gym.make(CUTTING, Q=[1e12, -1e-6]), "Q must be positive semidefinite"),
        (lambda: gym.make(CUTTING, Q=[[1, 1], [0, 1]]), "Q must be symmetric"),
        (lambda: gym.make(CUTTING, R=0), "R must be positive definite"),
        (lambda: gym.make(CUTTING, dt=0), "dt must be positive"),
        (lambda: gym.make(CUTTING, dt=1e-9), "the limit is 100,000"),
        (lambda: gym.make(CUTTING, tau=1e9, window=1), "the limit is 100,000"),
        (lambda: gym.make(CUTTING, stiffness=1e12), "smaller dt"),
        (lambda: gym.make(CUTTING, initial_gain=[1, 2, 3]), "initial_gain must have shape"),
        (lambda: gym.make(CUTTING, variation={"colour": 0.1}), "no parameter"),
        (lambda: gym.make(TRAFFIC, n_drivers=2, alpha=[1, 2, 3]), "alpha must be one number or 2"),
        (lambda: gym.make(LINEAR, system="plant"), "must be a tddp_gym.DelaySystem"),
        (lambda: gym.make(CUTTING).reset(options={"history": np.ones((5, 2))}), r"shape \(27, 2\)"),
        (lambda: gym.make(CUTTING).reset(options={"history": lambda t: [1, 2, 3]}), "must return 2 values"),
        (lambda: gym.make(CUTTING).reset(options={"histroy": [1, 2]}), "Unknown reset options"),
        (lambda: play(gym.make(CUTTING), [0, np.nan]), "action contains NaN"),
        (lambda: play(gym.make(CUTTING).unwrapped, [[1, 2]]), "action must have shape"),
    ],
)
def test_bad_input_is_named(attempt, cause):
    with pytest.raises(TddpError, match=cause):
        attempt()


def test_an_unknown_keyword_is_named():
    with pytest.raises(TypeError, match="'detla'"):
        gym.make(CUTTING, detla=1)


def test_imports_stay_light():
    code = (
        "import sys, gymnasium; gymnasium.make('tddp_gym:tddp/MetalCutting-v0').reset();"
        "assert not {'agents', 'matplotlib'} & set(sys.modules);"
        "import agents; agents.ADPAgent('tddp/MetalCutting-v0').learn(500); print('torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize("jump", [-0.52, -0.3333, -0.3, -0.1371])
def test_a_jump_in_the_history_is_resolved(jump):
    """Under x' = −x(t − 1), a history of 1 before the jump and 0 after it gives x = −min(t, 1 + jump)."""
    states, cost = play(gym.make(LINEAR), np.zeros(20), options={"history": lambda theta: [float(theta < jump)]})
    corner = 1 + jump
    assert states[:, 0] == pytest.approx(-np.minimum(0.05 * np.arange(1, 21), corner), abs=1e-6)
    assert cost == pytest.approx(corner**3 / 3 + corner**2 * (1 - corner), rel=1e-5)


def test_a_jump_is_resolved_in_gains_too():
    gain = Gain.from_kernel([[0]], lambda theta: [[float(theta > -0.77)]], tau=1)
    assert gain([1]) == pytest.approx(-0.77, abs=1e-6)
    assert Gain.from_kernel([[0]], lambda _: [[1]], tau=1)(lambda t: [float(t > -0.41)]) == pytest.approx(-0.41)


def test_a_history_that_stays_smoothed_is_announced():
    with pytest.warns(TddpWarning, match="too rough"):
        gym.make(LINEAR).reset(options={"history": lambda theta: [hash(theta) * 7919 % 101]})
    env = gym.make(CUTTING_NONLINEAR)
    env.reset(options={"history": lambda theta: [float(theta < -0.5), 0]})
    with pytest.warns(TddpWarning, match="multiple of dt"):
        env.reset(options={"history": lambda theta: [float(theta < -0.52), 0]})
