"""Seeded machines that break the learners' assumptions, their logs, and the true worth of a controller on them.

Time is counted in samples. A machine is an ordinary state-space model here, with its delays as shift registers, so
nothing is shared with the verdict that it tests.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import block_diag, expm

from agents.data import Episode, Trajectories
from agents.logs.deploy.controller import Controller
from tddp_gym import Task
from tddp_gym.validation import Array

from .noisy import NoisyPlant
from .plant import Random, between

_SUBSTEPS = 3
_SETTLING_ROWS = 200

FLAWS = (
    "none",
    "actuator lag",
    "undeclared dead time",
    "wrong dead time",
    "sensor filter",
    "hidden resonance",
    "inverse response",
    "wrong state delay",
    "unmeasured state",
    "coloured noise",
    "load",
    "drift",
    "sensor drift",
    "hum",
    "spikes",
    "coarse sensor",
    "dead band",
    "smooth input",
)
_SECOND_FLAWS = ("undeclared dead time", "sensor filter", "load", "coloured noise", "smooth input")


@dataclass
class _Plant:
    """x' = A x + echo · x₁(t − delay) + B u, which moves at about `rate` radians a sample."""

    A: Array
    B: Array
    rate: float
    echo: Array = field(default_factory=lambda: np.zeros(0))
    delay: int = 0


def _heater(random: Random) -> _Plant:
    rate = between(random, 1 / 200, 1 / 8)
    return _Plant(np.array([[-rate]]), np.array([[rate]]), rate)


def _tanks(random: Random) -> _Plant:
    rate, ratio = between(random, 1 / 80, 1 / 10), random.uniform(1.2, 3)
    return _Plant(rate * np.array([[-1, 1], [0, -ratio]]), rate * np.array([[0], [ratio]]), rate)


def _mass(rate: float, stiffness: float, damping: float) -> _Plant:
    return _Plant(rate * np.array([[0, 1], [-stiffness, -damping]]), rate * np.array([[0.0], [1.0]]), rate)


def _servo(random: Random) -> _Plant:
    return _mass(between(random, 0.03, 0.2), 0, random.uniform(0.3, 1.5))


def _spring(random: Random) -> _Plant:
    return _mass(between(random, 0.06, 0.4), 1, random.uniform(0.04, 0.6))


def _pendulum(random: Random) -> _Plant:
    return _mass(between(random, 0.02, 0.1), -1, random.uniform(0, 0.3))


def _cutter(random: Random) -> _Plant:
    force = random.uniform(0.2, 0.8)
    tool = _mass(between(random, 0.08, 0.25), 1 + force, random.uniform(0.1, 0.4))
    return _Plant(tool.A, tool.B, tool.rate, tool.rate * np.array([0, force]), int(random.integers(8, 25)))


def _recycle(random: Random) -> _Plant:
    rate = between(random, 0.04, 0.2)
    echo = np.array([rate * random.choice([-1.2, -0.8, 0.5, 0.8])])
    return _Plant(np.array([[-rate]]), np.array([[rate]]), rate, echo, int(random.integers(6, 25)))


def _coupled(random: Random) -> _Plant:
    rate, A = between(random, 0.03, 0.15), random.standard_normal((3, 3)) / 2
    A -= (np.linalg.eigvals(A).real.max() + random.uniform(0.2, 0.8)) * np.eye(3)
    return _Plant(rate * A, rate * random.standard_normal((3, 2)), rate)


_PLANTS: tuple[Callable[[Random], _Plant], ...] = (
    _heater,
    _tanks,
    _servo,
    _spring,
    _pendulum,
    _cutter,
    _recycle,
    _coupled,
)


def _actuator(flaws: set[str], rate: float, random: Random) -> tuple[Array, Array, Array, float]:
    """(A, B, C, D) of what lies between one command and the plant. Its steady gain is 1."""
    lag = np.clip(between(random, 0.03, 0.5) / rate, 0.5, 30)
    if "actuator lag" in flaws:
        return np.array([[-1 / lag]]), np.array([[1 / lag]]), np.ones((1, 1)), 0.0
    if "inverse response" in flaws:
        return np.array([[-1 / lag]]), np.array([[1 / lag]]), np.array([[1.7]]), -0.7
    if "hidden resonance" in flaws:
        mode = _mass(min(rate * between(random, 3, 12), 2.0), 1, random.uniform(0.1, 0.5))
        return mode.A, mode.B, np.eye(1, 2), 0.0
    return np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), 1.0


@dataclass(frozen=True, eq=False)
class _Machine(NoisyPlant):
    """`driven` counts the leading states, which exclude the sensors' coloured errors."""

    driven: int


def _machine(plant: _Plant, flaws: set[str], dead_time: int, Q: Array, R: Array, random: Random) -> _Machine:
    """Q has a row for each measured state; they are the plant's first."""
    (order, m), n = plant.B.shape, len(Q)
    *parts, through = _actuator(flaws, plant.rate, random)
    Aa, Ba, Ca = (np.kron(np.eye(m), part) for part in parts)
    filters = n if "sensor filter" in flaws else 0
    smoothing = np.clip(between(random, 0.03, 0.4) / plant.rate, 0.5, 20)
    flow = block_diag(plant.A, Aa, -np.eye(filters) / smoothing)
    moving = len(flow)
    flow[:order, order : order + len(Aa)] = plant.B @ Ca
    flow[moving - filters :, :filters] = np.eye(filters) / smoothing
    # The drives of a substep: the command, the load, and the delayed state as a level and a slope.
    drives = np.zeros((moving, 2 * m + 2))
    drives[:order, : 2 * m], drives[order : order + len(Aa), :m] = np.hstack([through * plant.B, plant.B]), Ba
    drives[: len(plant.echo), 2 * m] = plant.echo
    generator = np.block([[flow, drives], [np.zeros((2 * m + 2, moving + 2 * m + 2))]])
    generator[-2, -1] = _SUBSTEPS
    half = expm(generator / _SUBSTEPS / 2)

    loads = m if flaws & {"load", "drift"} else 0
    errors = 2 if "hum" in flaws else n if "coloured noise" in flaws else 0
    cuts = np.cumsum([moving, _SUBSTEPS * plant.delay, m * dead_time, loads, errors])
    x, line, queue, load, error, u = np.split(np.eye(cuts[-1] + m), cuts)
    sensed = x[moving - filters :] if filters else x[:n]
    queue, cost = np.vstack([queue, u]), u.T @ R @ u
    for _ in range(_SUBSTEPS):
        line = np.vstack([line, x[:1]])
        delayed = [line[:1], line[1:2] - line[:1]] if plant.delay else [0 * x[:1]] * 2
        start = np.vstack([x, queue[:m], load if loads else 0 * u, *delayed])
        x, line = (half @ half @ start)[:moving], line[1:]
        for weight, point in ((1, start), (4, half @ start), (1, x)):
            cost = cost + weight / 6 / _SUBSTEPS * point[:n].T @ Q @ point[:n]

    # The test input has size 1, and the states that it moves have about that size.
    noise = between(random, 1e-3, 3e-2)
    load_memory = 0.999 if "drift" in flaws else np.exp(-plant.rate * between(random, 0.1, 2))
    load_size = between(random, 0.05, 0.5) * np.sqrt(1 - load_memory**2)
    if "hum" in flaws:
        turn = random.uniform(0.5, 2.8)
        colour, heard = 0.999 * expm(turn * np.array([[0, 1], [-1, 0]])), np.outer(np.ones(n), [1, 0])
    else:
        colour, heard = random.uniform(0.6, 0.95) * np.eye(errors), np.eye(n, errors)
    error_size = 2 * noise * np.sqrt(1 - (colour**2).sum(1))
    step = np.vstack([x, line, queue[m:], load_memory * load, colour @ error])
    kicks = np.hstack([load_size * load.T, error_size * error.T, np.zeros((cuts[-1] + m, n))])[:-m]
    white = noise * np.eye(n, kicks.shape[1], loads + errors)
    return _Machine(step[:, :-m], step[:, -m:], (sensed + heard @ error)[:, :-m], kicks, white, cost, int(cuts[-2]))


@dataclass(frozen=True, eq=False)
class Log:
    """What a user has (`task`, `data`), and what only the study knows: the machine and its `states`."""

    flaws: tuple[str, ...]
    task: Task
    data: Trajectories
    machine: _Machine
    states: Array

    def _controller(self, taps: Array) -> Controller:
        return Controller(self.task.by_lag(-taps), 1.0, self.data.signal_names, track=False)

    def excess(self, taps: Array) -> float:
        """The true excess cost from the logged states, with noise off; infinite if the loop is unstable."""
        states = np.where(np.arange(len(self.machine.A)) < self.machine.driven, self.states, 0)
        return self.machine.excess_from(self._controller(taps), states, self.data.episodes[0].inputs)

    def steady_excess(self, taps: Array) -> float:
        """Return the excess of the mean cost under the load and the sensors' noise."""
        return self.machine.steady_excess(self._controller(taps))


def _record(machine: _Machine, flaws: set[str], rate: float, random: Random) -> tuple[Array, Array, Array]:
    """The true states, the readings and the commands, under a random binary test input.

    A machine that would run away is logged in closed loop, and so is a fifth of the others.
    """
    rows, m = int(between(random, 400, 4_000)) + _SETTLING_ROWS, machine.B.shape[1]
    hold = max(int(between(random, 0.1, 1.7) / rate), 1) if random.random() < 0.8 else 1
    hold = min(hold, rows // 15)
    test = np.repeat(random.choice([-1.0, 1.0], (rows // hold + 1, m)), hold, axis=0)
    if "smooth input" in flaws:
        tones = random.uniform(0, min(rate * between(random, 2, 10), 1.0), (30, m))
        test = np.sin(np.arange(rows)[:, None, None] * tones + random.uniform(0, 2 * np.pi, tones.shape)).sum(1) / 4
    if "dead band" in flaws:
        test *= np.repeat(random.uniform(0.3, 1.3, (rows // hold + 1, m)), hold, axis=0)[: len(test)]
    gains = None
    if np.abs(np.linalg.eigvals(machine.A)).max() > 0.9995 or random.random() < 0.2:
        gentle = replace(machine, cost=block_diag(machine.C.T @ machine.C * between(random, 0.3, 3), np.eye(m)))
        gains = gentle.regulator()[1], machine.kalman_filter(input_variance=0.01)[1]
    band, w = random.uniform(0.03, 0.15), random.standard_normal((rows, machine.G.shape[1]))
    dead_band = band if "dead band" in flaws else 0.0
    states, readings, commands = machine.run(test, w @ machine.G.T, w @ machine.D.T, gains, dead_band)
    spread = readings.std(0)
    if "sensor drift" in flaws:
        readings += np.linspace(0, 1, rows)[:, None] * random.normal(0, 0.5 * spread)
    if "coarse sensor" in flaws:
        resolution = spread * between(random, 0.03, 0.3)
        readings = np.round(readings / resolution) * resolution
    if "spikes" in flaws:
        readings += np.where(random.random(readings.shape) < 0.003, random.normal(0, 3 * spread, readings.shape), 0)
    return states[_SETTLING_ROWS:], readings[_SETTLING_ROWS:], commands[_SETTLING_ROWS:]


def random_log(seed: int) -> Log:
    """One of eight kinds of plant with the seed's flaw; a third have a second one. The weights span three decades."""
    random = np.random.default_rng([seed, 11])
    flaws = [FLAWS[seed % len(FLAWS)]]
    if flaws != ["none"] and random.random() < 1 / 3:
        flaws.append(str(random.choice(_SECOND_FLAWS)))
    suitable = {"wrong state delay": (_cutter, _recycle), "unmeasured state": (_tanks, _servo, _spring, _pendulum)}
    kinds = suitable.get(flaws[0], _PLANTS)
    plant = kinds[random.integers(len(kinds))](random)
    n, m = len(plant.A) - (1 if "unmeasured state" in flaws else 0), plant.B.shape[1]

    dead_time = declared = 0
    if {"undeclared dead time", "wrong dead time"} & set(flaws):
        dead_time = int(np.clip(between(random, 0.03, 0.8) / plant.rate, 1, 40))
        declared = max(dead_time + round(random.choice([-1, 1]) * max(0.3 * dead_time, 1)), 0)
    delay = plant.delay * (random.choice([0, 0.5, 0.8, 1.25]) if "wrong state delay" in flaws else 1)
    Q, R = np.diag([1.0, *random.uniform(0, 1, n - 1)]), np.eye(m) * between(random, 1e-3, 1)
    machine = _machine(plant, set(flaws), dead_time, Q, R, random)
    states, readings, commands = _record(machine, set(flaws), plant.rate, random)
    input_delay = declared if "wrong dead time" in flaws else 0
    task = Task(n_states=n, n_inputs=m, dt=1.0, delay=delay, Q=Q, R=R, max_input=1.0, input_delay=input_delay)
    return Log(tuple(flaws), task, Trajectories((Episode(readings, commands),), 1.0), machine, states)
