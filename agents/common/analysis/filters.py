"""Linear filters for the process model. Importing `scipy.signal` for them would take longer than fitting it."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.lapack import dtbtrs

from tddp_gym.validation import Array


def filtered(numerator: ArrayLike, denominator: ArrayLike, signals: ArrayLike) -> Array:
    """As `scipy.signal.lfilter`, on one signal or on rows of them, for a short denominator that starts with 1.

    The recursion is a triangular system with the denominator on its band.
    """
    rows, weights = np.atleast_2d(np.asarray(signals, float)), np.asarray(numerator, float)
    length = rows.shape[1]
    driving = np.array([np.convolve(row, weights)[:length] for row in rows])
    band = np.asarray(denominator, float)[None, ::-1].repeat(length, 0)
    solved = dtbtrs(band.T, driving.T, trans="T", diag="U", overwrite_b=True)[0].T
    return solved if np.ndim(signals) > 1 else solved[0]
