"""Machines whose state delay and dead time fall between the samples."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import expm
from scipy.signal import lfilter

from agents.data import Trajectories, load_data
from tddp_gym import Task
from tddp_gym.validation import Array

PLANTS = ("lag", "oscillator", "two inputs", "state delay", "hidden lag", "hidden velocity", "integrator")
INPUTS = ("random", "slow", "feedback")
NOISES = (0.0, 0.01, 0.05)
WINDOW = 40
_SUBSTEPS = 4


@dataclass(frozen=True, eq=False)
class Log:
    """Sampled every second. The delays are the true ones."""

    states: Array
    inputs: Array
    input_delay: float
    delay: float

    def posed(self, delay: float | str) -> tuple[Task, Trajectories]:
        data = load_data(self.states, self.inputs, dt=1)
        return data.task_with(delay, {"Q": 1, "R": 1, "window": WINDOW}, None), data

    def misplaced(self) -> "Log":
        """With each row holding the input that led to it."""
        return replace(self, states=self.states[1:], inputs=self.inputs[:-1])


def _plant(kind: str, random: np.random.Generator) -> tuple[Array, Array, Array, int]:
    """A, Ad and B of a plant with a gain near one, and how many of its states are logged."""
    slow, fast, omega = 1 / np.exp(random.uniform(np.log([4, 1, 2]), np.log([80, 6, 10])))
    oscillator = [[0, 1], [-(omega**2), -2 * random.uniform(0.1, 0.7) * omega]]
    A, B, logged = {
        "lag": ([[-slow]], [[slow]], 1),
        "oscillator": (oscillator, [[0], [omega**2]], 2),
        "two inputs": (np.array([[-1.3, 0.3], [0.3, -1.3]]) * slow, np.array([[1, 0.3], [-0.2, 1]]) * slow, 2),
        "state delay": ([[-omega]], [[omega]], 1),
        "hidden lag": ([[-slow, slow], [0, -fast]], [[0], [fast]], 1),
        "hidden velocity": (oscillator, [[0], [omega**2]], 1),
        "integrator": ([[0, slow], [0, -fast]], [[0], [fast]], 1),
    }[kind]
    echo = random.uniform(0.4, 0.9)
    return np.array(A), np.array(A) * (echo if kind == "state delay" else 0), np.array(B), logged


def _step_matrix(A: Array, Ad: Array, B: Array) -> Array:
    """The state after each substep, from that before the first, the inputs that arrive and the delayed states."""
    n, m = B.shape
    substep = expm(np.block([[A, B, Ad], [np.zeros((m + n, 2 * n + m))]]) / _SUBSTEPS)[:n]
    entries = np.eye(n + _SUBSTEPS * m + (_SUBSTEPS + 1) * n)
    start, inputs, delayed = np.split(entries, [n, n + _SUBSTEPS * m])
    states = [start]
    for j in range(_SUBSTEPS):
        mean = (delayed[j * n :][:n] + delayed[(j + 1) * n :][:n]) / 2
        states.append(substep @ np.vstack([states[-1], inputs[j * m :][:m], mean]))
    return np.array(states[1:])


def machine(kind: str, drive: str, noise: float, seed: int, rows: int = 2_000, prompt: bool = False) -> Log:
    """A log with up to 25 steps of dead time, which is fractional in half the machines; or none if `prompt`.

    `noise` is the sensors' error as a share of each state's deviation. With it comes a drifting load on the input,
    of twice that share.
    """
    random = np.random.default_rng([seed, PLANTS.index(kind), INPUTS.index(drive)])
    A, Ad, B, logged = _plant(kind, random)
    n, m = B.shape
    late = _SUBSTEPS * int(random.integers(0, 25)) + int(random.integers(1, _SUBSTEPS)) * (seed % 2)
    back = int(random.integers(5 * _SUBSTEPS, 30 * _SUBSTEPS))
    late, back = 0 if prompt else late, back if Ad.any() else 0
    step = _step_matrix(A, Ad, B)
    hold = int(random.integers(30, 100) if drive == "slow" else random.integers(1, 6))
    excitation = np.repeat(random.uniform(-1, 1, (rows // hold + 1, m)), hold, axis=0)
    errors, pushes = random.normal(size=(rows, logged)), random.normal(size=(rows, m))
    load = 2 * noise * 3**-0.5 * lfilter([0.2], [1, -0.98], pushes, axis=0)
    # Proportional feedback, gentle enough for any of these dead times.
    gain = {"integrator": 0.5 / (A[0, -1] * (late / _SUBSTEPS + 7)), "lag": 1.0, "hidden lag": 1.0}.get(kind, 0.15)

    def run(sensor: Array) -> tuple[Array, Array]:
        start = max(late, back) + 1
        x, u = np.zeros((start + rows * _SUBSTEPS + 1, n)), np.zeros((start + rows * _SUBSTEPS, m))
        y = errors * sensor
        for k in range(rows):
            now = start + k * _SUBSTEPS
            y[k] += x[now, :logged]
            u[now : now + _SUBSTEPS] = excitation[k] - (gain * y[k, :m] if drive == "feedback" else 0)
            arriving, delayed = u[now - late :][:_SUBSTEPS] + load[k], x[now - back :][: _SUBSTEPS + 1]
            x[now + 1 : now + _SUBSTEPS + 1] = step @ np.concatenate([x[now], arriving.ravel(), delayed.ravel()])
        return y, u[start::_SUBSTEPS]

    states, inputs = run(np.zeros(logged))
    if noise:
        states, inputs = run(noise * states.std(0))
    return Log(states, inputs, late / _SUBSTEPS, back / _SUBSTEPS)
