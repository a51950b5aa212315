import warnings

import gymnasium as gym
import numpy as np
import pytest
from scipy.signal import lfilter
from support import CUTTING, TRAFFIC, cutting_log, linear_env

from agents import ADPAgent, IdentifiedLQRAgent, OptimalAgent, excess_cost
from agents.common.identify.survey import is_nonlinear
from agents.common.interface.env_link import link_to
from agents.data import load_data
from agents.learning.exploration import collect
from tddp_gym import DelaySystem, TddpWarning
from tddp_gym.errors import LearningError
from tddp_gym.theory.sampled import growth_rate
from tddp_scripts.studies.flawed_logs import outcome
from tddp_scripts.studies.learning import explored, verdicts
from tddp_scripts.studies.machines.flawed import FLAWS, random_log
from tddp_scripts.studies.plants import random_plant

LEARNERS = pytest.mark.parametrize("kind", [ADPAgent, IdentifiedLQRAgent])
POSED = {"dt": 0.05, "delay": 1.3, "Q": 100, "R": 1}


def test_a_good_report():
    report = ADPAgent(CUTTING, seed=0).learn(2_000).report
    assert (report.converged, report.value_positive, report.value_decreasing, report.problems) == (True, True, True, ())
    assert report.residual < 0.01 < report.excitation
    assert "good" in str(report)
    assert report.margins.phase > 60 > report.margins.gain > 2 > report.margins.peak_sensitivity >= 1


def test_poor_data_never_pass_a_destabilising_controller():
    for row in verdicts(1, plants_per_seed=2):
        assert row["Unstable handed out"] == "0"
        if row["Data"] in ("constant input", "one sine", "2,000 steps, 50% noise"):
            assert row["Good"] == "0"
        if row["Data"] == "400 steps":
            assert row["Good"] == "2"


@pytest.mark.filterwarnings("ignore:The controller is stable")
def test_noise_that_outlasts_short_runs_hides_no_growth():
    env = random_plant(24)
    data = explored(env, 24, 2_000, noise=0.5)
    # ADP's loop grows by 0.3% a step here, and decays by 2% on the regression.
    with pytest.raises(LearningError, match="too noisy for runs this short"):
        ADPAgent.from_data(data)
    env = random_plant(9)
    agent = ADPAgent.from_data(explored(env, 9, 2_000, noise=0.5))
    assert growth_rate(env.keywords["system"], agent.task, agent.taps) < 0


def test_on_flawed_machines_nothing_unstable_is_used_and_most_of_the_rest_is():
    outcomes = [outcome(random_log(seed), (ADPAgent, IdentifiedLQRAgent)[seed % 2]) for seed in range(2 * len(FLAWS))]
    used, excess = np.array([o.report.status != "failed" for o in outcomes]), np.array([o.excess for o in outcomes])
    assert np.isinf(excess).any()
    assert np.isfinite(excess[used]).all()
    assert used[excess < 0.25].mean() > 0.8


@pytest.mark.parametrize("seed", [30_515, 43_763])
def test_a_resonance_above_a_smooth_input_gets_no_controller(seed):
    found = outcome(random_log(seed), (ADPAgent, IdentifiedLQRAgent)[seed % 36 > 17])
    assert (found.excess, found.report.status) == (np.inf, "failed")
    assert "quick motions that the logged input never had" in found.report.problems[0]


def heater_log(seed):
    """A gain of 0.9, a lag of 180 s and a dead time of 15 s, sampled every second."""
    random, pole = np.random.default_rng(seed), np.exp(-1 / 180)
    power = np.repeat(random.uniform(-25, 25, 12), 300)
    return lfilter([0] * 16 + [0.9 * (1 - pole)], [1, -pole], power) + random.normal(0, 0.02, len(power)), power


@LEARNERS
@pytest.mark.parametrize("seed", range(2))
def test_a_dead_time_that_was_left_out_is_refused_and_its_cure_works(kind, seed):
    posed = {"dt": 1, "Q": 1000, "R": 1, "delay": 0}
    with pytest.raises(LearningError, match='input_delay="estimate"'):
        kind.from_data(*heater_log(seed), **posed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TddpWarning)
        agent = kind.from_data(*heater_log(seed), **posed, input_delay="estimate")
    assert agent.input_delay == pytest.approx(15, abs=1)
    assert growth_rate(DelaySystem(-1 / 180, 0, 0.9 / 180, 0, 15), agent.task, agent.taps) < 0


@LEARNERS
def test_too_few_steps_are_refused_before_any_is_taken(kind):
    agent = kind(TRAFFIC)
    with pytest.raises(LearningError, match="too few"):
        agent.learn(40)
    assert agent.num_timesteps == 0


@LEARNERS
@pytest.mark.parametrize("inputs", [lambda log: np.full(len(log), 3.0), lambda log: log[:, 1:3] @ [1.7, 3.9]])
def test_an_input_with_no_motion_of_its_own_fails_the_rank_condition(kind, inputs):
    log = cutting_log()
    with pytest.raises(LearningError, match="rank condition fails: the input"):
        kind.from_data(log[:, 1:3], inputs(log), **POSED)


class LateStarter(gym.Wrapper):
    """Starts the second state, which no input reaches, at zero until `dead` steps have passed."""

    def __init__(self, dead):
        super().__init__(linear_env(-np.eye(2), -np.eye(2) / 2, [1, 0], 0.5))
        self.dead, self.steps = dead, 0

    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed, options={"history": [1, 0]} if self.steps < self.dead else None)

    def step(self, action):
        self.steps += 1
        return self.env.step(action)


@pytest.mark.filterwarnings("ignore:The controller is stable")
def test_more_data_are_collected_while_the_rank_condition_fails():
    with pytest.warns(TddpWarning, match="failed after 1,000 steps, so 1,250 were taken"):
        agent = ADPAgent(LateStarter(dead=1_000), seed=0).learn(1_000)
    assert agent.num_timesteps == agent.data.steps == 1_250
    with pytest.raises(LearningError, match="some states are constant"), pytest.warns(TddpWarning, match="2,000 were"):
        ADPAgent(LateStarter(dead=10_000), seed=0).learn(1_000)


@LEARNERS
def test_a_plant_that_cannot_be_stabilised_is_refused(kind):
    with pytest.raises(LearningError, match="stabilis"):
        kind(linear_env(np.diag([0.5, -1]), 0.2 * np.eye(2), [0, 1], 0.5), seed=0).learn(2_000)


@LEARNERS
def test_a_wrong_delay_is_not_called_good(kind):
    data = collect(link_to(CUTTING), 2_000, 0)
    with pytest.warns(TddpWarning, match="Check the delay"):
        assert kind.from_data(data, delay=0.9).report.status == "doubtful"


def test_the_last_good_controller_outlives_a_failure(tmp_path):
    agent = ADPAgent(CUTTING, seed=0).learn(1_000)
    agent.save(tmp_path / "good")
    broken = ADPAgent.load(tmp_path / "good", gym.make(CUTTING, observation_noise=1e5))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        broken.learn(1_000)
    assert "previous controller is kept" in str(caught[-1].message)
    assert broken.report.status == "failed"
    assert np.array_equal(broken.taps, agent.taps)
    assert np.array_equal(broken.value.P0, agent.value.P0)


def test_no_gentler_controller_is_promised_where_no_linear_plant_fits():
    with pytest.raises(LearningError, match="assumptions fail") as refusal:
        IdentifiedLQRAgent("tddp/Milling-v0", seed=0).learn(1_000)
    assert "gentler" not in str(refusal.value)


@pytest.mark.parametrize(("spring", "expected"), [(lambda x: np.sin(x) + x / 9, True), (lambda x: x / 9, False)])
def test_a_curved_spring_is_told_from_a_load_and_from_a_slight_bend(spring, expected):
    u, load = np.random.default_rng(0).standard_normal((2, 2_000))
    x = np.zeros((len(u), 2))
    for k, (position, velocity) in enumerate(x[:-1]):
        pushed = 0.8 * velocity - 3 * spring(position) + 2 * u[k] + load[k] / 2
        x[k + 1] = position + 0.3 * velocity + 1e-3 * np.cos(position), pushed
    assert is_nonlinear(load_data(x, u, dt=1)) == expected


def test_an_iteration_limit_is_reported():
    with pytest.raises(LearningError, match="did not converge"):
        ADPAgent(TRAFFIC, seed=0, max_iterations=2).learn(1_000)


def test_a_degree_that_is_too_low_is_flagged():
    with pytest.warns(TddpWarning, match="uncertain"):
        ADPAgent(linear_env(-1, -2, 1, 8), seed=0, degree=3).learn(8_000)


@pytest.mark.filterwarnings("ignore::tddp_gym.TddpWarning")
@pytest.mark.parametrize("seed", [1, 5])
def test_saturation_that_looks_like_a_slowly_growing_driver_is_no_reason_to_refuse(seed):
    env = "tddp/MixedTrafficNonlinear-v0"
    # The reference also knows the car's limits, which a linear controller cannot.
    taps = OptimalAgent(env).taps
    linear_optimum = excess_cost(lambda seen: -seen @ taps.T / 5, env, 5)
    assert excess_cost(ADPAgent(env, seed=seed).learn(2_000), env, 5) < linear_optimum + 0.02
