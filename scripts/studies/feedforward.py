"""Feedforward from logs with a measured disturbance, on the true plants."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from agents.logs.deploy.sampled import SampledController
from tddp_gym.validation import Array

from .from_outputs import Row, fitted
from .machines.loops import SHAPES, Process, random_process
from .machines.plant import between
from .pid_gains import FIRST_SEED, proposed, quantiles, true_performance


class DisturbedLog(NamedTuple):
    """The arguments of `fitted`, and the paths from the input and from the disturbance."""

    signals: dict[str, Any]
    process: Process
    path: Process


def disturbed_log(test: str, shape: str, seed: int) -> DisturbedLog:
    """The disturbance's dead time is one to two times the input's, and its lags half to twice as long.

    It makes steps, or wanders. In manual it also follows the input in part, as a flow does that an operator answers.
    """
    random = np.random.default_rng([seed, SHAPES.index(shape), len(test)])
    process = random_process(shape, random, between(random, 3, 12))
    stretch, size = between(random, 0.5, 2), between(random, 0.3, 3) * random.choice([-1, 1])
    lags = tuple(stretch * lag for lag in process.lags)
    path = replace(process, gain=size * process.gain, lags=lags, late=process.late * between(random, 1, 2))
    lag, dead_time = process.half_rule
    hold = int(min(2 * (lag + dead_time), 12 * dead_time))
    rows = int(np.clip(24 * hold, 600, 3_000))

    def steps() -> Array:
        return np.repeat(random.uniform(-1, 1, rows), (hold * random.uniform(0.5, 1.5, rows)).astype(int) + 1)[:rows]

    fading = np.exp(-1 / hold)
    own = steps() if seed % 2 else lfilter([0.6 * np.sqrt(1 - fading**2)], [1, -fading], random.standard_normal(rows))
    response = abs(process.gain) * (4 * dead_time if process.integrates else 1)
    noise = response * between(random, 0.003, 0.02) * random.standard_normal(rows)
    (b, a), moves, setpoints = process.polynomials, steps(), None
    if test == "in manual":
        disturbance, inputs = (own + 0.7 * moves) / abs(size), moves
        upset = lfilter(*path.polynomials, disturbance) + noise
    else:
        gain, reset_time = process.simc(3)
        disturbance, setpoints = own / abs(size), moves * min(response, 2 / abs(gain))
        upset = lfilter(*path.polynomials, disturbance) + noise * min(1, 2 / abs(gain) / response)
        feedback = gain * np.array([1 + 1 / reset_time, -1])
        loop = np.polynomial.polynomial.polyadd(np.convolve(a, [1, -1]), np.convolve(b, feedback))
        inputs = lfilter(np.convolve(a, feedback), loop, setpoints - upset)
    measured = disturbance + 0.01 * disturbance.std() * random.standard_normal(rows)
    signals = {"y": lfilter(b, a, inputs) + upset, "u": inputs, "setpoints": setpoints}
    return DisturbedLog(signals | {"disturbances": measured}, process, path)


def error_left(log: DisturbedLog, controller: SampledController) -> float:
    """The integrated absolute error after a step of the disturbance, over that where the controller is not told."""
    steps = int(np.clip(60 * log.process.half_rule[1], 300, 2_000))
    upset, (b, a), errors = lfilter(*log.path.polynomials, np.ones(steps)), log.process.polynomials, []
    for told in (1.0, 0.0):
        controller.reset(0.0, 0.0)
        controller(0.0, disturbance=0.0)
        state, moved, total = np.zeros(max(len(a), len(b) - 1) - 1), 0.0, 0.0
        for push in upset:
            total += abs(moved + push)
            (moved,), state = lfilter(b[1:], a, controller(moved + push, disturbance=told), zi=state)
        errors.append(total)
    return errors[0] / errors[1]


def feedforward(seeds: int) -> Iterator[Row]:
    """The share of the error that a step of a measured disturbance leaves: medians, and 90% quantiles."""
    for test in ("in manual", "in automatic"):
        left: dict[str, list[float]] = {"full": [], "pid": []}
        peak_errors, unstable, logs = [], 0, 0
        for seed, shape in np.ndindex(seeds, len(SHAPES)):
            log, logs = disturbed_log(test, SHAPES[shape], FIRST_SEED + seed), logs + 1
            agent = fitted(**log.signals, track=True)
            if agent is None or (pid := proposed(agent)) is None:
                continue
            peaks = log.process.performance(agent.controller())[2], true_performance(log.process, pid.gains)[2]
            if np.isinf(peaks).any():
                unstable += 1
                continue
            left["full"].append(error_left(log, agent.controller()))
            left["pid"].append(error_left(log, pid.controller()))
            assert pid.margins is not None
            peak_errors.append(abs(peaks[1] / pid.margins.peak_sensitivity - 1))
        yield {
            "Log": test,
            "Gave both controllers": f"{len(peak_errors) + unstable} of {logs}",
            "Unstable": str(unstable),
            "Left by the full controller": quantiles(left["full"], ".0%"),
            "Left by the PID": quantiles(left["pid"], ".0%"),
            "Both under 30%": f"{np.mean(np.max(list(left.values()), axis=0) < 0.3):.0%}",
            "Error of the stated peak sensitivity": quantiles(peak_errors, ".0%"),
        }
