"""Neither the length of a step nor the units of the states and of time may spoil the result."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are
from support import relative

from agents import ADPAgent
from agents.adp.fit import fit
from agents.adp.settings import Settings
from agents.common.identify.survey import survey_data
from agents.common.interface.env_link import link_to
from agents.evaluation import evaluate, optimal_score
from agents.learning.exploration import collect
from tddp_gym import DelaySystem, TddpWarning
from tddp_scripts.studies.plants import lag, linear_env, turning


def oscillator(radians_a_step):
    omega = radians_a_step / 0.05
    system = DelaySystem([[0, 1], [-(omega**2), -0.1 * omega]], np.zeros((2, 2)), [0, omega**2], 0)
    return linear_env(system, Q=[100, 0], history_scale=[0.1, 0.1 * omega])


@pytest.mark.parametrize(
    "env",
    [
        lag(0.05),
        lag(0.05, 0.025),
        lag(0.05, 0.52),
        oscillator(1.0),
        linear_env(DelaySystem(-20, 8, 20, 0.4), Q=10),
        turning(900, 2e-4, 20_000),
        turning(250, 1e-4, 5516),
        turning(250, 1e-4, 5516).updated(R=1, max_input=100),
    ],
)
def test_a_step_of_one_time_constant_is_good(env):
    agent = ADPAgent(env.make(), seed=0).learn(2_000)
    assert agent.report.good
    assert evaluate(agent, env, 10).excess_over(optimal_score(env, 10)) < 2e-4


@pytest.mark.parametrize("env", [lag(0.025), lag(0.01), lag(0.001), oscillator(2.5), oscillator(4.0)])
def test_a_longer_step_is_not_called_good(env):
    with pytest.warns(TddpWarning, match="Shorten dt"):
        assert ADPAgent(env.make(), seed=0).learn(1_000).report.status == "doubtful"


@pytest.mark.parametrize("env", [lag(0.05), oscillator(1.0)])
def test_the_gain_and_value_are_those_of_continuous_time(env):
    agent, system = ADPAgent(env.make(), seed=0).learn(500), env.keywords["system"]
    P = solve_continuous_are(system.A, system.B, agent.task.Q, agent.task.R)
    assert relative(agent.value.P0, P) < 1e-4
    assert relative(agent.gain.K0, system.B.T @ P) < 1e-4


@pytest.mark.parametrize("seed", range(6))
def test_a_change_of_units_changes_nothing(seed):
    random = np.random.default_rng(seed)
    A, Ad = random.standard_normal((2, 3, 3)) / 2
    B, weights = random.standard_normal((3, 1)), np.array([1.0, 0.0, seed % 2])

    def learned(units, second):
        similar = np.outer(units, 1 / units) / second
        system = DelaySystem((A - np.eye(3) / 2) * similar, Ad * similar, B * units[:, None] / second, 0.63 * second)
        times = {"dt": 0.05 * second, "episode_duration": 10 * second}
        env = linear_env(system, **times, Q=weights / units**2, history_scale=units, observation_noise=noise * units)
        agent = ADPAgent(env.make(), seed=seed).learn(1_500)
        return agent.taps * np.tile(units, agent.task.n_samples), replace(agent.report, noise=())

    noise = 0.01 * (seed > 3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TddpWarning)
        taps, report = learned(np.ones(3), 1.0)
        other_taps, other = learned(10 ** random.uniform(-7, 7, 3), 10 ** random.uniform(-4, 4))
    assert (other.status, other.degree) == (report.status, report.degree)
    assert relative(other_taps, taps) < 1e-4


@pytest.mark.parametrize("seed", [0, 3])
def test_smooth_histories_leave_the_coordinates_white(seed):
    """On this plant the velocity's history is the position's derivative to a millionth."""
    data = collect(link_to("tddp/Turning-v0"), 2000, seed)
    coordinates = fit(survey_data(data.task, data), 24, Settings(None, 1e-5, 50)).optimum.coordinates
    assert coordinates.from_z @ coordinates.to_z == pytest.approx(np.eye(coordinates.size), abs=1e-3)
