import shutil
import subprocess

import control
import gymnasium as gym
import numpy as np
import pytest
from support import CUTTING

from agents import OptimalAgent
from agents.deploy.controller import Controller
from tddp_gym import TddpError
from tddp_scripts.studies.from_outputs import fitted
from tddp_scripts.studies.output_machines import Machine, Plant

PLANT = Plant.lags(2, 30, 3).delayed(6)
NAMES = ('T "1" */ é\\', "a??/\n#error", "=Q1", "$name")


@pytest.fixture(scope="module")
def agent():
    return fitted(*Machine(PLANT, 0.05, 0.95, np.array([0.01]), 8, 1.0, False).log(1500, 0), track=True)


def run(controller, steps, setpoint, gain=1.0, load=0.0, lost=()):
    """Rows of y and u, from y = 20 under u = 5."""
    x, rows = np.zeros(len(PLANT.A)), []
    controller.reset(20, 5)
    for k in range(steps):
        y = 20 + gain * PLANT.C @ x
        u = controller(None if k in lost else y, setpoint=setpoint(k) if callable(setpoint) else setpoint)
        x = PLANT.A @ x + PLANT.B @ (u - 5 + load)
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
    model, frequencies = agent._design.arx.weights[:, 0], np.geomspace(1e-3, 3.1, 1500)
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


def random_controller(track, limits=None):
    return Controller(
        0.1 * np.random.default_rng(0).normal(size=(7, 2, 4)) * np.sign(np.arange(7)[:, None, None] + [1, 1, 0, 0]),
        0.5,
        NAMES,
        track,
        limits,
    )


def test_the_python_control_system_gives_the_same_inputs():
    controller, signals = random_controller(True), np.random.default_rng(1).normal(size=(30, 4))
    controller.reset(0)
    expected = [controller(row[:2], row[2:]) for row in signals]
    assert pytest.approx(np.array(expected)) == control.forced_response(controller.to_control(), U=signals.T).outputs.T


PROGRAM = r"""
#include <stdio.h>
#include "2 heaters.h"
int main(void) {
    static controller_2_heaters_state state;
    const char *outputs[] = CONTROLLER_2_HEATERS_OUTPUT_NAMES, *inputs[] = CONTROLLER_2_HEATERS_INPUT_NAMES;
    double y[2] = {20, 30}, r[2], u[2] = {1, 2};
    printf("%s|%s|%s|%s|", outputs[0], outputs[1], inputs[0], inputs[1]);
    controller_2_heaters_reset(&state, y, u);
    for (int k = 0; scanf("%lf %lf %lf %lf", y, y + 1, r, r + 1) == 4; k++) {
        controller_2_heaters_step(&state, y, k % 3 ? 0 : r, u);
        printf("%.17g %.17g ", u[0], u[1]);
    }
    return 0;
}
"""


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("track", [True, False])
def test_the_c_header_matches_python_through_saturation_and_missing_readings(track, tmp_path):
    controller = random_controller(track, ([0.5, -np.inf], [1.5, 2.5]))
    rows = np.random.default_rng(1).normal([20, 30, 20, 30], 2, (200, 4))
    rows[[0, 50, 51, 90], [0, 1, 1, 0]] = np.nan, np.nan, np.nan, np.inf
    controller.export(tmp_path / "2 heaters.h")
    (tmp_path / "main.c").write_text(PROGRAM)
    subprocess.run(
        ["cc", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "main.c", "-o", "main"], cwd=tmp_path, check=True
    )
    feed = " ".join(map(repr, rows.ravel().tolist()))
    *names, printed = subprocess.check_output(tmp_path / "main", input=feed.encode()).decode().split("|")
    controller.reset([20, 30], [1, 2])
    expected = np.array([controller(row[:2], row[2:] if track and not k % 3 else None) for k, row in enumerate(rows)])
    assert tuple(names) == NAMES
    assert {0.5, 1.5, 2.5} <= set(expected.ravel())
    assert np.array(printed.split(), float) == pytest.approx(expected.ravel(), abs=1e-12)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: random_controller(True, (1, 0)), "lowest below the highest"),
        (lambda: random_controller(True, 5), "limits must be"),
        (lambda: random_controller(True)([1, 2, 3]), "y must be 2"),
        (lambda: random_controller(True)([1, 2], np.nan), "setpoint contains NaN"),
        (lambda: random_controller(False)([1, 2], 1), "track=True"),
    ],
)
def test_bad_input_is_named(attempt, cause):
    with pytest.raises(TddpError, match=cause):
        attempt()
