"""The paper's rank condition, as a figure."""

import numpy as np

from tddp_gym.validation import Array

from .noise import Noise
from .records import Moments, RecordLayout
from .regression import innovation, whitener

# Below this, a state or input moves only in step with the others.
MIN_EXCITATION = 1e-5


def excitation(layout: RecordLayout, moments: Moments, noise: Noise) -> tuple[float, float]:
    """The weakest independent motion of the states, and of the inputs given the history, as shares of their size.

    Motion of the states counts as far as it stands clear of the sensors' noise.
    """
    covariance, entries = moments.covariance(), np.eye(layout.size)
    history = np.vstack([layout.before_step, entries[layout.delayed_states]])
    if layout.delays and layout.delays[0] < layout.dt:
        # A delay shorter than a step delivers part of the step's own outcome.
        history = history[: len(layout.z)]
    spread = history @ covariance @ history.T
    free = innovation(covariance, entries[layout.u], whitener(spread, 1e-10 * np.diag(spread)) @ history)

    def weakest(rows: Array, indices: np.ndarray, signal: Array) -> float:
        variances = np.diag(covariance)[indices]
        scaled = rows / np.sqrt(np.where(variances > 0, variances, np.inf))[:, None]
        return float(np.sqrt(max(np.linalg.eigvalsh(scaled @ signal @ scaled.T)[0], 0)))

    clear = covariance - 2 * layout.sensor_covariance(noise.sensor, noise.taper)
    return weakest(entries[layout.x], layout.x, clear), weakest(free, layout.u, covariance)


def excitation_problem(states: float, inputs: float) -> str | None:
    """Why the rank condition fails, if it does."""
    if inputs < MIN_EXCITATION:
        return (
            "The rank condition fails: the input is constant or follows from the states, so the data do not "
            "show its effect. Excite the plant with an independent random signal on every input."
        )
    if states < MIN_EXCITATION:
        return (
            "The rank condition fails: some states are constant, lost in noise or spikes, or move only in step with "
            "others. Excite the plant harder and from more starting points, or leave redundant states out."
        )
    return None
