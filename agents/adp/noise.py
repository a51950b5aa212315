"""Noticing noise in the records, and taking its share out of their covariance."""

from dataclasses import dataclass

import numpy as np

from tddp_gym.validation import Array

from .records import Layout, Moments


def whitener(covariance: Array, floor: Array) -> Array:
    """Rows that give unit variance to each direction whose variance exceeds the per-entry `floor`."""
    scale = np.sqrt(np.where(floor > 0, floor, np.inf))
    variances, directions = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = variances > 1
    return (directions[:, kept] / np.sqrt(variances[kept])).T / scale


def innovation(covariance: Array, rows: Array, known: Array) -> Array:
    """The part of the signals `rows` that is uncorrelated with the white signals `known`."""
    return rows - rows @ covariance @ known.T @ known


@dataclass(frozen=True, eq=False)
class Noise:
    """`sensor` is the variance of each state's samples. `drift` is the covariance of what else x' does
    that no linear plant with these delays would: disturbances, nonlinearity or a wrong delay.
    """

    sensor: Array
    drift: Array

    def removed_from(self, layout: Layout, covariance: Array) -> Array:
        """The covariance that the records would have had without either."""
        effect = np.zeros((layout.size, len(self.sensor)))
        effect[layout.x], effect[layout.x_rate] = np.multiply.outer([layout.dt / 2, 1], np.eye(len(self.sensor)))
        return covariance - layout.sensor_covariance(self.sensor) - effect @ self.drift @ effect.T


def estimate_noise(layout: Layout, moments: Moments) -> Noise:
    """Split the part of x' that is uncorrelated with the state, input and delayed signals.

    A sample's error enters two successive differences with opposite signs, so it shows as a negative
    correlation between neighbouring steps; a disturbance does not.
    """
    covariance, entries = moments.covariance(), np.eye(layout.size)
    causes = entries[np.concatenate([layout.x, layout.u, layout.delivered])]
    spread = causes @ covariance @ causes.T
    rest = innovation(covariance, entries[layout.x_rate], whitener(spread, 1e-13 * np.diag(spread)) @ causes)
    variance, lagged = rest @ covariance @ rest.T, rest @ moments.lag_covariance() @ rest.T
    own = np.maximum(np.diag(variance), 0)
    differenced = np.clip(-np.diag(lagged), 0, own / 2)
    # Chance alone leaves a few 1/√steps of the sensors' share, which is no evidence of a disturbance.
    left = np.maximum(own - 2 * differenced * (1 + 4 / np.sqrt(moments.steps)), 0)
    shrink = np.sqrt(left / np.where(own > 0, own, 1.0))
    return Noise(differenced * layout.dt**2, variance * np.outer(shrink, shrink))
