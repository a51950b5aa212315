"""The low-order process model, against closed forms and other people's sampling."""

import numpy as np
import pytest
from scipy.signal import lfilter, step

from agents.common.analysis.filters import filtered
from agents.common.analysis.process import Process, plant_of
from agents.data import load_data
from agents.outputs.process_model import fit_process
from tddp_scripts.studies.machines import loops

FORMS = [
    (Process(2.0, (30.0,), 5.25), [2], [30, 1]),
    (Process(-0.5, (8.0, 8.0), 0.0), [-0.5], [64, 16, 1]),
    (Process(1.0, (9.0, 2.0), 3.5, zero=-4.0), [-4, 1], [18, 11, 1]),
    (Process(3.0, (), 1.0, frequency=0.5, damping=0.2), [3], [4, 0.8, 1]),
    (Process(0.1, (3.0,), 2.75, integrating=True, zero=1.0), [0.1, 0.1], [3, 1, 0]),
    (Process(-1.0, (-20.0, 2.0), 0.5), [-1], [-40, -18, 1]),
]


@pytest.mark.parametrize(("process", "numerator", "denominator"), FORMS)
def test_the_responses_are_those_of_the_transfer_function(process, numerator, denominator):
    fine = step((numerator, denominator), T=np.arange(161) / 4)[1]
    late = np.pad(fine, (round(4 * process.dead_time), 0))[:161:8]
    assert process.step_response(2.0, 21) == pytest.approx(late, rel=1e-3, abs=1e-6)
    s = 0.3j
    assert process.response(0.3) == pytest.approx(
        np.polyval(numerator, s) / np.polyval(denominator, s) * np.exp(-process.dead_time * s)
    )


def test_a_resonance_that_does_not_ring_is_told_as_two_lags():
    damped = Process(1.0, frequency=0.1, damping=0.9)
    assert "time constants 9 s and 9 s" in str(damped.simplified())
    assert damped.simplified().step_response(1.0, 100) == pytest.approx(damped.step_response(1.0, 100), abs=0.03)
    assert FORMS[3][0].simplified() == FORMS[3][0]


def test_paths_to_one_output_share_their_integrator():
    paths = [FORMS[4][0], Process(-0.2, (), 4.5, integrating=True), FORMS[0][0]]
    on_output, *on_inputs = plant_of([paths], 1.0)[:, 0].T
    denominator = np.append(1, -on_output)
    assert np.count_nonzero(np.abs(np.roots(denominator) - 1) < 1e-4) == 1
    for path, numerator in zip(paths, on_inputs, strict=True):
        assert lfilter(np.append(0, numerator), denominator, np.ones(50)) == pytest.approx(path.step_response(1.0, 50))


@pytest.mark.parametrize(
    "truth",
    [
        loops.Process(-2.0, (25.0,), 7.4),
        loops.Process(0.5, (30.0, 8.0), 2.6, zero=-10.0),
        loops.Process(1.0, (2 + 6j, 2 - 6j), 12.2),
        loops.Process(0.05, (4.0,), 3.0, integrates=True),
    ],
)
def test_a_plant_is_found_in_the_middle_of_a_run_with_a_load(truth):
    random = np.random.default_rng(0)
    u = random.choice([-1.0, 1.0], 110).repeat(8)
    y = lfilter(*truth.polynomials, u + lfilter([0.01], [1, -0.98], random.standard_normal(len(u))))
    model = fit_process(load_data((y + 0.005 * random.standard_normal(len(u)))[200:], u[200:], dt=2), from_rest=False)
    found = model.paths[0][0]
    assert (found.integrating, found.gain * (2 if truth.integrates else 1)) == (
        truth.integrates,
        pytest.approx(truth.gain, rel=0.1),
    )
    assert found.dead_time / 2 == pytest.approx(truth.late, abs=0.3)
    assert found.zero / 2 == pytest.approx(truth.zero, rel=0.1)
    assert sorted(abs(2 * pole) for pole in found.poles if pole) == pytest.approx(
        sorted(1 / np.abs(truth.lags)), rel=0.15
    )
    dead_times = [paths[0][0].dead_time / 2 for paths in model.extreme_paths]
    assert min(dead_times) < truth.late < max(dead_times)


def test_each_input_gets_its_own_path():
    random, truths = np.random.default_rng(1), [loops.Process(12.8, (16.7,), 1), loops.Process(-18.9, (21.0,), 3)]
    u = random.choice([-1.0, 1.0], (100, 2)).repeat(6, axis=0)
    y = sum(lfilter(*truth.polynomials, signal) for truth, signal in zip(truths, u.T, strict=True))
    (found,) = fit_process(load_data((y + 0.05 * random.standard_normal(600))[100:], u[100:], dt=1), False).paths
    figures = [(path.gain, path.time_constants[0], path.dead_time) for path in found]
    assert np.array(figures) == pytest.approx(np.array([(12.8, 16.7, 1), (-18.9, 21, 3)]), rel=0.05)
    assert str(found[1]).startswith("u2 to x1: gain -18.9, time constant 21 s, dead time 3")


@pytest.mark.parametrize("shape", [(1,), (2,), (50,), (3, 50)])
@pytest.mark.parametrize("order", [0, 1, 4])
def test_filters_agree_with_scipy(shape, order):
    random = np.random.default_rng(order)
    signals, numerator = random.standard_normal(shape), random.standard_normal(7)
    denominator = np.atleast_1d(np.poly(random.uniform(-1, 1.05, order)))
    assert filtered(numerator, denominator, signals) == pytest.approx(lfilter(numerator, denominator, signals))
