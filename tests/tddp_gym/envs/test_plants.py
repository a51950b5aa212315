import gymnasium as gym
import numpy as np
import pytest
from support import CUTTING, CUTTING_NONLINEAR, TRAFFIC, TRAFFIC_NONLINEAR, play, relative

from agents import OptimalAgent
from agents.env_spec import EnvSpec
from agents.evaluation import speed_amplification
from tddp_scripts.studies.adaptive import solve_adaptively

DRIVERS = {"n_drivers": 2, "alpha": [0.4, 0.6], "beta": [0.5, 0.3], "tau": [0.9, 0.62]}


def lead(time):
    return 4 * np.sin(0.9 * time) ** 3 if time > 0 else 0.0


def traffic(desired_speed, limits):
    def rate(time, x, delayed, u):
        speeds = [lead(time), x[1], x[3], x[5]]
        accelerations = []
        for index, (alpha, beta, tau, seen) in enumerate(zip(*list(DRIVERS.values())[1:], delayed, strict=True)):
            ahead, headway, speed = [lead(time - tau), *seen][2 * index : 2 * index + 3]
            accelerations.append(alpha * (desired_speed(headway) - speed) + beta * (ahead - speed))
        return np.column_stack([-np.diff(speeds), np.clip([*accelerations, *u], *limits)]).ravel()

    return rate


def range_policy(deviation):
    return 15 * (1 - np.cos(np.pi * (np.clip(20 + deviation, 5, 35) - 5) / 30)) - 15


def cutting(_, x, delayed, u):
    force = 5 / 0.75 * ((max(5 + delayed[0][0] - x[0], 0) / 5) ** 0.75 - 1)
    return np.array([x[1], -10 * x[0] + (force - 0.2 * x[1] + u[0]) / 2])


@pytest.mark.parametrize(
    ("env_id", "keywords", "dynamics", "size", "tolerance"),
    [
        (TRAFFIC, {**DRIVERS, "lead_speed": lead}, traffic(lambda h: 1.5708 * h, (-np.inf, np.inf)), 3, 1e-8),
        (TRAFFIC_NONLINEAR, {**DRIVERS, "lead_speed": lead}, traffic(range_policy, (-5, 2)), 18, 1e-5),
        (CUTTING_NONLINEAR, {}, cutting, 1, 1e-8),
        (CUTTING_NONLINEAR, {}, cutting, 15, 1e-5),
    ],
)
def test_the_written_equations_match_an_adaptive_solver(env_id, keywords, dynamics, size, tolerance):
    env = gym.make(env_id, **keywords)
    task, inputs = env.unwrapped.task, np.random.default_rng(0).uniform(-5, 5, (80, 1))

    def history(theta):
        return size * np.cos(2 * theta + np.arange(task.n_states))

    states, cost = play(env, inputs, options={"history": history})
    truth = solve_adaptively(dynamics, keywords.get("tau", [1.3]), task, history, inputs, 1e-11)
    assert relative(states, truth[0]) < tolerance
    assert cost == pytest.approx(truth[1], rel=tolerance)


@pytest.mark.parametrize(
    ("nonlinear", "linear", "keywords", "large"),
    [(CUTTING_NONLINEAR, CUTTING, {}, 10), (TRAFFIC_NONLINEAR, TRAFFIC, {"range_slope": np.pi / 2}, 10)],
)
def test_small_motions_are_linear_and_large_ones_are_not(nonlinear, linear, keywords, large):
    def gap(size):
        start = {"options": {"history": lambda theta: np.full(n, size * np.cos(3 * theta))}}
        return relative(*(play(env, np.full(150, size / 10), **start)[0] for env in envs))

    envs = gym.make(nonlinear), gym.make(linear, **keywords)
    n = envs[0].unwrapped.task.n_states
    assert gap(1e-4) < 1e-5
    assert gap(large) > 1e-2


@pytest.mark.parametrize("env_id", [CUTTING_NONLINEAR, TRAFFIC_NONLINEAR])
def test_random_starts_are_possible_motions(env_id):
    env = gym.make(env_id, dt=0.005)
    window = env.unwrapped.task.split(env.reset(seed=0)[0])[0]
    rates = window @ env.unwrapped.system.A.T
    assert relative(np.gradient(window, 0.005, axis=0)[1:-1, ::2], rates[1:-1, ::2]) < 1e-3


def test_a_collision_is_reported():
    env = gym.make(TRAFFIC_NONLINEAR)
    env.reset(options={"history": np.zeros(4)})
    # At the limit of 2 m/s², the gap of 20 m closes after √20 = 4.47 s.
    flags = [env.step(np.ones(1))[4]["collision"] for _ in range(100)]
    assert flags.index(True) + 1 == 90


def test_the_amplification_is_the_drivers_frequency_response():
    s = 0.45j
    expected = abs((0.2 * s + 0.15708) / (s**2 * np.exp(1.2 * s) + 0.3 * s + 0.15708))
    times = np.arange(0, 1000.1, 0.1)
    profile = np.column_stack([times, np.sin(0.45 * times)])
    env = EnvSpec(TRAFFIC, {"n_drivers": 2, "lead_speed": profile, "episode_duration": 1000, "dt": 0.2})
    gains = speed_amplification(OptimalAgent(env.make()), env, 0)
    assert gains[:2] == pytest.approx([expected, expected**2], rel=0.04)
