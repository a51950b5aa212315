"""Set-point controllers from one log, beside a PI that knows the plant: Skogestad's SIMC rule with τc = θ."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import lfilter, ss2tf

from agents.deploy.controller import Controller
from tddp_gym.validation import Array

from .from_outputs import Row, fitted
from .output_machines import Machine, Plant

KINDS = ("lag-dominant", "integrating", "dead-time-dominant")


@dataclass(frozen=True, eq=False)
class Process:
    """gain · e^{−late s} / ((slow s + 1)(fast s + 1)), or with slow · s in place of the first factor."""

    gain: float
    slow: float
    fast: float
    late: int
    integrates: bool = False

    @property
    def prompt(self) -> Plant:
        return Plant.sampled([self.gain], np.polymul([self.slow, 0 if self.integrates else 1], [self.fast, 1]))

    @property
    def dead_time(self) -> float:
        """By the half rule, with half a step for the hold."""
        return self.late + 0.5 + self.fast * (1 if self.integrates else 0.5)

    def simc(self) -> Controller:
        lag, theta = self.slow + (0 if self.integrates else self.fast / 2), self.dead_time
        return PI(lag / (2 * self.gain * theta), 8 * theta if self.integrates else min(lag, 8 * theta))

    def polynomials(self) -> tuple[Array, Array]:
        prompt = self.prompt
        numerator, denominator = ss2tf(prompt.A, prompt.B, prompt.C, np.zeros((1, 1)))
        return np.pad(numerator[0], (self.late, 0)), denominator


class PI(Controller):
    """Times are in steps. Its integral stands still while the input is beyond a limit, so it does not wind up."""

    def __init__(self, gain: float, reset_time: float, limits: tuple[float, float] | None = None) -> None:
        self.gain, self.reset_time = gain, reset_time
        weights = np.array([[[-gain * (1 + 1 / reset_time), 0.0]], [[gain, 1.0]]])
        super().__init__(weights, 1.0, ("y", "u"), True, limits)

    def reset(self, y: ArrayLike | None = None, u: ArrayLike = 0.0) -> None:
        self._integral = np.asarray(u, dtype=float)

    def __call__(self, y: ArrayLike | None, setpoint: ArrayLike | None = None, **_: object) -> Array:
        push = self.gain * (np.atleast_1d(np.asarray(setpoint)) - np.asarray(y))
        wanted = self._integral + push * (1 + 1 / self.reset_time)
        u = np.clip(wanted, *self.limits)
        self._integral = self._integral + push / self.reset_time * (u == wanted)
        return u


def performance(process: Process, controller: Controller) -> tuple[float, float, float]:
    """The integrated absolute errors after unit steps of set point and load, and the peak sensitivity."""
    (b, a), (on_y, on_u) = process.polynomials(), controller.weights[:, 0].T
    feedback, memory = -on_y, np.eye(1, len(on_u))[0] - on_u
    loop = np.polynomial.polynomial.polyadd(np.convolve(a, memory), np.convolve(b, feedback))
    if np.abs(np.roots(loop)).max() >= 1:
        return np.inf, np.inf, np.inf
    steps, forward = np.ones(20_000), feedback if isinstance(controller, PI) else controller.setpoint_gain[0]
    errors = 1 - lfilter(np.convolve(b, forward), loop, steps), lfilter(np.convolve(b, memory), loop, steps)
    sensitivity = np.fft.rfft(np.convolve(a, memory), 2**15) / np.fft.rfft(loop, 2**15)
    return np.abs(errors[0]).sum(), np.abs(errors[1]).sum(), np.abs(sensitivity).max()


def random_process(seed: int) -> tuple[str, Process]:
    kind, random = KINDS[seed % len(KINDS)], np.random.default_rng([seed, 4])
    gain, fast, ratio = np.exp(random.uniform(np.log([0.1, 0.5, 5]), np.log([10, 8, 25])))
    if kind == "dead-time-dominant":
        late = int(random.integers(15, 51))
        return kind, Process(gain, late * ratio / 30, min(fast, late * ratio / 60), late)
    late = int(random.integers(2, 16))
    return kind, Process(gain, ratio * (late + fast / 2), fast, late, kind == "integrating")


def logs(process: Process, seed: int) -> dict[str, tuple[Array, Array]]:
    """4,000 rows under a random input and a load, and one step from rest. The noise is 1% to 3% of the response."""
    random, theta = np.random.default_rng([seed, 5]), process.dead_time
    plant, share = process.prompt.delayed(process.late), random.uniform(0.01, 0.03)
    noise = share * np.abs(plant.response(0.3 / theta))[0]
    machine = Machine(plant, 0.1, 0.98, noise, int(min(theta, 20)) + 1, 1.0, False)
    u = 1.0 * (np.arange(int(10 * theta if process.integrates else 5 * (process.slow + theta)) + 20) >= 20)
    y = lfilter(*process.polynomials(), u)
    return {
        "random input": machine.log(4_000, seed),
        "one step": (y + share / 2 * y[-1] * random.standard_normal(len(u)), u),
    }


def set_points(seeds: int) -> Iterator[Row]:
    """Integrated absolute errors with track=True, as ratios to those of SIMC. Each seed is one plant of each kind."""
    outcomes: dict[tuple[str, str], list[Array]] = {}
    for seed in range(seeds * len(KINDS)):
        kind, process = random_process(seed)
        rival = np.array([*performance(process, process.simc())[:2], 1.0])
        for name, log in logs(process, seed).items():
            agent = fitted(*log, track=True)
            outcomes.setdefault((name, kind), []).append(
                performance(process, agent.controller()) / rival if agent else np.nan * rival
            )
    for (name, kind), figures in sorted(outcomes.items(), reverse=True):
        columns = zip(
            ("Set point", "Load", "Peak sensitivity"), np.nanmean(figures, 0), np.nanmax(figures, 0), strict=True
        )
        yield {
            "Log": name,
            "Plants": f"{kind} ({len(figures)})",
            **{f"{label}, mean / worst": f"{mean:.2f} / {worst:.2f}" for label, mean, worst in columns},
            "Refused": str(np.isnan(figures)[:, 0].sum()),
        }
