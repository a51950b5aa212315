"""Actuators that do not do as they are told: a valve that sticks, and a gain that changes with the level."""

from dataclasses import dataclass

import numpy as np

from tddp_gym.validation import Array

from .prediction_error import Fit, Record

# The dead bands that are tried, as shares of the input's range, for each share of them that the valve then jumps.
# Where it jumps far, a band that is off by a few percent puts the later jumps in the wrong rows.
_BANDS = {
    jump: np.geomspace(0.01, 0.3, count) for jump, count in ((0, 15), (0.25, 20), (0.5, 40), (0.75, 60), (1, 200))
}
# The logarithms of the gain at the top of the input's range over that in its middle.
_CURVATURES = np.outer([-1, 1], np.geomspace(0.1, 1.2, 12)).ravel()


def _positions(inputs: Array, bands: Array, jumps: Array) -> Array:
    """Shape (rows, valves), for one input."""
    positions, position, slack = (
        np.empty((len(inputs), len(bands))),
        np.full(len(bands), inputs[0, 0]),
        bands * (1 - jumps),
    )
    for row, wanted in enumerate(inputs[:, 0].tolist()):
        gap = wanted - position
        positions[row] = position = np.where(np.abs(gap) > bands, wanted - np.copysign(slack, gap), position)
    return positions


@dataclass(frozen=True)
class Stiction:
    """The valve stays until the input is `band` away, and then goes to `band` (1 − `jump`) short of the input."""

    band: float
    jump: float

    def __call__(self, inputs: Array) -> Array:
        return _positions(inputs, np.array([self.band]), np.array([self.jump]))


@dataclass(frozen=True)
class Curvature:
    """The gain is e^`size` times as large at the input `high` as midway, and as much smaller at `low`."""

    size: float
    low: float
    high: float

    def __call__(self, inputs: Array) -> Array:
        rate = 2 * self.size / (self.high - self.low)
        return np.expm1(rate * (inputs - (self.low + self.high) / 2)) / rate


Fault = Stiction | Curvature


def likeliest_fault(record: Record, fit: Fit, worthwhile: float) -> Fault | None:
    """The fault of a single input that explains the errors best, if it lowers the deviance by `worthwhile`."""
    inputs = np.vstack([run.inputs for run in record.runs])
    # Between two levels, any actuator is linear.
    if len(np.unique(inputs)) < 3:
        return None
    low, high = float(inputs.min()), float(inputs.max())
    valves = [Stiction(float(band) * (high - low), jump) for jump, bands in _BANDS.items() for band in bands]
    curves = [Curvature(float(size), low, high) for size in _CURVATURES]
    bands, jumps = np.array([(valve.band, valve.jump) for valve in valves]).T

    def acting(inputs: Array) -> Array:
        return np.hstack([inputs, _positions(inputs, bands, jumps), *(curve(inputs) for curve in curves)])

    target, effects = record.with_inputs(acting).effects(fit)
    # A fault passes in part for dead time and lag, so those may move too, to first order.
    directions = np.linalg.qr(record.jacobian(fit))[0]
    target, effects = (part - (part @ directions) @ directions.T for part in (target, effects))
    squares = target @ target - (effects @ target) ** 2 / ((effects**2).sum(1) + 1e-300)
    without, *deviances = record.rows * np.log(np.maximum(squares, 0) / record.rows + record.floor)
    faults: list[Fault] = [*valves, *curves]
    return faults[np.argmin(deviances)] if min(deviances) < without - worthwhile else None
