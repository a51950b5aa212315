"""Set-point controllers from one log, beside a PI that knows the plant: Skogestad's SIMC rule with τc = θ."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import lfilter

from agents.logs.deploy.controller import Controller
from tddp_gym.validation import Array

from .from_outputs import Row, fitted
from .machines.hidden import Machine
from .machines.loops import Process

KINDS = ("lag-dominant", "integrating", "dead-time-dominant")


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
        self._integral = self._integral + np.where(u == wanted, push / self.reset_time, 0)
        return u


def simc(process: Process) -> Controller:
    return PI(*process.simc())


def performance(process: Process, controller: Controller) -> tuple[float, float, float]:
    """See `Process.performance`. A PI acts on the error, so its set point has the weights of its reading."""
    return process.performance(controller, -controller.weights[:, 0, 0] if isinstance(controller, PI) else None)


def random_process(seed: int) -> tuple[str, Process]:
    kind, random = KINDS[seed % len(KINDS)], np.random.default_rng([seed, 4])
    gain, fast, ratio = np.exp(random.uniform(np.log([0.1, 0.5, 5]), np.log([10, 8, 25])))
    if kind == "dead-time-dominant":
        late = int(random.integers(15, 51))
        return kind, Process(gain, (late * ratio / 30, min(fast, late * ratio / 60)), late)
    late = int(random.integers(2, 16))
    slow = ratio * (late + fast / 2)
    if kind == "integrating":
        return kind, Process(gain / slow, (fast,), late, integrates=True)
    return kind, Process(gain, (slow, fast), late)


def logs(process: Process, seed: int) -> dict[str, tuple[Array, Array]]:
    """4,000 rows under a random input and a load, and one step from rest. The noise is 1% to 3% of the response."""
    random, theta = np.random.default_rng([seed, 5]), process.half_rule[1]
    plant, share = process.plant, random.uniform(0.01, 0.03)
    noise = share * np.abs(plant.response(0.3 / theta))[0]
    machine = Machine(plant, 0.1, 0.98, noise, int(min(theta, 20)) + 1, 1.0, False)
    u = np.repeat([0.0, 1.0], [20, int(10 * theta if process.integrates else 5 * (abs(process.lags[0]) + theta))])
    y = lfilter(*process.polynomials, u)
    return {
        "random input": machine.log(4_000, seed),
        "one step": (y + share / 2 * y[-1] * random.standard_normal(len(u)), u),
    }


def set_points(seeds: int) -> Iterator[Row]:
    """Integrated absolute errors with track=True, as ratios to those of SIMC. Each seed is one plant of each kind."""
    outcomes: dict[tuple[str, str], list[Array]] = {}
    for seed in range(seeds * len(KINDS)):
        kind, process = random_process(seed)
        rival = np.array([*performance(process, simc(process))[:2], 1.0])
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
