"""A plant from one function, against an adaptive solver."""

import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from support import LAGS, play, relative

from agents import ADPAgent, excess_cost
from tddp_gym import TddpError, TddpWarning, register_plant
from tddp_scripts.studies.adaptive import solve_adaptively

SCALAR = {"n_states": 1, "n_inputs": 1, "delays": [1.0], "max_input": 2}


def ikeda(x, delayed, u):
    return [-x[0] + 4 * np.sin(delayed[0][0]) + u[0]]


def tangled(x, delayed, u):
    """The inputs multiply states, and lie inside functions."""
    return [
        x[1] * (1 + 0.3 * np.tanh(u[1])),
        -np.sin(x[0] + 0.5 * u[0]) - 0.4 * x[1] * delayed[1][1] ** 2 + 0.5 * delayed[0][0] * np.cos(u[1]),
    ]


def error_against_scipy(env_id, slope, steps=60, rest=(0, 0)):
    env = gym.make(env_id)
    task, random = env.unwrapped.task, np.random.default_rng(1)
    inputs = task.max_input * random.uniform(-1, 1, (steps, task.n_inputs))

    def history(theta):
        return 0.8 * np.cos(2 * theta + np.arange(task.n_states))

    def rate(_, x, delayed, u):
        return np.array(slope(x + rest[0], np.add(delayed, rest[0]), u + rest[1]), dtype=float)

    states, cost = play(env, inputs, options={"history": history})
    truth = solve_adaptively(rate, [delay or 9.0 for delay in task.delays], task, history, inputs, 1e-11)
    return max(relative(states, truth[0]), abs(cost / truth[1] - 1))


@pytest.mark.parametrize(
    ("slope", "keywords"),
    [
        (ikeda, SCALAR | {"delays": [2.0], "max_input": 5}),
        (ikeda, SCALAR | {"delays": [0.031], "input_delay": 0.12}),
        (tangled, {"n_states": 2, "n_inputs": 2, "delays": [0.4, 0.77], "max_input": 2, "Q": [1, 2]}),
        (lambda x, _, u: [x[1], 3 * (1 - x[0] ** 2) * x[1] - x[0] + u[0]], SCALAR | {"n_states": 2, "delays": []}),
        (lambda x, delayed, u: [-500 * x[0] + 300 * np.sin(delayed[0][0]) + 90 * u[0]], SCALAR),
        (lambda x, delayed, u: [-x[0] + np.sin(9 * delayed[0][0]) + u[0]], SCALAR | {"dt": 0.1}),
    ],
)
def test_a_smooth_plant_matches_an_adaptive_solver(slope, keywords):
    assert error_against_scipy(register_plant("Mine", slope, **keywords), slope, 40) < 1e-6


def test_an_equilibrium_that_an_input_holds_is_the_goal():
    def slope(x, delayed, u):
        return [x[0] * (1 - delayed[0][0] / 4) - u[0] * x[0]]

    env_id = register_plant("Fishery", slope, **SCALAR | {"max_input": 0.25}, equilibrium=([3], [0.25]))
    system = gym.make(env_id).unwrapped.system
    assert (system.A.item(), system.Ad.item(), system.B.item()) == pytest.approx((0, -0.75, -3), abs=1e-8)
    assert error_against_scipy(env_id, slope, rest=(3, 0.25)) < 1e-7
    assert np.abs(play(gym.make(env_id), np.zeros(50), options={"history": [1e-13]})[0]).max() < 1e-12


@pytest.mark.parametrize(
    "slope",
    [
        lambda x, delayed, u: [-x[0] + np.clip(20 * delayed[0][0], -3, 3) + u[0]],
        lambda x, delayed, u: [-x[0] - 2.0 * (delayed[0][0] > 0.3) + u[0]],
    ],
)
@pytest.mark.filterwarnings("ignore:The slope varies")
def test_a_plant_with_corners_or_jumps_is_told_its_accuracy(slope):
    with pytest.warns(TddpWarning, match="trial runs are off"):
        env_id = register_plant("Rough", slope, **SCALAR)
    with pytest.warns(TddpWarning, match="trial runs are off"):
        assert error_against_scipy(env_id, slope, 40) < gym.make(env_id).unwrapped.accuracy < 0.03


def test_a_start_beyond_the_trial_runs_is_announced_or_refused():
    env = gym.make(register_plant("Cubic", lambda x, _, u: [-(x[0] ** 3) + u[0]], **SCALAR))
    with pytest.raises(TddpError, match=r"x = \[50\.\].*too stiff"):
        play(env, [0], options={"history": [50]})
    env = gym.make(register_plant("Ikeda", ikeda, **SCALAR))
    with pytest.warns(TddpWarning, match="a step may be off"):
        play(env, np.zeros(20), options={"history": lambda theta: [300 * (1 + theta) * theta]})


@pytest.mark.filterwarnings("ignore:The slope varies")
def test_an_escape_in_finite_time_is_a_divergence():
    """x' = x² from x = 1 escapes at t = 1."""
    envs = gym.make_vec(register_plant("Square", lambda x, _, u: [x[0] ** 2 + u[0]], **SCALAR), 2)
    envs.reset(options={"history": [1]})
    steps = [envs.step(np.array([[0], [-0.5]])) for _ in range(30)]
    diverged = np.array([info["diverged"] for *_, info in steps])
    assert np.argwhere(diverged)[0].tolist() in ([18, 0], [19, 0])
    assert not diverged[:, 1].any()
    assert all(seen in envs.observation_space and np.isfinite(rewards).all() for seen, rewards, *_ in steps)


def test_every_id_works_with_every_kind_of_keyword():
    env_id = register_plant("Ikeda", ikeda, **SCALAR, variation={"tau": 0.1}, state_names=["phase"], R=[0.5])
    for name in (env_id, "tddp-rl/Ikeda-v0", "tddp-rl/Ikeda-v1"):
        keywords = {"episode_duration": 1, "process_noise": 0.1, "outputs": ["phase"], "window": 3, **LAGS}
        env = gym.make(EnvSpec.from_json(gym.make(name, render_mode="rgb_array").spec.to_json()))
        check_env(pickle.loads(pickle.dumps(env.unwrapped)))
        native, looped = (gym.make_vec(name, 2, mode, **keywords) for mode in (None, "sync"))
        assert native.reset(seed=0)[0] == pytest.approx(looped.reset(seed=0)[0])
        for actions in np.random.default_rng(0).uniform(-1, 1, (30, 2, 1)):
            assert native.step(actions)[0] == pytest.approx(looped.step(actions)[0], rel=1e-5, abs=1e-7)


def test_a_linear_slope_is_the_linear_plant_and_is_learned():
    env_id = register_plant("Linear", lambda x, delayed, u: u - delayed[0], n_states=1, n_inputs=1, delays=[1])
    ours, theirs = (play(gym.make(name), np.ones(50), seed=0)[0] for name in (env_id, "tddp/LinearDelay-v0"))
    assert relative(ours, theirs) < 1e-9
    assert excess_cost(ADPAgent(env_id, seed=0).learn(500), env_id, 5) < 1e-3


@pytest.mark.parametrize(
    ("slope", "keywords", "cause"),
    [
        (lambda x, _, u: [math.sin(x[0])], {}, "np.sin"),
        (lambda x, _, u: [x[0] if x[0] > 0 else u[0]], {}, "np.where"),
        (lambda x, _, u: [-x[0] * np.linalg.norm(x)], {}, "mixes the entries"),
        (lambda x, _, u: [x[0], u[0]], {}, "list of 1"),
        (lambda x, _, u: -x[0], {}, "list of 1"),
        (ikeda, {"delays": []}, "IndexError"),
        (lambda x, _, u: [1 - x[0] + u[0]], {}, "must be an equilibrium"),
        (lambda x, _, u: [u[0] - np.sign(x[0])], {}, "jumps at the equilibrium"),
        (lambda x, _, u: [u[0] - 2.0 * (x[0] > 0.2)], {}, "jumps"),
        (lambda x, _, u: [u[0] - 1e4 * x[0] ** 3], {}, "too stiff"),
        (lambda x, _, u: [u[0] + 1 - np.sqrt(1 + x[0])], {}, "NaN"),
        (ikeda, {"delays": [-1]}, "negative"),
        (ikeda, {"equilibrium": [0, 0, 0]}, "equilibrium must have shape"),
        (ikeda, {"mass": 2}, "no keyword"),
        (ikeda, {"name": "Heater"}, "built-in"),
        (ikeda, {"name": "my/plant"}, "one word"),
    ],
)
def test_a_plant_that_cannot_be_simulated_is_refused_and_not_registered(slope, keywords, cause):
    with pytest.raises(TddpError, match=cause):
        register_plant(slope=slope, **{"name": "Bad"} | SCALAR | keywords)
    assert "tddp/Bad-v0" not in gym.registry
