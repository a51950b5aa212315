"""Controllers from logs of outputs, on machines whose best controller is known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from agents import ADPAgent, IdentifiedLQRAgent, load_agent
from agents.data import load_data
from agents.logs.deploy.controller import Controller
from agents.outputs.output_arx import fit_output_arx
from agents.outputs.ranking import HeldOut
from tddp_gym import TddpError, TddpWarning
from tddp_gym.errors import LearningError
from tddp_scripts.studies import lab_heater
from tddp_scripts.studies.from_outputs import fitted
from tddp_scripts.studies.machines.hidden import Machine, random_machine
from tddp_scripts.studies.machines.loops import Process
from tddp_scripts.studies.machines.plant import Plant
from tddp_scripts.studies.set_points import logs, performance, random_process, simc

LAG = Process(2.0, (30.0, 3.0), 6)


@pytest.mark.parametrize("seed", range(198, 206))
def test_one_log_gives_nearly_the_kalman_filter_and_regulator(seed):
    _, machine = random_machine(seed)
    agent = fitted(*machine.log(4000, seed), Q=1, R=machine.R)
    assert -1e-6 < machine.excess(agent.controller()) < 0.1


def test_short_logs_give_stable_controllers_and_are_seldom_refused():
    machines = {seed: random_machine(seed)[1] for seed in range(207, 214)}
    agents = {seed: fitted(*machine.log(500, seed), Q=1, R=machine.R) for seed, machine in machines.items()}
    excesses = [machines[seed].excess(agent.controller()) for seed, agent in agents.items() if agent]
    assert len(excesses) >= 6
    assert np.isfinite(excesses).all()


def test_policy_iteration_and_the_riccati_equation_agree_in_any_units():
    _, machine = random_machine(0)
    y, u = machine.log(800, 0)
    ours, rival = (
        fitted(y, u, Q=1, R=machine.R),
        fitted(1e4 * y, 1e-3 * u, IdentifiedLQRAgent, Q=1e-8, R=1e6 * machine.R),
    )
    assert ours.report.iterations > 1
    assert rival.controller().weights * [1e7, 1] == pytest.approx(ours.controller().weights, rel=1e-3, abs=1e-5)


def test_the_regression_finds_a_known_predictor():
    random = np.random.default_rng(0)
    u, e = random.standard_normal((2, 3000))
    y = 5 + lfilter(np.eye(1, 31, 30)[0], [1, -0.8], u) + lfilter([0.1], [1, -0.8], e)
    data = load_data(y, u, dt=1)
    arx, truth = fit_output_arx(data, 64), np.zeros((64, 2))
    truth[0, 0], truth[29, 1] = 0.8, 1
    assert 30 <= arx.lags < 64
    assert arx.plant()[:, 0] == pytest.approx(truth[: arx.lags], abs=0.03)
    errors = HeldOut(arx, data.episodes[0], 100, arx).predicted(2)[:, 0] - y[100:]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(0.1 * np.hypot(1, 0.8), rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_drifting_load_leaves_the_static_gain_intact(seed):
    machine = Machine(Plant.lags(1, 40, 3).delayed(5), 0.5, 0.999, np.array([0.005]), 8, 0.01, False)
    agent = fitted(*machine.log(2000, seed), Q=1, R=0.01)
    assert "gentler" not in " ".join(agent.report.problems)
    assert machine.excess(agent.controller()) < 0.15


@pytest.mark.parametrize("seed", range(300, 303))
def test_set_points_and_loads_are_met_as_well_as_by_simc(seed):
    process = random_process(seed)[1]
    agent = fitted(*logs(process, seed)["random input"], track=True)
    *errors, peak = performance(process, agent.controller())
    assert (np.divide(errors, performance(process, simc(process))[:2]) < 1.25).all()
    assert peak < 2
    assert agent.report.margins.peak_sensitivity == pytest.approx(peak, rel=0.1)


def test_the_yardstick_has_the_published_figures_of_simc():
    """Skogestad (2003), table 3: for a delay and a lag, Ms = 1.59, and the set point's error is 2.17 delays."""
    process = Process(1.0, (100.0, 0.01), 50)
    set_point, _, peak = performance(process, simc(process))
    assert (set_point / 50.5, peak) == pytest.approx((2.17, 1.59), rel=0.01)


def test_speed_orders_the_controllers():
    y, u = (signal[:1000] for signal in logs(LAG, 0)["random input"])
    gentle, brisk = (performance(LAG, fitted(y, u, track=True, speed=speed).controller()) for speed in (0.5, 1.5))
    assert brisk[1] < 0.7 * gentle[1]
    assert gentle[2] < 1.45 < brisk[2]


def test_a_step_test_gives_a_controller_and_says_what_it_assumed(tmp_path):
    y, u = logs(LAG, 0)["one step"]
    with pytest.warns(TddpWarning, match="step test.*at rest before it.*switch each input"):
        agent = ADPAgent.from_data(outputs=21 + y[19:], inputs=u[19:], dt=1, track=True)
    loaded = load_agent(agent.save(tmp_path / "agent"))
    *errors, peak = performance(LAG, loaded.controller())
    assert (loaded.track, loaded.report) == (True, agent.report)
    assert peak < 1.8
    assert (np.divide(errors, performance(LAG, simc(LAG))[:2]) < 3).all()


def test_a_log_that_is_sampled_far_too_finely_is_fitted_to_means():
    random, slow = np.random.default_rng(0), Process(1.0, (2000.0, 200.0), 600)
    u = random.choice([-1.0, 1.0], 150).repeat(700)
    b, a = slow.polynomials
    y = lfilter(
        b[600:], a, np.pad(u, (600, 0))[: len(u)] + lfilter([0.003], [1, -0.9995], random.standard_normal(len(u)))
    )
    with pytest.warns(TddpWarning, match="means of"):
        agent = ADPAgent.from_data(outputs=y + 0.02 * random.standard_normal(len(u)), inputs=u, dt=0.01, Q=1, R=0.02)
    on_y, on_u = np.fft.rfft(agent.controller().weights[:, 0].T, 2**18)
    sensitivity = 1 / (1 - np.fft.rfft(b, 2**18) / np.fft.rfft(a, 2**18) * on_y / (1 - on_u))
    assert agent.task.dt == 0.01
    assert abs(sensitivity[0]) < 0.7
    assert np.abs(sensitivity).max() == pytest.approx(agent.report.margins.peak_sensitivity, rel=0.05)


def test_the_tclab_simulator_is_brought_to_a_set_point_through_saturation():
    y, u = (signal[:900] for signal in lab_heater.lab_logs(0)["random input"])
    rows = lab_heater.closed_loop(fitted(y, u, dt=2, track=True).controller((0, 100)), 1)
    errors, power = rows[:, 0] - lab_heater.SET_POINT, rows[:, 1]
    assert (power[1:30] == 100).all()
    assert errors.max() < 1
    assert abs(errors[300:400].mean()) < 0.1
    assert abs(errors[-100:].mean()) < 0.1


def pure_feedback():
    y, u, noise = np.zeros(1001), np.zeros(1001), np.random.default_rng(0).standard_normal(1001)
    for k in range(1, 1000):
        u[k] = 0.9 * u[k - 1] - 0.5 * y[k]
        y[k + 1] = 0.8 * y[k] + 0.2 * u[k] + noise[k]
    return y[:-1], u[:-1]


NOISE = np.random.default_rng(0).standard_normal((400, 3))


@pytest.mark.parametrize(
    ("y", "u", "cause"),
    [
        (NOISE[:, 0], NOISE[:, 1], "no clear effect"),
        (NOISE[:, 0], np.ones(400), "u1 never changes"),
        (NOISE[:, 0], NOISE[:, [1, 1]], "follows from another"),
        (NOISE[:20, 0], NOISE[:20, 1], "too short"),
        (*pure_feedback(), "shows the controller that ran"),
    ],
)
def test_a_useless_log_is_refused(y, u, cause):
    with pytest.raises(LearningError, match=cause):
        ADPAgent.from_data(outputs=y, inputs=u, dt=1, input_timing="follows")


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({}, "either the states"),
        ({"outputs": NOISE[:, 0], "delay": 1}, "every delay is learned"),
        ({"outputs": NOISE[:, :2], "track": True}, "cannot hold 2 outputs"),
        ({"outputs": NOISE[:, 0], "speed": 0}, "speed must be positive"),
        ({"data": NOISE[:, 0], "track": True}, "go with `outputs`"),
    ],
)
def test_bad_arguments_are_named(keywords, cause):
    with pytest.raises(TddpError, match=cause):
        ADPAgent.from_data(inputs=NOISE[:, 2], dt=1, **keywords)


def test_a_window_that_ends_near_the_dead_time_is_refused():
    y, u = logs(Process(1.0, (100.0, 5.0), 15), 0)["random input"]
    with pytest.raises(LearningError, match="longer `window`"):
        ADPAgent.from_data(outputs=y, inputs=u, dt=1, window=18)


def test_a_log_without_noise_gives_the_lqr_of_the_predicted_state():
    u = np.random.default_rng(0).normal(size=600)
    agent = fitted(lfilter([0, 0, 0, 0, 0.1], [1, -0.9], u), u, Q=1, R=0.1)
    machine = Machine(
        Plant(np.array([[0.9]]), np.array([[0.1]]), np.eye(1)).delayed(3), 1, 0, np.array([1e-4]), 1, 0.1, False
    )
    assert machine.excess(agent.controller()) < 0.002


def test_a_regulator_from_a_step_test_works_against_a_load():
    machine = Machine(LAG.plant, 0.3, 0.98, np.array([0.02]), 1, 0.05, False)
    idle = Controller(np.zeros((1, 1, 2)), 1, ("y", "u"), False)
    agent = fitted(*logs(LAG, 0)["one step"], Q=1, R=0.05)
    assert 1 + machine.excess(agent.controller()) < 0.6 * (1 + machine.excess(idle))


def test_a_slow_load_in_a_short_log_does_not_cost_the_integral_action():
    machine = random_machine(0)[1]
    controller = fitted(*machine.log(1000, 0), track=True).controller()
    assert np.isfinite(machine.excess(controller))
