"""The lead-lag blocks that leave the least error after a step of each measured disturbance.

The feedback does not see the feedforward, so that acts like a load at the input. The error is then linear in
each block's gain and lead, which leaves only its lag and its delay to search for.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from agents.common.analysis.loop import step_responses
from agents.common.analysis.verdict import OUTLIERS
from tddp_gym.validation import Array

from .deploy.feedforward import Feedforward

# The squared moves of an input cost this much, in units of the lasting move that the disturbance calls for, where the
# squared error without feedforward is 1. That keeps the first move to a few times the lasting one.
_MOVE_PRICE = 2e-4
# The jitter that a disturbance's noise causes costs as much as that whole error at this share of the input's size.
_JITTER = 1.0
# So many delays and lags are tried at a time, in grids that close in on the best.
_TRIES, _ZOOMS = 9, 3
# A response has settled once its last quarter is this small a share of its peak.
_SETTLED, _MOST_STEPS = 0.01, 2**14


@dataclass(frozen=True, eq=False)
class FeedforwardDesign:
    """`left` has, for each disturbance, the share of the integrated absolute error after its step that is expected
    to remain. It is 1 where the data do not show the disturbance's effect well enough to feed it forward.
    """

    blocks: Feedforward
    left: Array


def _load_responses(plant: Array, control_law: Array, steps: int) -> Array:
    """The outputs (steps, p, inputs + disturbances) after a unit step at each input and of each disturbance."""
    p, missing = plant.shape[1], plant.shape[2] - control_law.shape[2]
    # The disturbances are inputs that the controller leaves at zero.
    return step_responses(plant, np.pad(control_law, ((0, 0), (0, missing), (0, missing))), 2 * steps)[:steps, :p, p:]


def _settling_steps(plant: Array, control_law: Array) -> int:
    steps = 256
    while steps < _MOST_STEPS:
        responses = _load_responses(plant, control_law, steps)
        changes = np.abs(responses - responses[-1]).max(1)
        if (changes[-steps // 4 :].max(0) <= _SETTLED * changes.max(0)).all():
            break
        steps *= 2
    return steps


class _Problem:
    """For one disturbance, with time in steps and signals in units of their sizes.

    `target` (steps, p) is the error without feedforward, and `loads` (steps, p, m) that of a step at each input.
    `noise` is the deviation of the disturbance's own.
    """

    def __init__(self, target: Array, loads: Array, noise: float) -> None:
        self.target, self.loads = target, loads
        error = float(np.sum(target**2)) + 1e-300
        # A unit of each input makes so much squared error, and so the disturbance calls for about this much of it.
        self._move_weights = np.sqrt(_MOVE_PRICE * np.sum(loads**2, axis=(0, 1)) + error * (noise / _JITTER) ** 2)

    def _columns(self, index: int, delay: int, lag: float) -> Array:
        """The errors and every input's weighted moves, for a block's gain and for its gain times its lead."""
        steps, p, m = self.loads.shape
        signals = np.zeros((steps, p + m))
        signals[delay:, :p] = self.loads[: steps - delay, :, index]
        signals[delay, p + index] = self._move_weights[index]
        lagging = scipy.signal.lfilter([1.0], [1 + lag, -lag], signals, axis=0)
        return np.stack([lagging.ravel(), np.diff(lagging, axis=0, prepend=0).ravel()], axis=1)

    def _all_columns(self, shapes: list[tuple[int, float]]) -> Array:
        return np.hstack([self._columns(index, *shape) for index, shape in enumerate(shapes)])

    def solve(self, shapes: list[tuple[int, float]]) -> tuple[float, Array]:
        """For each input's delay and lag: the cost, and each gain and its product with the lead."""
        m = self.loads.shape[2]
        columns, target = self._all_columns(shapes), np.pad(self.target, ((0, 0), (0, m))).ravel()
        for _ in range(m + 1):
            weights = -np.linalg.lstsq(columns.T @ columns, columns.T @ target)[0]
            # A PLC's block takes no negative lead.
            negative = np.flatnonzero((weights[::2] * weights[1::2] < 0) & columns[:, 1::2].any(0))
            if not len(negative):
                break
            columns[:, 2 * negative + 1] = 0
        left = target + columns @ weights
        return float(left @ left), weights.reshape(m, 2)

    def share_left(self, shapes: list[tuple[int, float]], weights: Array) -> float:
        steps, p, m = self.loads.shape
        errors = self.target + (self._all_columns(shapes) @ weights.ravel()).reshape(steps, p + m)[:, :p]
        return float(np.abs(errors).sum() / (np.abs(self.target).sum() + 1e-300))

    def best_shapes(self) -> list[tuple[int, float]]:
        """One input at a time. A lag is searched for by the logarithm of 1 + lag."""
        m = self.loads.shape[2]
        latest = min(int(np.abs(self.target).max(1).argmax()) + 1, len(self.target) // 2)
        shapes = [(0, 0.0)] * m
        for index in [*range(m)] * min(m, 2):
            low, high = np.zeros(2), np.array([latest, np.log(len(self.target))])
            for _ in range(_ZOOMS):
                delays, logs = np.linspace(low, high, _TRIES).T
                tries = itertools.product(np.unique(delays.round().astype(int)).tolist(), np.expm1(logs).tolist())
                options = ([*shapes[:index], shape, *shapes[index + 1 :]] for shape in tries)
                shapes = min([shapes, *options], key=lambda option: self.solve(option)[0])
                best, reach = np.array([shapes[index][0], np.log1p(shapes[index][1])]), (high - low) / 4
                low, high = np.maximum(best - reach, 0), np.minimum(best + reach, [latest, np.inf])
        return shapes


def design_feedforward(
    plants: Sequence[Array], control_law: Array, dt: float, period: float, early: float, sizes: Array, noise: Array
) -> FeedforwardDesign:
    """For a `control_law` on the likeliest of some `plants`, which comes first. Their last inputs are the disturbances.

    They have steps of `dt`, and get the disturbances `early` seconds before a controller does. The blocks are to run
    every `period`. `sizes` are those of all signals, and `noise` has the deviation of each disturbance's.
    """
    p, m, steps = plants[0].shape[1], control_law.shape[1], _settling_steps(plants[0], control_law)
    responses = [_load_responses(plant, control_law, steps) * sizes[p:] / sizes[:p, None] for plant in plants]
    later = np.minimum(np.arange(steps) + round(early / dt), steps - 1)
    parts, left = np.zeros((4, m, len(noise))), np.ones(len(noise))
    for source, size in enumerate(sizes[p + m :]):
        problems = [_Problem(each[later, :, m + source], each[:, :, :m], noise[source] / size) for each in responses]
        shapes = problems[0].best_shapes()
        weights = problems[0].solve(shapes)[1]
        shares = np.array([problem.share_left(shapes, weights) for problem in problems])
        if np.count_nonzero(shares >= 1) > OUTLIERS:
            continue
        gains, (delays, lags) = weights[:, 0], np.transpose(shapes)
        leads = np.divide(weights[:, 1], gains, out=np.zeros(m), where=gains != 0)
        # A backward difference lags by half a period.
        leads, lags = np.maximum(dt * np.array([leads, lags]) + (dt - period) / 2, 0)
        delays = np.maximum(dt * (delays + later[0]) - early, 0)
        parts[:, :, source] = gains * sizes[p : p + m] / size, leads, lags, delays
        left[source] = np.median(shares)
    return FeedforwardDesign(Feedforward(*parts), left)
