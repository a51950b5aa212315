"""PID gains and feedforward from logs. Every claim is checked on the true plant, or by another library."""

import control
import numpy as np
import pandas
import pytest
import simple_pid
from scipy.signal import lfilter

from agents import ADPAgent, load_agent
from agents.data import Episode, Trajectories, read_log
from agents.logs.deploy.gains import Gains
from agents.logs.present_tuning import present_tuning
from tddp_gym import TddpError, TddpWarning
from tddp_gym.errors import LearningError
from tddp_scripts.studies import lab_heater
from tddp_scripts.studies.feedforward import disturbed_log, error_left
from tddp_scripts.studies.from_outputs import fitted
from tddp_scripts.studies.machines.loops import Process, random_log
from tddp_scripts.studies.pid_gains import SimplePID, proposed, true_performance


@pytest.mark.parametrize(
    ("test", "shape"),
    [("steps by hand", "many lags"), ("set-point steps", "underdamped")],
)
def test_the_pid_is_near_the_best_for_the_true_plant_and_its_figures_hold(test, shape):
    log = random_log(test, shape, 0)
    agent = fitted(log.outputs, log.inputs, setpoints=log.setpoints, track=True)
    pid = proposed(agent)
    setpoint_error, load_error, peak = true_performance(log.process, pid.gains)
    assert load_error < 1.15 * log.process.best_pid_load_error(peak)
    stated = pid.performance.setpoint_error, pid.performance.load_error, pid.margins.peak_sensitivity
    assert stated == pytest.approx((setpoint_error, load_error, peak), rel=0.08)
    assert pid.full.load_error == pytest.approx(log.process.performance(agent.controller())[1], rel=0.08)
    assert (pid.present is None) == (log.setpoints is None)


@pytest.fixture(scope="module")
def coarse():
    """A row every 5 s of 2 e^{−10 s} / ((60 s + 1) (10 s + 1))."""
    random = np.random.default_rng(0)
    u = random.choice([30.0, 50.0], 50).repeat(10)
    y = lfilter(*Process(2.0, (12.0, 2.0), 2.0).polynomials, u - 30) + random.normal(20, 0.05, len(u))
    return ADPAgent.from_data(outputs=y, inputs=u, dt=5, track=True)


def test_gains_are_for_the_period_that_is_asked_for(coarse):
    errors = []
    for period in (0.5, 10):
        pid = coarse.pid(dt=period)
        plant = control.c2d(control.tf(2, [600, 70, 1]), period) * control.tf(
            1, np.eye(1, round(10 / period) + 1)[0], period
        )
        z = np.exp(1j * np.geomspace(1e-3, np.pi, 2_000))
        sensitivity = 1 / (1 - pid.controller().to_control()(z)[0, 0] * plant(z))
        assert (pid.dt, pid.status) == (period, "good")
        assert np.abs(sensitivity).max() == pytest.approx(pid.margins.peak_sensitivity, rel=0.02)
        assert pid.margins.peak_sensitivity < 1.72
        errors.append(pid.performance.load_error)
    assert errors == sorted(errors)


def test_a_pi_a_gentler_one_and_a_loaded_agents(coarse, tmp_path):
    pid, pi, gentle = coarse.pid(), coarse.pid(derivative=False), coarse.pid(derivative=False, speed=0.5)
    assert (pi.td, pi.kd, pi.ki) == (0, 0, pytest.approx(pi.kp / pi.ti))
    assert pi.performance.load_error > 1.2 * pid.performance.load_error
    assert gentle.margins.peak_sensitivity == pytest.approx(1.35, abs=0.02)
    assert load_agent(coarse.save(tmp_path / "agent")).pid(derivative=False).gains == pi.gains


def test_the_printed_gains_hold_the_lab_heater_in_simple_pid():
    y, u = lab_heater.lab_logs(0)["one step"]
    pid = proposed(fitted(y, u, dt=lab_heater.PERIOD, track=True))
    errors = lab_heater.closed_loop(SimplePID(pid, lab_heater.LIMITS), 0)[:, 0] - lab_heater.SET_POINT
    rising, loaded = np.split(errors, 2)
    # The sensor's steps are 0.32 K.
    assert np.abs(rising[-200:]).max() < 0.6
    assert np.abs(loaded).max() < 1.2
    assert abs(loaded[-200:].mean()) < 0.1


def logged_loop(gains, every=1, manual=False, **options):
    """A lag of 40 s with a dead time of 4 s under simple-pid, which runs every second."""
    random, pid = np.random.default_rng(0), simple_pid.PID(*gains, sample_time=None, **options)
    state, rows = 0.0, [(0.0, 0.0, 0.0)] * 4
    for step, setpoint in enumerate(np.repeat([0, 5, 2, 9, 4, 6], 300)):
        pid.setpoint, reading = setpoint, round(state + random.normal(0, 0.02), 2)
        pid.set_auto_mode(not (manual and 700 < step < 1_000), rows[-1][1])
        u = pid(reading, dt=1) if pid.auto_mode else 1.0
        rows.append((reading, u, setpoint))
        state += (np.sign(gains[0]) * rows[-5][1] - state) / 40
    y, u, setpoints = np.hsplit(np.array(rows)[::every], 3)
    return Trajectories((Episode(y, u, setpoints=setpoints),), float(every))


@pytest.mark.parametrize(
    ("gains", "options", "weight"),
    [
        ((3, 0.1, 0), {}, 1),
        ((-3, -0.1, -6), {}, 1),
        ((2, 0, 0), {}, 1),
        ((3, 0.1, 6), {"differential_on_measurement": False}, 1),
        ((3, 0.1, 0), {"proportional_on_measurement": True}, 0),
        ((3, 0.1, 0), {"output_limits": (0, 11)}, 1),
        ((3, 0.1, 0), {"manual": True}, 1),
        ((1, 0.03, 0), {"every": 5}, 1),
    ],
)
def test_the_tuning_that_ran_is_recovered(gains, options, weight):
    found = present_tuning(logged_loop(gains, **options)).at(1.0)
    assert (found.kp, found.ki, found.kd) == pytest.approx(gains, rel=0.03, abs=1e-6)
    assert (found.setpoint_weight, found.derivative_filter) == pytest.approx((weight, 0), abs=0.01)


def test_a_filtered_derivative_is_recovered_and_a_relay_is_no_pid():
    (run,) = logged_loop((3, 0.1, 0)).episodes
    R, S, T = Gains(2.0, 0.05, 16.0, 2.0, 1.0).polynomials()
    filtered = lfilter(T, R, run.setpoints, axis=0) - lfilter(S, R, run.states, axis=0)
    found = present_tuning(Trajectories((Episode(run.states, filtered, setpoints=run.setpoints),), 1.0))
    assert (found.kp, found.ti, found.td, found.derivative_filter) == pytest.approx((2, 40, 8, 2), rel=0.15)
    relay = np.sign(run.setpoints - run.states)
    assert present_tuning(Trajectories((Episode(run.states, relay, setpoints=run.setpoints),), 1.0)) is None


def test_a_measured_disturbance_is_not_taken_for_the_plant_and_is_fed_forward(tmp_path):
    log = disturbed_log("in manual", "balanced", 0)
    agent = fitted(**log.signals, track=True)
    assert agent.report.process.gain == pytest.approx(log.process.gain, rel=0.05)
    pid, loaded = proposed(agent), load_agent(agent.save(tmp_path / "agent"))
    for controller, design in ((loaded.controller(), agent.result.feedforward), (pid.controller(), pid.feedforward)):
        left = error_left(log, controller)
        assert left < 0.1
        assert design.left[0] == pytest.approx(left, abs=0.05)
    assert np.array_equal(loaded.data.episodes[0].disturbances[:, 0], log.signals["disturbances"])


def test_a_disturbance_is_fed_to_each_of_two_inputs():
    random, rows = np.random.default_rng(0), 300
    sources = random.choice([-1.0, 1.0], (rows // 6, 3)).repeat(6, axis=0)
    gains = np.array([[1, 0.4, 1], [-0.5, 1, 2]])
    y = lfilter([0, 0, 0.2], [1, -0.8], sources @ gains.T, axis=0) + random.normal(0, 0.01, (rows, 2))
    agent = fitted(y, sources[:, :2], disturbances=sources[:, 2], Q=1, R=0.01)
    assert agent.feedforward.gain[:, 0] == pytest.approx(-np.linalg.solve(gains[:, :2], gains[:, 2]), abs=0.05)
    with pytest.raises(TddpError, match="one output and one input, and there are 2 and 2"):
        agent.pid()


@pytest.mark.filterwarnings("ignore:The controller is stable, but its cost")
def test_a_disturbance_may_show_in_its_own_row():
    random = np.random.default_rng(1)
    u = random.choice([-1.0, 1.0], 30).repeat(12)
    d = 0.8 * u + random.normal(0, 0.5, 20).repeat(18)
    y = lfilter([0, 0, 0, 0.2], [1, -0.8], u) + lfilter([0.3], [1, -0.7], d) + random.normal(0, 0.01, 360)
    process = fitted(y, u, disturbances=d).report.process
    assert (process.gain, process.dead_time) == pytest.approx((1, 2), rel=0.03)


def test_a_signal_without_effect_is_not_fed_forward(coarse):
    (run,) = coarse.data.episodes
    idle = np.random.default_rng(1).normal(size=len(run.states)).cumsum()
    with pytest.warns(TddpWarning, match="effect of d1 well enough, so it is not fed forward"):
        agent = ADPAgent.from_data(outputs=run.states, inputs=run.inputs, disturbances=idle, dt=5, tolerance=1)
    assert not agent.feedforward.gain.any()


@pytest.mark.parametrize("own_share", [0, 0.3])
def test_an_input_that_only_moves_with_the_disturbance_is_refused(coarse, own_share):
    (run,) = coarse.data.episodes
    bystander = run.inputs[:, 0] + own_share * np.random.default_rng(1).normal(0, 10, len(run.states))
    with pytest.raises(LearningError, match="no clear effect of u1 beyond that of d1"):
        ADPAgent.from_data(outputs=run.states, inputs=bystander, disturbances=run.inputs, dt=5, track=True)


def test_set_points_and_disturbances_come_from_columns_series_or_arrays(monkeypatch):
    values = np.random.default_rng(0).normal(size=(40, 4))
    frame = pandas.DataFrame(values, pandas.date_range("2024", periods=40, freq="2s"), ["PV", "OP", "SP", "FLOW"])
    columns = {"outputs": "PV", "inputs": "OP", "setpoints": "SP", "disturbances": "FLOW"}
    monkeypatch.setattr(ADPAgent, "_conclude", lambda *_: None)
    monkeypatch.setattr(ADPAgent, "_fit", lambda *_: None)
    for name, agent in (
        ("FLOW", ADPAgent.from_data(frame, **columns)),
        ("FLOW", ADPAgent.from_data(**{key: frame[column] for key, column in columns.items()})),
        ("FLOW", ADPAgent.from_data(outputs=read_log(frame, "PV", "OP", setpoints="SP", disturbances="FLOW"))),
        ("d1", ADPAgent.from_data(**dict(zip(columns, values.T, strict=True)), dt=2)),
    ):
        (run,) = agent.data.episodes
        assert (agent.task.dt, agent.data.disturbance_names) == (2, (name,))
        assert np.array_equal(np.hstack([run.states, run.inputs, run.setpoints, run.disturbances]), values)
    with pytest.raises(TddpError, match="`disturbances` must have a row for each of the 40"):
        ADPAgent.from_data(outputs=values[:, 0], inputs=values[:, 1], disturbances=values[1:, 2], dt=2)
