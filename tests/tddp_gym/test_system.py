"""Plants as people have them: without a state delay, with several input delays, or from another library."""

import control
import gymnasium as gym
import numpy as np
import pytest
from scipy import signal
from scipy.linalg import expm, solve_discrete_are
from support import LINEAR, play, relative

from agents import ADPAgent, DLQRAgent, IdentifiedLQRAgent, OptimalAgent, excess_cost
from tddp_gym import DelaySystem, TddpError, theory
from tddp_gym.theory.sampled import growth_rate
from tddp_scripts.studies.adaptive import linear_dynamics, solve_adaptively

A, AD = [[0, 1], [-4, 0.2]], [[0, 0], [1, 0.3]]
SEVERAL = DelaySystem(A, AD, [[0, 1], [0.5, 0], [0, -0.7]], 0.77, input_delay=[0, 0.12, 0.4])


def test_the_state_delay_is_optional():
    assert DelaySystem(A, B=[0, 1], input_delay=15) == DelaySystem(A, np.zeros((2, 2)), [0, 1], 0, 15)
    env = gym.make(LINEAR, system={"A": -1, "B": [1, 2], "input_delay": [0.1, 0.3]})
    assert env.unwrapped.task.inputs_in_flight == 6


def test_several_input_delays_match_an_adaptive_solver():
    env, inputs = gym.make(LINEAR, system=SEVERAL), np.random.default_rng(0).normal(size=(40, 1))

    def history(theta):
        return np.cos(2 * theta + np.arange(2))

    states, cost = play(env, inputs, options={"history": history})
    truth = solve_adaptively(linear_dynamics(SEVERAL), SEVERAL.delays, env.unwrapped.task, history, inputs)
    assert relative(states, truth[0]) < 1e-8
    assert cost == pytest.approx(truth[1], rel=1e-8)


def test_the_optimum_under_two_input_delays_is_the_discrete_lqr():
    """x' = 0.5 x + u(t − 0.1) − 0.4 u(t − 0.3), on the state [x; three inputs in flight]."""
    dt, env = 0.1, gym.make(LINEAR, system=DelaySystem(0.5, B=[1, -0.4], input_delay=[0.1, 0.3]), dt=0.1)
    rate = np.zeros((5, 5))
    rate[0] = 0.5, -0.4, 0, 1, 0
    paths = np.array([expm(rate * time)[0] for time in dt * (np.arange(2000) + 0.5) / 2000])
    weight = dt * (paths.T @ paths / 2000 + np.diag([0, 0, 0, 0, 1]))
    step = np.vstack([expm(rate * dt)[0], np.eye(3, 5, 2)])
    P = solve_discrete_are(step[:, :4], step[:, 4:], weight[:4, :4], weight[4:, 4:])
    rows = weight[4:] + step[:, 4:].T @ P @ step
    assert OptimalAgent(env).taps == pytest.approx(rows[:, :4] / rows[0, 4], rel=1e-5)


def test_the_continuous_optimum_predicts_its_own_cost():
    solution = theory.solve_lqr(SEVERAL, 1, 1, tolerance=1e-4)
    env = gym.make(LINEAR, system=SEVERAL, dt=0.01, episode_duration=20)
    agent, observation, cost = OptimalAgent(env), env.reset(options={"history": [1, 0]})[0], 0
    for _ in range(2000):
        observation, reward, *_ = env.step(agent.predict(observation)[0])
        cost -= reward
    assert cost == pytest.approx(solution.value([1, 0]), rel=1e-3)
    slowest = theory.characteristic_roots(SEVERAL, solution.gain, count=1)[0].real
    assert growth_rate(SEVERAL, agent.task, agent.taps) == pytest.approx(slowest, rel=0.02)


@pytest.mark.parametrize(("kind", "bound"), [(ADPAgent, 1e-3), (IdentifiedLQRAgent, 1e-3), (DLQRAgent, 0.05)])
def test_agents_take_several_input_delays(kind, bound, tmp_path):
    env = gym.make(LINEAR, system=SEVERAL)
    agent = kind.load(kind(env, seed=0).learn(2000).save(tmp_path / "agent"))
    assert agent.task.input_delay == (0, 0.12, 0.4)
    assert abs(excess_cost(agent, env, 20)) < bound


def response(system, s):
    B = sum(np.exp(-s * delay) * B for delay, B in zip(system.input_delays, system.input_matrices, strict=True))
    return np.linalg.solve(s * np.eye(system.n_states) - system.A, B)


@pytest.mark.parametrize(
    "model",
    [
        control.tf([3, 1], [2, 5, 4, 1]),
        signal.TransferFunction([3, 1], [2, 5, 4, 1]),
        signal.ZerosPolesGain([-1 / 3], [-1, -1, -0.5], 1.5),
    ],
)
def test_the_first_state_of_a_transfer_function_is_its_output(model):
    system, s = DelaySystem.from_control(model, input_delay=1.5), 0.7j
    assert response(system, s)[0, 0] == pytest.approx(np.exp(-1.5 * s) * (3 * s + 1) / np.polyval([2, 5, 4, 1], s))


def test_a_matrix_of_transfer_functions_gets_a_minimal_realisation():
    model = control.tf([[[1], [2]], [[0], [1e-3]]], [[[1, 0], [1, 0]], [[1], [160, 28, 1]]])
    system, s = DelaySystem.from_control(model, input_delay=[1, 7]), 0.3j
    assert system.n_states == 3
    assert response(system, s)[:2] == pytest.approx(model(s) * np.exp(-s * np.array([1, 7])), abs=1e-12)


@pytest.mark.parametrize("make", [control.ss, signal.StateSpace])
def test_a_state_space_keeps_its_states(make):
    assert DelaySystem.from_control(make(A, [[0], [1]], [[1, 0]], 0), 2) == DelaySystem(A, B=[0, 1], input_delay=2)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: DelaySystem(A), "B is missing"),
        (lambda: DelaySystem(A, AD, [0, 1]), "Ad and tau go together"),
        (lambda: DelaySystem(A, B=[0, 1], input_delay=[1, 2]), "one matrix per input delay"),
        (lambda: DelaySystem.from_control(control.tf([1], [1, 1], 0.1)), "discrete time"),
        (lambda: DelaySystem.from_control(control.tf([1, 2], [1, 1])), "straight to an output"),
        (lambda: DelaySystem.from_control(control.ss(-1, 1, 1, 0.5)), "D passes an input straight"),
        (lambda: DelaySystem.from_control(control.tf([1], [1, 1]), [1, 2]), "each of the 1 inputs"),
        (lambda: DelaySystem.from_control("1/s"), "state space or a transfer function"),
    ],
)
def test_bad_input_is_named(attempt, cause):
    with pytest.raises(TddpError, match=cause):
        attempt()
