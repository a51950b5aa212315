"""Telling an ARX model that a slow mode is a disturbance's.

A drifting load is a factor that the weights of all signals share. Left to chance, its copies differ a little, which
reads as a slow pole and zero of the plant, often unstable ones, and leaves the static gain open even in sign.
"""

import numpy as np
from scipy.special import chdtri

from tddp_gym.validation import Array

# A drift fades by at most this share a step, and so many rates are tried.
_FASTEST, _RATES = 0.05, 16
# A drift is assumed unless the data leave it less than this chance.
RULED_OUT = 1e-3


def given_drift(
    mean: Array, spread: Array, output: int, lags: int, steps: int, ruled_out: float
) -> tuple[Array, Array]:
    """An output's posterior, given that one slow and stable mode is a disturbance's alone, unless that is ruled out."""
    signals, options = len(mean) // lags, []
    by_signal = np.column_stack([spread, mean]).reshape(signals, lags, -1)
    for rate in np.geomspace(1 / steps, min(4 / lags, _FASTEST), _RATES):
        # Each signal's part in the prediction of a motion that decays at this rate.
        parts = np.exp(rate * (1 + np.arange(lags))) @ by_signal
        axes, deviations, directions = np.linalg.svd(parts[:, :-1], full_matrices=False)
        kept = deviations > 1e-9 * deviations[0]
        misses = (np.eye(signals)[output] - parts[:, -1]) @ axes[:, kept] / deviations[kept]
        options.append((misses @ misses / 2 + np.log(deviations[kept]).sum(), misses, directions[kept]))
    _, misses, directions = min(options, key=lambda option: option[0])
    if misses @ misses > chdtri(signals, ruled_out):
        return mean, spread
    along = spread @ directions.T
    return mean + (along @ misses)[:, None], spread - along @ directions
