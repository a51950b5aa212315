import control
import gymnasium as gym
import numpy as np
import pytest
from support import CUTTING

from agents import OptimalAgent
from agents.logs.deploy.controller import Controller
from agents.logs.deploy.feedforward import Feedforward
from tddp_gym import TddpError
from tddp_scripts.studies.from_outputs import fitted
from tddp_scripts.studies.machines.hidden import Machine
from tddp_scripts.studies.machines.plant import Plant

PLANT = Plant.lags(2, 30, 3).delayed(6)


@pytest.fixture(scope="module")
def agent():
    return fitted(*Machine(PLANT, 0.05, 0.95, np.array([0.01]), 8, 1.0, False).log(1500, 0), track=True)


def run(controller, steps, setpoint, gain=1.0, load=0.0, lost=(), reported=None):
    """Rows of y and u, from y = 20 under u = 5. The load comes at step 1. The actuator has the limits `reported`."""
    x, rows, u = np.zeros(len(PLANT.A)), [], 5
    controller.reset(20, 5)
    for k in range(steps):
        y, d = 20 + gain * PLANT.C @ x, load if k else 0
        u = controller(
            None if k in lost else y,
            setpoint=setpoint(k) if callable(setpoint) else setpoint,
            disturbance=7 + d if controller.n_disturbances else None,
            applied=u if reported else None,
        )
        u = np.clip(u, *reported) if reported else u
        x = PLANT.A @ x + PLANT.B @ (u - 5 + d)
        rows.append((y[0], u[0]))
    return np.array(rows)


@pytest.mark.parametrize("env_id", [CUTTING, "tddp/LoadFrequency-v0"])
def test_it_does_what_the_agent_does_in_the_env(env_id):
    env = gym.make(env_id, process_noise=0.001)
    agent, task = OptimalAgent(env), env.unwrapped.task
    controller = agent.controller((-task.max_input, task.max_input))
    observation = env.reset(seed=0, options={"history": np.zeros(task.n_states)})[0]
    for _ in range(60):
        u = controller(task.split(observation)[0][-1])
        assert u == pytest.approx(task.max_input * agent.predict(observation)[0], rel=1e-5)
        observation = env.step(u / task.max_input)[0]


@pytest.mark.parametrize(("gain", "load"), [(1, 0.7), (0.6, 0), (1.5, -2)])
def test_no_steady_error_is_left(agent, gain, load):
    assert run(agent.controller(), 4000, 23.0, gain, load)[-1, 0] == pytest.approx(23, abs=1e-5)


def test_taking_over_brings_no_bump(agent):
    assert run(agent.controller((0, 10)), 50, None)[:, 1] == pytest.approx(5, abs=1e-9)
    regulator = OptimalAgent(CUTTING).controller()
    regulator.reset([1, 0], 3)
    assert regulator([1, 0]) == pytest.approx(3)


def test_without_a_reset_it_starts_at_its_first_reading(agent):
    controller = agent.controller()
    assert [controller(y)[0] for y in (np.nan, 21, 21)] == pytest.approx([0, 0, 0])


def test_a_long_stay_at_the_limit_winds_nothing_up(agent):
    y, u = run(agent.controller((0, 10)), 1500, lambda k: 90 if k < 1000 else 26).T
    assert (u[:1000] == 10).all()
    assert u[1000] < 10
    assert y[1000:].min() > 26 - 0.2


def test_missing_readings_hold_the_input_and_do_no_harm(agent):
    lost = {3, *range(10, 400, 7), *range(500, 600)}
    y, u = run(agent.controller(), 900, 23.0, lost=lost).T
    assert all(u[k] == u[k - 1] for k in lost)
    assert y[-1] == pytest.approx(23, abs=0.01)


def test_python_control_finds_the_same_margins(agent):
    model, frequencies = agent.result.models.best.plant()[:, 0], np.geomspace(1e-3, 3.1, 1500)
    z = np.exp(1j * frequencies)
    fitted_plant = np.polyval(model[:, 1], z) / np.polyval(np.append(1, -model[:, 0]), z)
    system, margins = agent.controller().to_control(), agent.report.margins
    # Its state space is in companion form, whose polynomials are quicker to evaluate than its resolvent.
    on_y, on_u = agent.controller().weights[:, 0].T
    feedback = np.polyval(on_y[::-1], 1 / z) / (1 - np.polyval(on_u[::-1], 1 / z))
    assert system(z[::300])[0, 0] == pytest.approx(feedback[::300])
    gain, phase, distance, *_ = control.stability_margins(control.frd(-feedback * fitted_plant, frequencies))
    assert (gain, phase, 1 / distance) == pytest.approx(
        (margins.gain, margins.phase, margins.peak_sensitivity), rel=0.01
    )


def random_controller(track, limits=None, **options):
    return Controller(
        0.1 * np.random.default_rng(0).normal(size=(7, 2, 4)) * np.sign(np.arange(7)[:, None, None] + [1, 1, 0, 0]),
        0.5,
        "abcd",
        track,
        limits,
        **options,
    )


def test_the_python_control_system_gives_the_same_inputs():
    random = np.random.default_rng(1)
    controller, signals = (
        random_controller(True, feedforward=Feedforward(*random.uniform(0, 3, (4, 2, 1)))),
        random.normal(size=(30, 5)),
    )
    signals[0, 4] = 0
    controller.reset(0)
    expected = [controller(row[:2], row[2:4], disturbance=row[4]) for row in signals]
    assert pytest.approx(np.array(expected)) == control.forced_response(controller.to_control(), U=signals.T).outputs.T


def test_a_rate_limit_is_kept_and_winds_nothing_up(agent):
    y, u = run(agent.controller((0, 20), rate=0.05), 1500, 30.0).T
    assert np.abs(np.diff(u, prepend=5)).max() == pytest.approx(0.05)
    assert y.max() < 31.5
    assert y[-1] == pytest.approx(30, abs=0.01)


def test_an_actuator_that_reports_its_own_limit_acts_as_if_the_controller_knew_it(agent):
    def setpoint(k):
        return 90 if k < 300 else 26

    told = run(agent.controller((0, 10)), 600, setpoint)
    assert run(agent.controller(), 600, setpoint, reported=(0, 10)) == pytest.approx(told)


def test_after_the_timeout_the_input_is_safe_and_control_resumes_gently(agent):
    y, u = run(agent.controller((0, 100), timeout=30, safe=5), 1200, 23.0, lost=range(300, 600)).T
    assert u[300:329] == pytest.approx(u[299])
    assert (u[329:600] == 5).all()
    # The plant is back at rest, so this repeats the start.
    assert u[600:900] == pytest.approx(u[:300], abs=0.01)
    assert y[-1] == pytest.approx(23, abs=0.01)


@pytest.mark.parametrize("applied", [None, [9, 9]])
def test_the_way_to_the_safe_input_keeps_the_rate(applied):
    controller = random_controller(True, rate=[2, None], timeout=1.2, safe=[0, 1])
    controller.reset(0, 3)
    inputs = [controller([0, 9.9e37], applied=applied).tolist() for _ in range(6)]
    assert inputs == [[3, 3], [3, 3], [2, 1], [1, 1], [0, 1], [0, 1]]


def test_a_measured_load_is_cancelled_by_its_feedforward(agent):
    plain = agent.controller()
    fed = Controller(plain.weights, 1, ("y", "u", "d"), True, feedforward=Feedforward(-1, 0, 0, 0))
    errors = [np.abs(run(each, 200, 20.0, load=1.0)[:, 0] - 20).max() for each in (plain, fed)]
    assert errors[0] > 0.3
    assert errors[1] < 1e-9


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: random_controller(True, (1, 0)), "lowest below the highest"),
        (lambda: random_controller(True, 5), "`limits` must be"),
        (lambda: random_controller(True)([1, 2, 3]), "y must be 2"),
        (lambda: random_controller(True)([1, 2], np.nan), "setpoint contains NaN"),
        (lambda: random_controller(False)([1, 2], 1), "track=True"),
        (lambda: random_controller(True, rate=0), "`rate` must be positive"),
        (lambda: random_controller(True, rate=[1, 2, 3]), "one number or 2"),
        (lambda: random_controller(True, timeout=5), "needs `safe`"),
        (lambda: random_controller(True, safe=0), "needs `timeout`"),
        (lambda: random_controller(True, (1, 2), timeout=5, safe=0), "within the limits"),
        (lambda: random_controller(True)([1, 2], applied=3), "applied must be 2"),
        (lambda: random_controller(True)([1, 2], disturbance=3), "feeds no disturbance"),
        (lambda: random_controller(True).export("never.h", "half"), "c_type must be"),
    ],
)
def test_bad_input_is_named(attempt, cause):
    with pytest.raises(TddpError, match=cause):
        attempt()
