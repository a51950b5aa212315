"""The agent that plans on a learned step."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import lsq_linear
from support import CUTTING, LINEAR, episode_cost

from agents import PlanningAgent, excess_cost, load_agent
from agents.planning.regression import fit_regression
from tddp_gym import DelaySystem, TddpError, TddpWarning

PENDULUM = "tddp/PendulumSwingUp-v0"


@pytest.fixture(scope="module")
def swinging():
    return PlanningAgent(gym.make_vec(PENDULUM, 4, mass=0.9), seed=0).learn(3_000)


def test_the_regression_finds_the_entries_of_a_product_and_its_slopes():
    rows = np.random.default_rng(0).normal(0, 1, (1_500, 7)) * np.logspace(-2, 2, 7) + 1

    def step(rows):
        return rows[:, :1] + 0.01 * rows[:, 6:] + np.sin(rows[:, 3:4]) * rows[:, 1:2]

    fitted = fit_regression(rows, step(rows), slice(0, 1), np.arange(1_500) % 5 == 0)
    assert sorted(fitted.entries) == [1, 3]
    inner = 1 + (rows[:50] - 1) / 2
    assert fitted(inner) == pytest.approx(step(inner), abs=2e-3)
    for entry, nudge in enumerate(1e-4 * np.diag(rows.std(0))):
        change = (fitted(inner + nudge) - fitted(inner - nudge))[:, 0]
        assert 2 * nudge[entry] * fitted.slopes(inner)[:, 0, entry] == pytest.approx(change, abs=1e-8)


def test_a_far_run_among_the_held_out_rows_does_not_hide_the_nonlinearity():
    rows, held_out = np.random.default_rng(0).normal(0, 2, (1_500, 3)), np.arange(1_500) >= 1_200
    rows[-60:, 1] = np.linspace(5, 18, 60)
    fitted = fit_regression(rows, rows[:, :1] + np.sin(rows[:, 1:2]), slice(0, 1), held_out)
    assert fitted.errors < 0.01


def test_it_swings_the_pendulum_up_and_is_saved(swinging, tmp_path):
    loaded = load_agent(swinging.save(tmp_path / "agent"))
    assert excess_cost(loaded, gym.make(PENDULUM, mass=0.9), 5) < 0.05
    assert loaded.report.good
    assert loaded.report.held_out_error < 0.01
    assert "held-out error" in str(loaded.report)
    with pytest.raises(TddpError, match="no taps"):
        loaded.controller()


def test_the_report_says_when_a_plan_leaves_the_data(swinging, tmp_path):
    agent = load_agent(swinging.save(tmp_path / "agent"))
    agent.predict([0, 60, 0, 0, 0, 0])
    assert agent.report.status == "doubtful"
    assert "leaves the data" in str(agent.report)


def test_a_weak_late_motor_reaches_the_top_without_a_spare_swing():
    """A model from random inputs alone overrates the upswing here, and its plans fall short again and again."""
    env = gym.make(PENDULUM, mass=1.2, input_delay=0.3)
    assert excess_cost(PlanningAgent(env, seed=15).learn(5_000), env, 5) < 0.05


def test_it_swings_up_under_a_lag_and_keeps_that_in_its_file(tmp_path):
    env = gym.make(PENDULUM, action_lag=2, sensor_lag=1)
    agent = load_agent(PlanningAgent(env, seed=0).learn(3_000).save(tmp_path / "agent"))
    assert excess_cost(agent, env, 2) < 0.1


def test_noisy_readings_put_the_model_in_doubt():
    with pytest.warns(TddpWarning, match="may be noisy"):
        agent = PlanningAgent(gym.make(LINEAR, observation_noise=0.005), seed=0).learn(1_000)
    assert agent.report.status == "doubtful"


def test_on_a_linear_plant_it_is_the_optimum():
    assert excess_cost(PlanningAgent(CUTTING, seed=0).learn(2_000), CUTTING, 20) < 1e-3


@pytest.mark.filterwarnings("ignore:A plan leaves")
def test_where_two_inputs_are_limited_it_finds_the_best_sequence():
    """The truth is bounded least squares on the plant's own responses. One agent runs two episodes in a row."""
    system = DelaySystem([[0, 1], [0, 0]], [[0, 0], [-0.1, 0]], [[0.2, 0], [1, 0.5]], 0.5)
    keywords = {"system": system, "dt": 0.1, "episode_duration": 14, "max_input": 0.3, "R": 0.01, "Q": [1, 0.01]}
    env = gym.make(LINEAR, **keywords)
    agent = PlanningAgent(env, seed=0).learn(1_500)
    for start in ([2, 0], [-1, 1]):
        envs, pulses = gym.make_vec(LINEAR, 281, **keywords), np.eye(281, 280, -1).reshape(281, 140, 2)
        envs.reset(options={"history": start})
        states = np.hstack([envs.step(pulses[:, k])[0][:, -2:] * [1, 0.1] for k in range(140)])
        matrix = np.vstack([(states[1:] - states[0]).T, 0.03 * np.eye(280)])
        best = iter(lsq_linear(matrix, -np.pad(states[0], (0, 280)), (-1, 1), "bvls").x.reshape(140, 2))
        least = episode_cost(env, lambda _, best=best: next(best), options={"history": start})
        assert episode_cost(env, lambda seen: agent.predict(seen)[0], options={"history": start}) < 1.01 * least


def test_what_it_cannot_learn_is_named():
    with pytest.raises(TddpError, match="too few"):
        PlanningAgent(PENDULUM).learn(100)
    with pytest.raises(TddpError, match="periodic"):
        PlanningAgent("tddp/Milling-v0")
    with pytest.raises(TddpError, match="input may be too weak"):
        PlanningAgent(gym.make(LINEAR, system=DelaySystem(0.5, B=0.0)), seed=0).learn(1_000)
