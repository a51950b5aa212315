"""Least squares from covariances, whatever the signals' units."""

import numpy as np

from tddp_gym.validation import Array


def whitener(covariance: Array, floor: Array, noise: Array | None = None) -> Array:
    """Rows that give unit variance to each direction whose variance exceeds the per-entry `floor` plus `noise`."""
    units = np.diag(1 / np.sqrt(np.where(floor > 0, floor, np.inf)))
    if noise is not None:
        levels, axes = np.linalg.eigh(units @ noise @ units)
        units = (axes / np.sqrt(1 + np.maximum(levels, 0))).T @ units
    variances, directions = np.linalg.eigh(units @ covariance @ units.T)
    kept = variances > 1
    return (directions[:, kept] / np.sqrt(variances[kept])).T @ units


def innovation(covariance: Array, rows: Array, known: Array) -> Array:
    """The part of the signals `rows` that is uncorrelated with the white signals `known`."""
    return rows - rows @ covariance @ known.T @ known


def regress(covariance: Array, targets: np.ndarray, causes: np.ndarray) -> Array:
    """The coefficients of the entries `targets` on the entries `causes`; the smallest ones if those are dependent."""
    spread = covariance[np.ix_(causes, causes)]
    whitening = whitener(spread, 1e-12 * np.diag(spread))
    return covariance[np.ix_(targets, causes)] @ whitening.T @ whitening
