"""How much a loop depends on the plant at frequencies that the logged input never had."""

import numpy as np
import scipy

from tddp_gym.validation import Array

from ..data import Trajectories
from .loop import complementary_sensitivity

_SEGMENT = 256
# An input lacks a frequency below this share of its highest power. The window leaks a ten-thousandth of that.
_ABSENT = 1e-5


def unexcited_gain(loop: Array, data: Trajectories) -> float:
    """Return the largest complementary sensitivity at the inputs, among the frequencies that some input lacks.

    By the small-gain theorem, a plant that is off there by the inverse of this share can make the loop unstable.
    """
    length = min(_SEGMENT, max(len(run.inputs) for run in data.episodes))
    runs = [run.inputs for run in data.episodes if len(run.inputs) >= length]
    power = sum(len(run) * scipy.signal.welch(run, window="blackmanharris", nperseg=length, axis=0)[1] for run in runs)
    angles = 2 * np.pi * np.flatnonzero((power < _ABSENT * np.max(power, axis=0)).any(1)) / length
    response = np.tensordot(np.exp(-1j * np.outer(angles, np.arange(len(loop)))), loop, 1)
    return float(np.abs(np.linalg.eigvals(complementary_sensitivity(response, data.n_states))).max(initial=0.0))
