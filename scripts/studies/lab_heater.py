"""Logging and controlling the heater of the `tclab` package's simulator."""

import contextlib
import io
import random
from collections.abc import Callable

import numpy as np

from agents.logs.deploy.controller import Controller
from tddp_gym.errors import MissingExtraError
from tddp_gym.validation import Array

PERIOD, LIMITS = 2.0, (0.0, 100.0)
SET_POINT, LOAD, STEPS = 55.0, -20.0, 400


def _run(power: Callable[[int, float], float], steps: int, seed: int) -> Array:
    """Rows of the temperature that was read and the power that was then set."""
    try:
        from tclab import TCLabModel
    except ImportError:
        raise MissingExtraError.naming("peers", "The TCLab simulator") from None
    # The simulator draws its noise from Python's shared generator.
    random.seed(seed)
    with contextlib.redirect_stdout(io.StringIO()), TCLabModel(synced=False) as lab:
        lab.tlast, rows = 0.0, []
        for step in range(steps):
            lab.update(step * PERIOD)
            rows.append((reading := lab.T1, lab.Q1(power(step, reading))))
    return np.array(rows)


def lab_logs(seed: int) -> dict[str, tuple[Array, Array]]:
    """An hour of 20% or 70%, drawn anew every 40 s, and 20 minutes with one step to 50%."""
    powers = {
        "random input": np.random.default_rng(seed).choice([20.0, 70.0], 90).repeat(20),
        "one step": np.repeat([0.0, 50.0], [15, 585]),
    }
    runs = {name: _run(lambda step, _, u=u: u[step], len(u), seed) for name, u in powers.items()}  # type: ignore[misc]
    return {name: (rows[:, 0], rows[:, 1]) for name, rows in runs.items()}


def closed_loop(controller: Controller, seed: int) -> Array:
    """From cold to the set point, which saturates the heater. After `STEPS` it loses a part of its power."""

    def power(step: int, reading: float) -> float:
        target = SET_POINT if step else reading
        return controller(reading, setpoint=target)[0] + (LOAD if step >= STEPS else 0)

    controller.reset()
    return _run(power, 2 * STEPS, seed)
