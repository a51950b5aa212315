"""The paper's measures of a gain's error on the traffic plant."""

from typing import Any

import numpy as np

from tddp_gym.theory.closed_form import cascade_gain


def gain_errors(gain: Any, env: Any) -> tuple[float, float]:
    """|K0 − K0*| / |K0*| and ‖K1 − K1*‖∞ / ‖K1*‖∞, against the closed form."""
    task, system = env.get_wrapper_attr("task"), env.get_wrapper_attr("system")
    best, theta = cascade_gain(system, task.Q, task.R, 2), np.linspace(-task.delay, 0, 121)
    kernel = best.K1(theta)
    sup = [np.linalg.norm(values, axis=(1, 2)).max() for values in (gain.K1(theta) - kernel, kernel)]
    return float(np.linalg.norm(gain.K0 - best.K0) / np.linalg.norm(best.K0)), float(sup[0] / sup[1])
