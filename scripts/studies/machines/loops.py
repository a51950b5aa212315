"""Single loops of the process industry, logged as they are found: in automatic, through a historian, or by hand.

Time is in rows of the log. The plant runs in shorter steps, and so may the controller that was in use.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter, ss2tf

from agents.logs.deploy.controller import Controller
from tddp_gym.validation import Array

from .plant import Plant, Random, between

SHAPES = (
    "nearly pure dead time",
    "balanced",
    "lag-dominant",
    "two lags",
    "many lags",
    "inverse response",
    "underdamped",
    "integrator",
    "integrator and lag",
)
WITH_SET_POINT_STEPS = ("set-point steps", "averaged", "compressed", "late sensor", "sticky valve", "curved valve")
TESTS = (*WITH_SET_POINT_STEPS, "fixed set point", "relay", "steps by hand", "one step", "random input")
_SUBSTEPS = 5
# Long enough for the slowest of these loops to settle.
_RESPONSE_STEPS = 20_000


@dataclass(frozen=True, eq=False)
class Process:
    """gain (1 + zero s) e^{−late s} / Π (1 + lag s), where two lags may be complex; and 1 / s if it `integrates`."""

    gain: float
    lags: tuple[complex, ...]
    late: float
    zero: float = 0.0
    integrates: bool = False

    def prompt(self, step: float = 1.0, late: float = 0.0) -> Plant:
        """With the dead time `late` in place of its own, for steps of another length."""
        denominator = np.array([1 / step, 0] if self.integrates else [1.0])
        for lag in self.lags:
            denominator = np.convolve(denominator, [lag / step, 1])
        numerator = [self.gain * self.zero / step, self.gain] if self.zero else [self.gain]
        return Plant.sampled(numerator, denominator.real, late)

    @cached_property
    def plant(self) -> Plant:
        return self.prompt(late=self.late)

    @cached_property
    def polynomials(self) -> tuple[Array, Array]:
        prompt = self.prompt(late=self.late % 1)
        numerator, denominator = ss2tf(prompt.A, prompt.B, prompt.C, np.zeros((1, 1)))
        return np.pad(numerator[0], (int(self.late), 0)), denominator

    @property
    def half_rule(self) -> tuple[float, float]:
        """Skogestad's one lag and dead time, with half a step for the hold. An integrator's lag is infinite."""
        first, second, *rest = [*([np.inf] if self.integrates else []), *map(abs, self.lags), 0.0, 0.0]
        dead_time = self.late + 0.5 + second * (1 if self.integrates else 0.5) + sum(rest) + max(-self.zero, 0)
        return first + second / 2, dead_time

    def simc(self, slowness: float = 1.0) -> tuple[float, float]:
        """The gain and the reset time of a PI that is to respond in `slowness` dead times."""
        lag, dead_time = self.half_rule
        time = (1 + slowness) * dead_time
        return (1 if self.integrates else lag) / (self.gain * time), min(lag, 4 * time)

    def _errors(self, feedback: Array, memory: Array, forward: Array, steps: int) -> tuple[float, float]:
        b, a = self.polynomials
        loop = np.polynomial.polynomial.polyadd(np.convolve(a, memory), np.convolve(b, feedback))
        to_set_point, to_load = (lfilter(np.convolve(b, part), loop, np.ones(steps)) for part in (forward, memory))
        return float(np.abs(1 - to_set_point).sum()), float(np.abs(to_load).sum())

    def performance(self, controller: Controller, forward: Array | None = None) -> tuple[float, float, float]:
        """The integrated absolute errors after unit steps of set point and load, and the peak sensitivity.

        `forward` are the set point's weights by lag, where it has more than one.
        """
        if np.isinf(peak := self.plant.peak_sensitivity(controller)):
            return np.inf, np.inf, np.inf
        on_y, on_u = controller.weights[:, 0].T
        forward = controller.setpoint_gain[0] if forward is None else forward
        return *self._errors(-on_y, np.eye(1, len(on_u))[0] - on_u, forward, _RESPONSE_STEPS), peak

    def best_pid_load_error(self, peak: float = 1.7) -> float:
        """The least of any PID whose sensitivity and its complement stay within `peak`, however much it jitters."""
        (gain, reset_time), dead_time = self.simc(), self.half_rule[1]
        delay = np.exp(-1j * np.geomspace(0.02 / dead_time, np.pi, 500))
        b, a = (np.polyval(part[::-1], delay) for part in self.polynomials)

        def load_error(logs: Array) -> float:
            kp, ki, kd = np.exp(logs) * [gain, gain / reset_time, gain * dead_time / 4]
            # The derivative is filtered by a tenth of its time.
            pole = kd / (kd + 10 * kp)
            memory = np.convolve([1, -1], [1, -pole])
            feedback = np.convolve([kp + ki, -kp], [1, -pole]) + kd * (1 - pole) * np.array([1, -2, 1])
            loop_gain = b / a * np.polyval(feedback[::-1], delay) / np.polyval(memory[::-1], delay)
            highest = (np.maximum(1, np.abs(loop_gain)) / np.abs(1 + loop_gain)).max()
            with np.errstate(all="ignore"):
                error = self._errors(feedback, memory, feedback, int(100 * dead_time))[1]
            return np.nan_to_num(np.log(error), nan=1e3, posinf=1e3) + 30 * max(np.log(highest / peak), 0)

        logs = np.array([-0.2, -0.2, 0.0])
        for size in (0.5, 0.2):
            simplex = logs + size * np.eye(4, 3, k=-1)
            found = minimize(
                load_error, logs, method="Nelder-Mead", options={"initial_simplex": simplex, "xatol": 0.01}
            )
            logs = found.x
        return float(np.exp(found.fun))


def random_process(shape: str, random: Random, late: float) -> Process:
    """About `late` rows pass before it responds."""
    gain = between(random, 0.1, 10) * random.choice([-1, 1])

    def times(low: float, high: float) -> float:
        return late * between(random, low, high)

    if shape == "many lags":
        count = int(random.integers(3, 6))
        return Process(gain, tuple(2 * late / count * 0.9**index for index in range(count)), times(0.05, 0.5))
    if shape == "inverse response":
        return Process(gain, (times(1, 5), times(0.3, 1)), times(0.1, 0.5), -times(0.3, 1))
    if shape == "underdamped":
        lag = times(0.7, 3) * np.exp(1j * np.arccos(random.uniform(0.3, 0.8)))
        return Process(gain, (lag, lag.conjugate()), late)
    if shape.startswith("integrator"):
        return Process(gain / times(2, 10), (times(0.2, 1),) if "lag" in shape else (), times(0.6, 1), 0.0, True)
    ranges: dict[str, list[tuple[float, float]]] = {
        "nearly pure dead time": [(0.03, 0.3)],
        "balanced": [(0.5, 2)],
        "lag-dominant": [(5, 25)],
        "two lags": [(2, 10), (0.3, 2)],
    }
    return Process(gain, tuple(times(*each) for each in ranges[shape]), late)


@dataclass(frozen=True, eq=False)
class Log:
    """What a user has, and the `process` behind it. `setpoints` is None in manual."""

    process: Process
    outputs: Array
    inputs: Array
    setpoints: Array | None


def _run(
    process: Process, act: Callable[[int, float], float], valve: Callable[[float], float], load: Array, noise: Array
) -> Array:
    """The reading and the command in each short step. `act` gives the command from the step's number and reading."""
    plant = process.prompt(1 / _SUBSTEPS)
    on_their_way = deque([0.0] * round(process.late * _SUBSTEPS))
    state, rows, driven, read = np.zeros(len(plant.A)), [], plant.B[:, 0], plant.C[0]
    for step, (push, error) in enumerate(zip(load.tolist(), noise.tolist(), strict=True)):
        reading = float(read @ state) + error
        rows.append((reading, act(step, reading)))
        on_their_way.append(valve(rows[-1][1]) + push)
        state = plant.A @ state + driven * on_their_way.popleft()
    return np.array(rows)


def _pi(gain: float, reset_time: float, setpoints: Array, every: int) -> Callable[[int, float], float]:
    """It acts in `every` short steps."""
    integral = command = 0.0

    def act(step: int, reading: float) -> float:
        nonlocal integral, command
        if step % every == 0:
            error = float(setpoints[step // _SUBSTEPS]) - reading
            integral += error * every / _SUBSTEPS / reset_time
            command = gain * (error + integral)
        return command

    return act


def _relay(height: float, hysteresis: float) -> Callable[[int, float], float]:
    command = height

    def act(step: int, reading: float) -> float:
        nonlocal command
        if step % _SUBSTEPS == 0 and abs(reading) > hysteresis:
            command = -height * math.copysign(1, reading)
        return command

    return act


def _sticky(band: float, jump: float) -> Callable[[float], float]:
    """Choudhury's valve: it must be pushed by `band` to turn round, by `jump` to go on, and then jumps by `jump`."""
    position, direction = 0.0, 0.0

    def valve(command: float) -> float:
        nonlocal position, direction
        way = math.copysign(1, command - position)
        free = command - way * (band - jump) / 2
        if way * (free - position) > (0 if way == direction else jump):
            position, direction = free, way
        elif way * (free - position) < 0:
            direction = 0.0
        return position

    return valve


def _valve(test: str, random: Random) -> Callable[[float], float]:
    if test == "sticky valve":
        band = between(random, 0.03, 0.25)
        return _sticky(band, band * random.uniform(0, 1))
    if test == "curved valve":
        bend = random.choice([-1, 1]) * between(random, 0.15, 0.5)
        return lambda command: math.sinh(bend * command) / bend + bend * command**2 / 2
    return float


def _compressed(signal: Array, deviation: float) -> Array:
    """A historian's swinging door keeps a point only where no line stays within `deviation`, and exports the lines."""
    kept, low, high = [0], -np.inf, np.inf
    for row in range(1, len(signal)):
        if not low <= (signal[row] - signal[kept[-1]]) / (row - kept[-1]) <= high:
            kept, low, high = [*kept, row - 1], -np.inf, np.inf
        rise, run = signal[row] - signal[kept[-1]], row - kept[-1]
        low, high = max(low, (rise - deviation) / run), min(high, (rise + deviation) / run)
    kept.append(len(signal) - 1)
    return np.interp(np.arange(len(signal)), kept, signal[kept])


def _steps(random: Random, levels: Array, rows: float) -> Array:
    """From zero to each of the `levels`, for about so many `rows` each."""
    lengths = rows * np.append(random.uniform(0.1, 0.5), random.uniform(0.8, 1.2, len(levels)))
    return np.repeat(np.append(0, levels), np.ceil(lengths).astype(int))


def _by_hand(test: str, process: Process, random: Random) -> Array:
    lag, dead_time = process.half_rule
    settling = 8 * dead_time if process.integrates else 4 * (lag + dead_time)
    if test == "one step":
        return _steps(random, np.ones(1), max(1.2 * settling, 40))
    if test == "steps by hand":
        levels = np.array([1, 0, -1, 0, 1, -1]) * random.uniform(0.6, 1.2, 6)
        return _steps(random, levels, min(settling * random.uniform(0.4, 1), 30 * dead_time))
    hold = max(round(dead_time * between(random, 0.5, 2)), 1)
    return random.choice([-1.0, 1.0], int(between(random, 400, 2_000)) // hold + 10).repeat(hold)


def random_log(test: str, shape: str, seed: int) -> Log:
    """The inputs move by about 1. The sensor's noise is 0.3% to 2% of the response, and two in three have a load."""
    random = np.random.default_rng([seed, TESTS.index(test), SHAPES.index(shape)])
    # At a fixed set point, each way to export the log takes its turn.
    export = (
        random.choice(["plain", "averaged", "late sensor", "both", "compressed"]) if test == "fixed set point" else test
    )
    coarse = export in ("averaged", "late sensor", "both")
    process = random_process(shape, random, between(random, 2, 10) if coarse else between(random, 3, 20))
    process = replace(process, late=round(process.late * _SUBSTEPS) / _SUBSTEPS)
    dead_time = process.half_rule[1]
    response = abs(process.gain) * (4 * dead_time if process.integrates else 1)
    noise = response * between(random, 0.003, 0.02)
    load = between(random, 0.005, 0.05) if random.random() < 2 / 3 else 0.0
    if test == "fixed set point":
        load = between(random, 0.02, 0.5)

    setpoints = None
    if test in (*WITH_SET_POINT_STEPS, "fixed set point"):
        slowness = between(random, 1, 4)
        gain, reset_time = process.simc(slowness + (2 if shape == "underdamped" else 0))
        # A step moves the input of a lag-dominant loop far beyond its final value.
        size = min(response, 2 / abs(gain))
        levels = np.resize([0] if test == "fixed set point" else [size, 0, -size, 0], random.integers(3, 9))
        setpoints = _steps(random, levels, max((1 + slowness) * dead_time * between(random, 3, 7), 40))
        noise *= size / response
        act, rows = _pi(gain, reset_time, setpoints, 1 if coarse else _SUBSTEPS), len(setpoints)
    elif test == "relay":
        act, rows = _relay(math.copysign(1, process.gain), 3 * noise), int(dead_time * between(random, 30, 80))
    else:
        inputs = _by_hand(test, process, random)
        act, rows = lambda step, _: inputs[step // _SUBSTEPS], len(inputs)
        load *= 0.2 if test == "one step" or process.integrates else 1

    valve = _valve(test, random)
    fading = math.exp(-1 / (_SUBSTEPS * dead_time * between(random, 3, 100)))
    pushes, errors = random.standard_normal((2, rows * _SUBSTEPS))
    fine = _run(process, act, valve, lfilter([load * math.sqrt(1 - fading**2)], [1, -fading], pushes), noise * errors)
    if export in ("late sensor", "both"):
        fine[:, 0] = fine[np.maximum(np.arange(len(fine)) - random.integers(1, _SUBSTEPS + 1), 0), 0]
    by_row = fine.reshape(rows, _SUBSTEPS, 2)
    outputs, inputs = (by_row.mean(1) if export in ("averaged", "both") else by_row[:, 0]).T
    if export == "compressed":
        outputs = _compressed(outputs, noise * between(random, 2, 6))
        if random.random() < 0.5:
            inputs = _compressed(inputs, np.ptp(inputs) * between(random, 0.002, 0.01))
    level = random.uniform(20, 80)
    return Log(process, level + outputs, 40 + inputs, None if setpoints is None else level + setpoints)


def valve_log(seed: int, sticks: bool, cycles: bool) -> Log:
    """Return a flow, pressure or level loop in automatic, whose valve is sound or has a band that shapes the response.

    Half of the bands are plain dead bands. A loop that `cycles` has a fixed set point. With a sound valve, it cycles
    under a tuning that is too tight or under a periodic load.
    """
    random = np.random.default_rng([seed, sticks, cycles])
    shape = str(random.choice(["balanced", "lag-dominant", "two lags", "nearly pure dead time", "integrator"]))
    process = random_process(shape, random, between(random, 1.5, 8))
    process = replace(process, late=round(process.late * _SUBSTEPS) / _SUBSTEPS)
    dead_time, is_tight = process.half_rule[1], cycles and not sticks and random.random() < 0.5
    slowness = -0.2 if is_tight else between(random, 1, 3 if cycles else 8)
    gain, reset_time = process.simc(slowness)
    size = min(abs(process.gain) * (4 * dead_time if process.integrates else 1), 2 / abs(gain))
    span = max((1 + max(slowness, 1)) * dead_time * between(random, 5, 9), 80)
    setpoints = _steps(random, np.zeros(8) if cycles else size * np.cumsum(random.choice([-1, 1], 6)), span)

    band = between(random, 0.3, 1.2) * sticks
    # Without a jump, only a level loop cycles.
    jump = band * random.uniform(0.2, 1) * (random.random() < 0.5 or (cycles and not process.integrates))
    fading, steps = math.exp(-1 / (_SUBSTEPS * dead_time * between(random, 10, 100))), len(setpoints) * _SUBSTEPS
    pushes, errors = random.standard_normal((2, steps))
    load = lfilter([between(random, 0.01, 0.1) * math.sqrt(1 - fading**2)], [1, -fading], pushes)
    if cycles:
        period = _SUBSTEPS * dead_time * between(random, 6, 30)
        load += 0.5 * (np.ones(steps) if sticks or is_tight else np.sin(2 * np.pi * np.arange(steps) / period))
    act, noise = _pi(gain, reset_time, setpoints, 1), size * between(random, 0.003, 0.03) * errors
    by_row = _run(process, act, _sticky(band, jump) if sticks else float, load, noise).reshape(-1, _SUBSTEPS, 2)
    outputs, inputs = (by_row.mean(1) if random.random() < 0.3 else by_row[:, 0]).T
    # A plant's export begins in the midst of things.
    kept = slice(round(span) if cycles else 0, None)
    return Log(process, 50 + outputs[kept], 40 + inputs[kept], 50 + setpoints[kept])
