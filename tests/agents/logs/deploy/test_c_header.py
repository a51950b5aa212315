import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from agents import load_agent
from agents.logs.deploy.controller import Controller
from agents.logs.deploy.feedforward import Feedforward
from agents.logs.deploy.pid import PIDController
from tddp_scripts import collect, fit

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
STRICT = ["-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-Werror"]
NAMES = ('T "1" */ é\\', "a??/\n#error", "=Q1", "$name", "flow")
WEIGHTS = 0.1 * np.random.default_rng(0).normal(size=(7, 2, 4))
WEIGHTS[0, :, 2:] = 0
# The gain, lead, lag and delay for each input.
BLOCKS = np.array([[[0.7], [-1]], [[2], [0]], [[0.8], [1.5]], [[1], [0]]])
LIMITS = ([0.5, -np.inf], [1.5, 2.5])
GUARDS = {"rate": 0.8, "timeout": 1.5, "safe": 0.6}
CONTROLLERS = {
    "regulator": lambda: Controller(WEIGHTS, 0.5, NAMES[:4], False, LIMITS),
    "one lag": lambda: Controller(WEIGHTS[:1], 0.5, NAMES[:4], True),
    "tracker": lambda: Controller(WEIGHTS, 0.5, NAMES, True, LIMITS, feedforward=Feedforward(*BLOCKS), **GUARDS),
    "p": lambda: PIDController(-0.3, np.inf, dt=0.5),
    "pid": lambda: PIDController(
        0.2, 4, 1, 0.3, dt=0.5, limits=(0, 2), setpoint_weight=0.4, feedforward=Feedforward(*BLOCKS[:, :1]), **GUARDS
    ),
}
# The first row resets the controller. Each holds y, the set point, the applied input and a disturbance.
PROGRAM = r"""
#include <stdio.h>
#include "loop.h"
int main(void) {
    static loop_state state;
    loop_real row[2 * LOOP_OUTPUTS + LOOP_INPUTS + 1], u[LOOP_INPUTS];
    const loop_real *setpoint = row + LOOP_OUTPUTS, *applied = setpoint + LOOP_OUTPUTS;
    printf("%d ", (int)sizeof state);
    for (int k = 0; fread(row, sizeof row, 1, stdin); k++) {
        if (!k) loop_reset(&state, row, applied);
        else loop_update(&state, row, setpoint, applied + LOOP_INPUTS, applied, u);
        for (int i = 0; k && i < LOOP_INPUTS; i++) printf("%.17g ", (double)u[i]);
    }
    return 0;
}
"""


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def build(source, *flags, compiler="cc"):
    Path("main.c").write_text(source)
    return subprocess.run([compiler, *flags, "main.c", "-o", "main"], capture_output=True, text=True)


def compiled(controller, c_type):
    """A function from rows to the header's inputs."""
    footprint = controller.export("loop.h", c_type)
    assert not build(PROGRAM, "-std=c99", "-Wdouble-promotion", *STRICT).stderr

    def run(rows):
        with np.errstate(over="ignore"):
            feed = rows.astype("f4" if c_type == "float" else "f8").tobytes()
        size, *inputs = subprocess.check_output("./main", input=feed).split()
        assert footprint.ram == pytest.approx(int(size), abs=12)
        return np.array(inputs, float).reshape(-1, controller.n_inputs)

    return run


def in_python(controller, rows):
    p, m = controller.n_outputs, controller.n_inputs
    controller.reset(rows[0, :p], rows[0, 2 * p : -1])
    return np.array(
        [
            controller(
                row[:p],
                row[p : 2 * p] if controller.track and np.isfinite(row[p]) else None,
                applied=row[2 * p : 2 * p + m],
                disturbance=row[-1] if controller.n_disturbances else None,
            )
            for row in rows[1:]
        ]
    )


def signals(controller, seed):
    """Rows in which readings are sometimes lost, for long too, and the rest is given only now and then."""
    random, p, m = np.random.default_rng(seed), controller.n_outputs, controller.n_inputs
    rows = random.normal([20] * 2 * p + [1] * m + [5], [2] * 2 * p + [0.5] * m + [0.3], (300, 2 * p + m + 1))
    for columns, share in ((slice(1), 0.1), (slice(p, 2 * p), 0.8), (slice(2 * p, -1), 0.7), (slice(-1, None), 0.3)):
        rows[1:][random.random(299) < share, columns] = np.nan
    rows[100:110, p - 1] = [np.inf, 9.9e37] * 5
    return rows


@pytest.mark.parametrize(("c_type", "tolerance"), [("double", 1e-12), ("float", 2e-5)])
@pytest.mark.parametrize("kind", CONTROLLERS)
def test_it_matches_python_and_no_value_gets_it_past_its_limits(kind, c_type, tolerance):
    controller = CONTROLLERS[kind]()
    run, rows = compiled(controller, c_type), signals(controller, 0)
    assert run(rows) == pytest.approx(in_python(controller, rows), abs=tolerance)

    wild = [np.nan, np.inf, -np.inf, 9.9e37, -3.4e38, 1e308, 9e29, -9e29, 1e20]
    for seed in range(20):
        random, rows = np.random.default_rng(seed), signals(controller, seed)
        rows[:50] = np.where(random.random(rows[:50].shape) < 0.4, random.choice(wild, rows[:50].shape), rows[:50])
        inputs = run(rows)
        assert np.isfinite(inputs).all()
        assert np.array_equal(inputs, inputs.clip(*controller.limits))
        # Nothing has latched.
        assert len(np.unique(inputs[-100:, 0])) > 10 or np.isinf(controller.limits).any()


@pytest.mark.parametrize("kind", ["tracker", "pid"])
def test_a_reset_without_values_takes_over_at_the_first_reading_from_the_safe_input(kind):
    controller = CONTROLLERS[kind]()
    rows = np.full_like(signals(controller, 0)[:6], np.nan)
    rows[2:, : controller.n_outputs] = 20
    assert compiled(controller, "float")(rows) == pytest.approx(0.6)


def test_sums_that_overflow_hold_the_input_until_they_have_passed():
    run = compiled(Controller(np.array([[[-1e10, 0]], [[1e10, 0]], [[-1e10, 0]]]), 1, "yu", True, (0, 9)), "float")
    rows = np.array([[y, np.nan, 4, 0] for y in [0, 0, 9e29, 9e29, 0, 0, 0, -1e-10]])
    assert run(rows)[:, 0] == pytest.approx([4, 4, 4, 4, 4, 4, 5])


RELEASED = r"""
#include <stdio.h>
#include "2 heaters.h"
#include "2 heaters.h"
int main(void) {
    static controller_2_heaters_state state;
    const char *outputs[] = CONTROLLER_2_HEATERS_OUTPUT_NAMES, *inputs[] = CONTROLLER_2_HEATERS_INPUT_NAMES;
    double y[CONTROLLER_2_HEATERS_OUTPUTS] = {20, 30}, r[2] = {21, 29}, u[CONTROLLER_2_HEATERS_INPUTS] = {1, 2};
    controller_2_heaters_reset(&state, y, u);
    controller_2_heaters_step(&state, y, r, u);
    controller_2_heaters_step(&state, y, 0, u);
    printf("%s|%s|%s|%s|%.17g %.17g", outputs[0], outputs[1], inputs[0], inputs[1], u[0], u[1]);
    return CONTROLLER_2_HEATERS_LAGS * CONTROLLER_2_HEATERS_PERIOD != 3.5;
}
"""


@pytest.mark.parametrize("language", [["-std=c99"], ["-x", "c++", "-std=c++11"]], ids=["c", "c++"])
def test_released_calls_compile_and_names_stay_text(language):
    controller = CONTROLLERS["tracker"]()
    controller.export("2 heaters.h")
    assert not build(RELEASED, *language, *STRICT).stderr
    *names, printed = subprocess.check_output("./main").decode().split("|")
    controller.reset([20, 30], [1, 2])
    controller([20, 30], [21, 29])
    assert tuple(names) == NAMES[:4]
    assert np.array(printed.split(), float) == pytest.approx(controller([20, 30]))


def test_two_controllers_of_one_name_do_not_compile():
    for path, kp in (("a/loop.h", 1), ("b/Loop.h", 2), ("other.h", 2)):
        PIDController(kp, 5, dt=1).export(path)
    assert not build('#include "a/loop.h"\n#include "other.h"\n', "-fsyntax-only").stderr
    assert "already named loop" in build('#include "a/loop.h"\n#include "b/Loop.h"\n', "-fsyntax-only").stderr
    assert "hides NaN" in build('#include "other.h"\n', "-fsyntax-only", "-ffast-math").stderr


# The heater warms by itself in the readings, so that both sides see the same ones. It prints hundredths.
UNO = r"""
#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/sleep.h>
#include <stdlib.h>
#include "heater.h"
static heater_state state;
static void put(char c) { while (!(UCSR0A & 1 << UDRE0)) {} UDR0 = c; }
int main(void) {
    double y[1] = {20}, setpoint[1] = {21}, u[1] = {0};
    char text[12];
    UCSR0B = 1 << TXEN0;
    heater_reset(&state, y, u);
    for (int k = 0; k < 300; k++) {
        y[0] = k == 50 || k == 51 ? 9.9e37 : 20 + k / 128.0;
        heater_step(&state, y, setpoint, u);
        if (k % 30) continue;
        put('=');
        for (char *c = ltoa((long)(100 * u[0]), text, 10); *c; c++) put(*c);
        put('\n');
    }
    put('\n');
    cli();
    sleep_mode();
}
"""


@pytest.mark.skipif(not shutil.which("avr-gcc"), reason="needs avr-gcc")
def test_the_readmes_header_fits_an_arduino_uno_and_runs_on_it():
    collect.main(["tddp/Heater-v0", "--steps", "2000", "--out", "log.csv"])
    fit.main(["log.csv", "--outputs", "sensor", "--inputs", "power", "--track", "--limits=-50,50", "--export=heater.h"])
    assert not build(UNO, "-mmcu=atmega328p", "-Os", "-x", "c++", "-Wall", "-Wextra", compiler="avr-gcc").stderr
    flash, data, zeroed = map(int, subprocess.check_output(["avr-size", "main"]).splitlines()[1].split()[:3])
    # Of 2,048 B of RAM, a quarter is left for the stack and a serial port.
    assert data + zeroed < 1_536
    assert flash < 16_000
    if not shutil.which("simavr"):
        pytest.skip("running it needs simavr")
    simulator = ["simavr", "-m", "atmega328p", "-f", "16000000", "main"]
    printed = subprocess.check_output(simulator, stderr=subprocess.STDOUT, text=True, timeout=120)
    controller = load_agent("controller.zip").controller((-50, 50))
    controller.reset(20, 0)
    expected = [controller(None if k in (50, 51) else 20 + k / 128, 21)[0] for k in range(300)]
    assert np.array(re.findall(r"=(-?\d+)", printed), float) / 100 == pytest.approx(expected[::30], abs=0.03)


def test_a_slow_integral_in_single_precision_loses_no_small_error():
    run = compiled(PIDController(2, 2000, dt=0.01), "float")
    rows = np.tile([50.0, 50.3, np.nan, np.nan], (20_001, 1))
    rows[0] = 50, 50, 70, 0
    assert run(rows)[-1, 0] == pytest.approx(70 + 2 * 0.3 * (1 + 200 / 2000), abs=1e-3)
