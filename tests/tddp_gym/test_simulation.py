import math

import gymnasium as gym
import numpy as np
import pytest
from scipy.linalg import expm
from support import CUTTING, TRAFFIC, linear_env, play, relative

from tddp_gym import DelaySystem
from tddp_gym.envs.linear_delay import LinearDelayEnv
from tddp_scripts.studies.adaptive import linear_dynamics, solve_adaptively

A, ECHO, DRAG = [[0, 1], [-9, -0.3]], [[0, 0.2], [2, -0.5]], [[-0.4, 0], [0.3, 1]]


def wavy(size):
    return lambda theta: np.sin(np.linspace(3, 9, size) * theta + np.arange(size)) + 0.5


def assert_matches_scipy(env, steps, tolerance):
    plant = env.unwrapped
    task, system, history = plant.task, plant.system, wavy(plant.task.n_states)
    inputs = np.random.default_rng(0).uniform(-5, 5, (steps, task.n_inputs))
    states, cost = play(env, inputs, options={"history": history})
    truth = solve_adaptively(linear_dynamics(system), system.delays, task, history, inputs, 1e-12)
    assert relative(states, truth[0]) < tolerance
    assert cost == pytest.approx(truth[1], rel=tolerance)


def test_the_delayed_exponential():
    # x' = −x(t − 1) from x = 1 is Σ (−1)ᵏ (t − k + 1)ᵏ / k!.
    states, _ = play(linear_env(0, -1, 1, 1), np.zeros(160), options={"history": [1]})
    exact = [
        sum((-1) ** k * (t - k + 1) ** k / math.factorial(k) for k in range(int(t) + 2))
        for t in 0.05 * np.arange(1, 161)
    ]
    assert relative(states[:, 0], exact) < 1e-12


def test_the_cost_of_a_ramp():
    # Over the first second x = 1 + 2t, so the cost is 2 · 13/3 + 0.5 · 9.
    _, cost = play(linear_env(0, -1, 1, 1, Q=2, R=0.5), np.full(20, 3), options={"history": [1]})
    assert cost == pytest.approx(26 / 3 + 4.5, rel=1e-13)


def test_no_delay_is_the_ordinary_equation():
    states, _ = play(linear_env(A, ECHO, [0, 1], 0), np.full(60, 2), options={"history": [1, -1]})
    generator = np.block([[np.add(A, ECHO), np.array([[0], [1]])], [np.zeros((1, 3))]])
    assert relative(states[-1], (expm(3 * generator) @ [1, -1, 2])[:2]) < 1e-11


@pytest.mark.parametrize("env_id", [CUTTING, TRAFFIC])
def test_the_paper_plants_match_an_adaptive_solver(env_id):
    assert_matches_scipy(gym.make(env_id), 120, 1e-10)


@pytest.mark.parametrize(
    "system",
    [
        (A, ECHO, [0, 1], 0.437),
        (A, ECHO, [0, 1], 0.013),
        (A, [ECHO, DRAG], np.eye(2), [0.81, 0.234]),
        (A, ECHO, [0, 1], 0.5, 0.2),
        (A, ECHO, [0, 1], 0.33, 0.021),
        (A, [ECHO, DRAG], [1, 1], [0.03, 0.611], 0.127),
        (-3, -14, 20, 0.071),
        ([[0, 1], [-3600, -1]], [[0, 0], [300, 0]], [0, 60], 0.25),
    ],
)
def test_general_delays_match_an_adaptive_solver(system):
    assert_matches_scipy(linear_env(*system), 40, 1e-7)


@pytest.mark.parametrize("tau", [0.3, 0.317])
def test_a_stiff_plant_matches_an_adaptive_solver(tau):
    assert_matches_scipy(linear_env([[-2000, 900], [1, -1]], [[1, 5], [2, -1]], [500, 1], tau), 16, 1e-7)


@pytest.mark.parametrize("nodes", [1, 2, 3])
def test_the_order_of_convergence(nodes, monkeypatch):
    monkeypatch.setattr(LinearDelayEnv, "nodes", nodes)
    # e^{st} solves x' = a x + b x(t − 1) when a = s − b e^{−s}.
    s, b, steps, errors = 0.7, -0.4, np.array([4, 8, 16, 32]), []
    system = DelaySystem(s - b * np.exp(-s), b, 1, 1)
    for count in steps:
        env = LinearDelayEnv(system=system, dt=1 / count)
        state = play(env, np.zeros(3 * count), options={"history": lambda theta: [np.exp(s * theta)]})[0][-1]
        errors.append(abs(state.item() - np.exp(3 * s)))
    assert -np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(2 * nodes - 1, abs=0.25)


@pytest.mark.parametrize("tau", [1.3, 20.0])
def test_a_random_start_is_the_papers_sum_of_sines(tau):
    draws = np.random.default_rng(5).uniform(-10, 10, (2, 51))

    def history(theta):
        return draws[:, 0] + 10 * np.sin(draws[:, 1:] * theta).sum(1)

    env = gym.make(CUTTING, tau=tau)
    assert relative(env.reset(seed=5)[0], env.reset(options={"history": history})[0]) < 1e-12
    drawn, given = play(env, np.ones(40), seed=5), play(env, np.ones(40), options={"history": history})
    assert relative(drawn[0], given[0]) < 1e-12
