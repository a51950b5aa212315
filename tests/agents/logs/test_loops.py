"""Logs of loops as they are found in a plant. Every controller is tried on the true one."""

import numpy as np
import pytest
from scipy.signal import lfilter

from agents import ADPAgent, load_agent
from agents.common.analysis.loop import growing_modes, is_stable, loop_of
from agents.common.analysis.verdict import holds
from agents.common.data.step_tests import first_steps, is_switched
from agents.common.data.trajectories import Episode, Trajectories
from agents.data import load_data
from agents.logs.cleaning.compression import find_compression
from agents.logs.cleaning.feedback import require_excitation
from agents.logs.deploy.controller import Controller
from agents.logs.readers.resampling import resample
from agents.outputs.output_arx import fit_output_arx
from tddp_gym import TddpError
from tddp_gym.errors import LearningError
from tddp_scripts.studies import proof
from tddp_scripts.studies.from_outputs import fitted
from tddp_scripts.studies.machines.hidden import Machine
from tddp_scripts.studies.machines.loops import SHAPES, Process, random_log


@pytest.mark.parametrize(
    ("test", "shape", "status", "named"),
    [
        ("set-point steps", "nearly pure dead time", "good", ""),
        ("averaged", "integrator", "good", ""),
        ("compressed", "balanced", "doubtful", "compressed"),
        ("sticky valve", "nearly pure dead time", "doubtful", "sticky valve"),
        ("curved valve", "balanced", "doubtful", "curved valve"),
        ("one step", "two lags", "doubtful", ""),
    ],
)
def test_the_stated_margin_is_the_true_one_and_faults_are_named(test, shape, status, named):
    found = proof.outcome(proof.Case(0, test, shape), compared=[test])
    assert (found.status, found.named) == (status, named)
    assert found.true_peak == pytest.approx(found.stated_peak, rel=0.3)
    assert found.load_error < 1.5


@pytest.mark.parametrize(
    "case",
    [
        (2014, "actuator lag", "set point"),
        (2014, "fixed set point", "lag-dominant"),
        (2007, "sticky valve", "nearly pure dead time"),
    ],
)
def test_a_band_that_is_mistaken_or_blurs_the_response_gives_no_unsafe_controller(case):
    found = proof.outcome(proof.Case(*case))
    assert found.status == "failed" or found.true_peak < 2.5


def test_steps_of_the_set_point_are_no_misplaced_input():
    assert proof.outcome(proof.Case(4, "set-point steps", "two lags")).status == "good"


@pytest.mark.parametrize("seed", [7, 135])
def test_the_blur_of_averaged_rows_is_not_relied_on(seed):
    found = proof.outcome(proof.Case(seed, "averaged", "nearly pure dead time"))
    assert found.true_peak == pytest.approx(found.stated_peak, rel=0.3)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_fixed_set_point_is_refused_whether_it_is_told_or_not(shape):
    log = random_log("fixed set point", shape, 1)
    for setpoints in (None, log.setpoints, log.setpoints[0]):
        with pytest.raises(LearningError, match=r"[Ss]tep the set point"):
            ADPAgent.from_data(outputs=log.outputs, inputs=log.inputs, setpoints=setpoints, dt=1, track=True)


@pytest.mark.parametrize("test", ["set-point steps", "averaged", "late sensor", "relay", "steps by hand"])
def test_sound_logs_raise_no_alarm(test):
    for shape in SHAPES[::2]:
        log = random_log(test, shape, 2)
        data = load_data(log.outputs, log.inputs, dt=1)
        require_excitation(data)
        # In manual, a set point's column stands still.
        require_excitation(data.with_setpoints(50.0 if log.setpoints is None else log.setpoints))
        assert not find_compression(data)
        assert not find_compression(load_data(np.round(log.outputs / log.outputs.std(), 1), log.inputs, dt=1))


def test_only_a_test_signal_is_taken_to_be_held_between_rows():
    for test in ("set-point steps", "averaged", "late sensor", "compressed"):
        logs = (random_log(test, shape, 2) for shape in SHAPES[::3])
        assert not any(is_switched(load_data(log.outputs, log.inputs, dt=1)) for log in logs)
    random, waves = np.random.default_rng(0), np.sin(np.outer(np.arange(600), [0.2, 0.5, 0.9])).sum(1)
    assert not is_switched(load_data(waves, waves, dt=1))
    for hold in (1, 5):
        switches = random.choice([-1.0, 1.0], 600 // hold).repeat(hold)
        assert is_switched(load_data(waves, switches + 0.1 * waves, dt=1))


def test_a_step_test_stays_one_under_an_uneven_clock():
    inputs = np.repeat([10.0, 150, 10, 150], [11, 190, 200, 199])[:, None]
    times = np.cumsum(np.random.default_rng(0).uniform(0.97, 1.06, 600))
    (first,) = first_steps(Trajectories((resample(Episode(inputs, inputs), times, 1.0),), 1.0))
    assert first == pytest.approx(10, abs=1)
    assert first_steps(load_data(inputs, np.append(np.linspace(40, 70, 500), np.zeros(100)), dt=1)) is None


def test_set_points_come_from_a_frame_and_are_saved_with_the_process(tmp_path):
    pandas = pytest.importorskip("pandas")
    log = random_log("set-point steps", "balanced", 0)
    frame = pandas.DataFrame({"PV": log.outputs, "OP": log.inputs, "SP": log.setpoints})
    agent = ADPAgent.from_data(frame, outputs="PV", inputs="OP", setpoints="SP", dt=2, track=True)
    loaded = load_agent(agent.save(tmp_path / "loop"))
    process, truth = loaded.report.process, log.process
    assert loaded.report == agent.report
    assert (process.gain, process.time_constants[0] / 2, process.dead_time / 2) == pytest.approx(
        (truth.gain, *truth.lags, truth.late), rel=0.03
    )
    assert "OP to PV: gain 0.6" in str(loaded.report)
    assert np.array_equal(loaded.data.episodes[0].setpoints[:, 0], log.setpoints)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"outputs": np.ones(50), "setpoints": np.ones(49)}, "a row for each of the 50"),
        ({"data": np.ones(50), "setpoints": 1}, "go with `outputs`"),
        ({"outputs": np.ones((50, 300))}, "301 signals, and a fit from outputs takes at most"),
    ],
)
def test_bad_arguments_are_named(keywords, cause):
    with pytest.raises(TddpError, match=cause):
        ADPAgent.from_data(inputs=np.ones(50), dt=1, **keywords)


def test_an_output_that_returns_by_itself_is_held_at_no_set_point():
    random = np.random.default_rng(0)
    inputs = random.choice([-1.0, 1.0], 60).repeat(5)
    outputs = lfilter([0, 0, 0, 0.1, -0.1], [1, -0.9], inputs) + 0.001 * random.standard_normal(300)
    with pytest.raises(LearningError, match="which way the outputs end up moving"):
        ADPAgent.from_data(outputs=outputs, inputs=inputs, dt=1, track=True)


def test_many_slowly_growing_modes_do_not_pass_for_a_drift():
    arx = fit_output_arx(load_data(*np.random.default_rng(0).standard_normal((2, 100)), dt=1), 2)
    control_law = np.zeros((1001, 1, 2))
    control_law[-1, 0, 1] = 2
    assert growing_modes(loop_of(arx.plant(), control_law)) == 1000
    assert is_stable(loop_of(arx.plant(), control_law), rate=0.01)
    assert not holds(control_law, [arx], rate=0.01)


def test_a_plant_that_changes_in_the_held_out_part_is_doubted():
    log = random_log("random input", "balanced", 0)
    outputs = log.outputs[:500] - log.outputs[0]
    outputs[420:] *= np.linspace(1, 2.5, 80)
    assert "without the end of the log" in " ".join(fitted(outputs, log.inputs[:500], Q=1, R=1).report.problems)


@pytest.mark.parametrize("gain", [0.02, 0.1, 0.2, 0.3, -0.01])
def test_the_yardstick_of_stability_is_that_of_the_eigenvalues(gain):
    plant = Process(1.0, (3.0,), 4.6, integrates=True).plant
    controller = Controller(np.array([[[-1.03 * gain, 0.0]], [[gain, 1.0]]]), 1.0, ("y", "u"), True)
    stable = np.isfinite(Machine(plant, 0.1, 0.9, np.ones(1), 1, 1.0, False).excess(controller))
    assert np.isfinite(plant.peak_sensitivity(controller)) == stable == (0 < gain < 0.2)


def test_the_proof_goes_on_where_it_was_stopped(tmp_path, monkeypatch):
    wanted, path = [proof.Case(0, "fixed set point", shape) for shape in SHAPES[:3]], tmp_path / "logs.csv"
    first, ran, outcome = proof.outcomes(wanted, path), [], proof.outcome
    path.write_text(path.read_text()[:-5])
    monkeypatch.setattr(proof, "outcome", lambda case: ran.append(case) or outcome(case))
    assert [each.named for each in proof.outcomes(wanted, path)] == [each.named for each in first]
    assert (ran, len(proof.read_outcomes(path))) == (wanted[2:], 3)
