"""A model must reproduce the loop that it came from, and the advice must be one that an engineer can follow."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from agents import ADPAgent, PIDController, Process, load_agent
from agents.data import load_data, read_log
from agents.logs.actuator_faults import Stiction
from agents.logs.identification import identify_log
from agents.logs.replay import replayed
from agents.logs.usual_step import UsualStep
from tddp_gym import TddpWarning
from tddp_gym.errors import LearningError
from tddp_scripts.studies import sticky_valves
from tddp_scripts.studies.from_outputs import fitted

PLANT = Process(2.0, (30.0,), 3.0)


def run_loop(controller, setpoints, load=0.0, noise=0.0, plant=PLANT):
    """The outputs and the inputs, from rest at zero."""
    (b, a), rows = plant.sampled(1.0), np.zeros((len(setpoints), 2))
    loads, errors = np.broadcast_to(load, len(rows)), np.random.default_rng(0).normal(0, noise, len(rows))
    state, y = np.zeros(max(len(a), len(b) - 1) - 1), 0.0
    controller.reset(0.0, 0.0)
    for row, setpoint in enumerate(setpoints):
        rows[row] = y + errors[row], *controller(y + errors[row], setpoint)
        (y,), state = lfilter(b[1:], a, [rows[row, 1] + loads[row]], zi=state)
    return rows.T


@pytest.fixture(scope="module")
def slow_loop():
    setpoints = np.repeat([0.0, 1, -1, 0, 2, 1], 150)
    y, u = run_loop(PIDController(0.3, 30, dt=1), setpoints, noise=0.01)
    return load_data(y, u, dt=1).with_setpoints(setpoints)


@pytest.fixture(scope="module")
def agent(slow_loop):
    return ADPAgent.from_data(outputs=replace(slow_loop, source="tank.csv"))


class Scaled:
    def __init__(self, model, factor):
        self.weights = model.plant() * [1, factor]

    def plant(self):
        return self.weights


def test_the_replay_is_the_model_under_the_controller_that_ran(slow_loop, agent):
    models, (run,) = agent.result.models, slow_loop.episodes
    wrong = Scaled(models.best, 1.5)
    misses = replayed(slow_loop, replace(models, plausible=(wrong,)))[1].misses[0]
    expected = run_loop(PIDController(0.3, 30, dt=1), run.setpoints[:, 0], plant=replace(PLANT, gain=3.0))
    assert run.signals - misses == pytest.approx(expected.T, abs=0.03)
    assert agent.result.replay.share < 0.05


@pytest.mark.parametrize(("factor", "cause"), [(-1, "runs away"), (40, "runs away"), (0.02, "misses it by")])
def test_a_model_that_contradicts_the_log_designs_nothing(slow_loop, agent, factor, cause):
    models = agent.result.models
    wrong = Scaled(models.best, factor)
    with pytest.raises(LearningError, match=f"No model reproduces the log.*{cause}"):
        replayed(slow_loop, replace(models, plausible=(wrong,)))
    assert replayed(slow_loop, replace(models, plausible=(wrong, models.arx)))[0].plausible == (models.arx,)


def test_the_fit_tells_a_right_model_from_a_wrong_one_under_a_drifting_load():
    wander, drift = lfilter([0.1], [1, -0.98], np.random.default_rng(1).normal(size=(2, 900)))
    plant = Process(2.0, (2.0,), 1.0)
    y, u = run_loop(PIDController(0.2, 2, dt=1), wander, 0.01 * drift.cumsum(), 0.05, plant)
    (output,) = identify_log(load_data(y, u, dt=1), 100, True).process.outputs
    fits = [replace(output.best, numerators=factor * output.best.numerators) for factor in (1, 2.5, -1)]
    right, *wrong = (replace(output, fits=[fit]).share_explained() for fit in fits)
    assert right > 0.5
    assert wrong == [0, 0]


def test_naming_set_points_holds_them_with_no_more_history_than_the_log_supports(agent):
    assert agent.track
    u = np.repeat([0.0, 1, -1, 1, 0, -1], 20)
    y = lfilter(*PLANT.sampled(1.0), u) + np.random.default_rng(0).normal(0, 0.02, 120)
    assert fitted(y, u, track=True, speed=0.2).task.window <= 60


def test_the_first_step_is_at_most_a_factor_of_two_and_overshoots_little(agent, tmp_path):
    pid = agent.pid()
    assert (pid.present.kp, pid.present.ti) == pytest.approx((0.3, 30), rel=0.01)
    assert 0.5 < pid.kp <= 0.6 < 1.5 < pid.best.kp
    assert pid.ki <= 2 * pid.present.ki
    assert pid.best.performance.load_error < pid.performance.load_error < pid.present.performance.load_error
    y = run_loop(pid.best.controller(), np.ones(200))[0]
    assert pid.best.setpoint_weight < 1
    assert y.max() - 1 == pytest.approx(pid.best.performance.overshoot, abs=0.01)
    assert y.max() < 1.16
    for exported in (pid, load_agent(agent.save(tmp_path / "agent"))):
        exported.controller().export(tmp_path / "loop.h")
        assert '#define LOOP_SOURCE "tank.csv"\n#define LOOP_VERDICT "good"' in (tmp_path / "loop.h").read_text()


def test_a_usual_step_is_simulated_within_the_limits(slow_loop, agent):
    step, limits = replace(UsualStep.of(slow_loop), inputs=np.zeros(1)), (-0.7, 0.7)
    assert step.sizes == [1]
    response = step.response(agent.result.models.best.plant(), agent.controller(limits), 0, 100)
    assert response == pytest.approx(run_loop(agent.controller(limits), np.ones(100)).T, abs=0.03)
    moves = run_loop(agent.controller(), np.ones(100))[1, :, None, None]
    assert "saturates u" in step.saturation(moves, np.array([[-0.7], [0.7]]), ("y", "u"))
    assert step.saturation(moves, np.array([[-99], [99]]), ("y", "u")) is None


@pytest.mark.parametrize(
    ("valve", "positions"),
    [
        (Stiction(1, 0), [0, 0, 0.5, 1, 1, 1, 0.5]),
        (Stiction(1, 1), [0, 0, 1.5, 2, 2, 0.5, -0.5]),
        (Stiction(1, 1, sticks_again=True), [0, 0, 1.5, 1.5, 1.5, 1.5, -0.5]),
    ],
)
def test_a_valve_moves_as_its_model_says(valve, positions):
    assert valve(np.array([[0, 0.9, 1.5, 2, 1.2, 0.5, -0.5]]).T)[:, 0] == pytest.approx(positions)


@pytest.mark.parametrize(
    ("seed", "sticks", "cycles"),
    [(1, True, False), (300_014, True, False), (300_026, True, True), (3, False, False), (9, False, True)],
)
def test_stiction_is_named_where_there_is_some(seed, sticks, cycles):
    found = sticky_valves.outcome(seed, sticks, cycles)
    assert (found.is_named, found.status) == (sticks, "failed" if cycles else "doubtful" if sticks else "good")
    assert cycles or (0.5 < found.dead_time_ratio < 2 and found.true_peak < 2.5)


def test_a_slow_lag_beside_a_quick_one_is_found():
    random = np.random.default_rng(2)
    u = random.choice([0.0, 1.0], 30).repeat(25)
    y = sum(lfilter(*Process(1.0, (lag,), 2.0).sampled(1.0), u) for lag in (8.0, 70.0))
    process = fitted(y + random.normal(0, 0.003, len(y)), u, track=True).report.process
    assert (process.gain, *process.time_constants) == pytest.approx((2, 70, 8), rel=0.05)


def test_a_step_test_survives_missing_rows():
    time = np.arange(600.0)
    y = lfilter(*Process(4.0, (60.0,), 45.0).sampled(1.0), time >= 50) + np.random.default_rng(0).normal(0, 0.02, 600)
    kept = time % 70 < 68
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TddpWarning)
        log = read_log({"time (s)": time[kept], "y": y[kept], "u": 1.0 * (time[kept] >= 50)}, "y", "u")
        process = ADPAgent.from_data(outputs=log, track=True).report.process
    assert (process.gain, *process.time_constants, process.dead_time) == pytest.approx((4, 60, 45), rel=0.03)
    assert any("bridged with straight lines, in 16 rows" in str(warning.message) for warning in caught)


def test_the_first_order_equivalent_meets_the_step_response():
    """Two equal lags reach 28.3% and 63.2% after 1.05 and 2.146 time constants."""
    simple = Process(3.0, (10.0, 10.0), 2.0).first_order()
    assert (simple.gain, *simple.time_constants, simple.dead_time) == pytest.approx((3, 16.4, 7.05), rel=0.01)
    assert Process(1.0, (4.0,), 2.0, integrating=True).first_order() == Process(1.0, (), 6.0, integrating=True)
    assert Process(1.0, (-4.0,)).first_order() is None
