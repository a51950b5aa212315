import gymnasium as gym
import numpy as np
import pytest
from scipy.linalg import expm, solve_discrete_are
from support import CUTTING, TRAFFIC, acting, episode_cost, linear_env, relative

from agents import DLQRAgent, InitialGainAgent, OptimalAgent, excess_cost
from tddp_gym import TddpError
from tddp_gym.theory.sampled import growth_rate, semi_discretise

A, AD = np.array([[0, 1], [-4, 0.2]]), [[0, 0], [1, 0.3]]


@pytest.mark.parametrize(("env_id", "expected"), [(CUTTING, 251.295557), (TRAFFIC, 85.945745)])
def test_the_held_optimum_costs_the_reference_value(env_id, expected):
    env = gym.make(env_id, episode_duration=300)
    task = env.unwrapped.task
    cost = episode_cost(env, acting(OptimalAgent(env), task.max_input), options={"history": np.ones(task.n_states)})
    assert cost == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("input_delay", [0, 0.02, 0.05, 0.33])
def test_no_change_of_a_tap_lowers_the_cost(input_delay):
    env = linear_env(A, AD, [0, 1], 0.42, input_delay, episode_duration=25)
    taps, random = OptimalAgent(env).taps, np.random.default_rng(0)

    def cost(change):
        return episode_cost(env, lambda s: -(taps + change) @ s / 100, options={"history": [1, -1]})

    for change in random.normal(0, 0.01, (3, *taps.shape)):
        up, down, best = cost(change), cost(-change), cost(0)
        assert min(up, down) > best
        assert abs(up - down) < 0.1 * (up + down - 2 * best)


def test_dlqr_without_a_delayed_term_is_scipys():
    step = expm(0.05 * np.block([[A, np.eye(2, 1, -1)], [np.zeros((1, 3))]]))
    F, G = step[:2, :2], step[:2, 2:]
    P = solve_discrete_are(F, G, np.eye(2), 1)
    taps = DLQRAgent(linear_env(A, 0 * A, [0, 1], 0.2)).taps
    assert relative(taps[:, -2:], np.linalg.solve(1 + G.T @ P @ G, G.T @ P @ F)) < 1e-9


def test_semi_discretisation_predicts_a_step_to_third_order():
    errors = []
    for dt in (0.1, 0.05):
        env = linear_env(A, AD, [0, 1], 0.8, 0.2, dt=dt).unwrapped
        before = env.reset(options={"history": lambda theta: np.exp(theta) * np.array([1, 2])})[0]
        errors.append(np.abs(semi_discretise(env.system, env.task) @ [*before, 1] - env.step([0.01])[0]).max())
    assert errors[0] / errors[1] == pytest.approx(8, rel=0.15)


def test_the_baselines_rank_as_they_should():
    assert 0 < excess_cost(DLQRAgent(CUTTING), CUTTING) < 1e-3
    assert 0.5 < excess_cost(InitialGainAgent(CUTTING), CUTTING) < 1.2


@pytest.mark.parametrize(("gain", "input_delay"), [([1, 2], 0), ([0, 0], 0), ([1, 2], 0.17), ([1, 45], 0)])
def test_the_growth_rate_is_the_simulated_one(gain, input_delay):
    env = linear_env(A, AD, [0, 1], 0.77, input_delay, initial_gain=gain, max_input=1e11).unwrapped
    agent, observation, sizes = InitialGainAgent(env), env.reset(seed=0)[0], []
    while len(sizes) < 1200 and np.abs(observation).max() < 1e8:
        observation = env.step(acting(agent, 1e11)(observation))[0]
        sizes.append(np.log(np.linalg.norm(observation)))
    late = sizes[len(sizes) // 2 :]
    assert growth_rate(env.system, env.task, agent.taps) == pytest.approx(
        np.polyfit(0.05 * np.arange(len(late)), late, 1)[0], rel=0.03
    )


def test_a_window_shorter_than_the_delay_is_refused():
    with pytest.raises(TddpError, match="window at least as long"):
        OptimalAgent(gym.make(CUTTING, window=0.5))
