import control
import numpy as np
import pytest
import simple_pid

from agents.logs.deploy.feedforward import Feedforward
from agents.logs.deploy.pid import PIDController
from tddp_gym import TddpError

DT = 0.5


def run(controller, setpoints, highest=np.inf, reports=False):
    """Rows of y and u for a lag of 20 s with a gain of 2, whose actuator stops at `highest`."""
    y, u, rows = 0.0, 0.0, []
    controller.reset(0, 0)
    for setpoint in setpoints:
        u = min(controller(y, setpoint, applied=u if reports else None)[0], highest)
        rows.append((y, u))
        y += (2 * u - y) * DT / 20
    return np.array(rows)


@pytest.mark.parametrize(("kp", "ti", "td"), [(2, 15, 0), (-0.7, 4, 3), (1.5, np.inf, 2)])
def test_it_agrees_with_simple_pid(kp, ti, td):
    ours, theirs = PIDController(kp, ti, td, dt=DT), simple_pid.PID(kp, kp / ti, kp * td, sample_time=None)
    for y, setpoint in np.random.default_rng(0).normal(size=(100, 2)):
        theirs.setpoint = setpoint
        assert ours(y, setpoint)[0] == pytest.approx(theirs(y, dt=DT))


def test_its_frequency_response_is_the_standard_form():
    system, z = PIDController(2, 15, 3, 0.8, dt=DT).to_control(), np.exp(0.3j)
    s = (1 - 1 / z) / DT
    assert system(z)[0] == pytest.approx([-2 * (1 + 1 / (15 * s) + 3 * s / (1 + 0.8 * s)), 2 * (1 + 1 / (15 * s))])


def test_the_python_control_system_gives_the_same_inputs():
    controller = PIDController(2, 15, 3, 0.8, dt=DT, feedforward=Feedforward(-1, 2, 0.7, 1))
    signals = np.random.default_rng(0).normal(size=(40, 3))
    signals[0, 2] = 0
    controller.reset(0)
    expected = [controller(y, setpoint, disturbance=d) for y, setpoint, d in signals]
    assert pytest.approx(np.array(expected)) == control.forced_response(controller.to_control(), U=signals.T).outputs.T


@pytest.mark.parametrize(
    ("options", "actuator"),
    [({"limits": (0, 10)}, {}), ({}, {"highest": 10, "reports": True})],
    ids=["told", "applied"],
)
def test_a_long_stay_at_the_limit_winds_nothing_up(options, actuator):
    y, u = run(PIDController(2, 20, 1, 0.5, dt=DT, **options), [90] * 600 + [18] * 300, **actuator).T
    assert (u[:600] == 10).all()
    assert u[600] < 7
    assert y[600:].min() > 17.9
    assert y[-1] == pytest.approx(18, abs=0.01)


def test_a_rate_limit_winds_nothing_up():
    y, u = run(PIDController(2, 20, dt=DT, rate=0.1), [20] * 1000).T
    assert np.abs(np.diff(u)).max() == pytest.approx(0.1 * DT)
    assert y.max() < 21
    assert y[-1] == pytest.approx(20, abs=0.01)


def test_a_wild_reading_is_soon_forgotten():
    controller = PIDController(2, 20, 3, 0.5, dt=DT, limits=(0, 100))
    controller.reset(50, 40)
    assert [controller(y)[0] for y in [50, 1e20, *[50] * 20]][-1] == pytest.approx(40, abs=5)


@pytest.mark.parametrize(
    ("gains", "cause"),
    [((0, 1), "kp must"), ((1, 0), "ti must"), ((1, 1, -1), "td must"), ((np.nan, 1), "kp contains")],
)
def test_bad_gains_are_named(gains, cause):
    with pytest.raises(TddpError, match=cause):
        PIDController(*gains, dt=1)
