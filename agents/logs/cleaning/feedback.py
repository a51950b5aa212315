"""Noticing a log of a loop at a fixed set point.

All that moves the input then is the controller, so a fit finds the controller's inverse rather than the plant. In an
export the feedback is no longer exact, since rows are averaged and a sensor may be stored late. What remains is the
integral action: an input's change follows from the outputs' level, and not from its own. No plant's inverse does that.
"""

import math

import numpy as np

from agents.common.data.lagged import stretches
from agents.common.data.trajectories import Trajectories
from agents.outputs.window import STEP_THE_SET_POINT
from tddp_gym.errors import LearningError
from tddp_gym.validation import Array

from .averaging import averaged

# The rows after and before an input's own in which its outputs may be stored.
_LATER, _EARLIER = 6, 4
# The sensor's noise may be lost from a log and still be in the input. Means of this many rows leave little of it.
_STRIDE = 4
# More rows would only take longer, and with fewer for each regressor anything explains the input.
_MOST_ROWS, _ROWS_PER_REGRESSOR = 20_000, 4
# In deviations of the usual error. No noise gets this far, so someone made the move.
_JUMP = 8.0
# A level matters if it lowers the deviance by this much, and by this many times what the input's own level does.
_MATTERS, _OUTWEIGHS = 12.0, 4.0
# A held input moves by this share of its range at a time, and stands still in this share of the rows.
_FAR, _STILL = 0.1, 0.4
# A set point that moves by less than this share of its output's deviation is as good as fixed.
_MOVES = 0.2


class _Controller:
    """Regressions of the inputs' changes on the outputs up to `later` rows after them."""

    def __init__(self, data: Trajectories, later: int, stride: int = 1) -> None:
        n, m, lags = data.n_states, data.n_inputs, range(-math.ceil(later / stride), max(_EARLIER // stride, 2) + 1)
        width = n + n * len(lags) + 2 * m + 1
        table = np.vstack([np.zeros((0, width)), *stretches(averaged(data, stride), lags, [0, 1], _MOST_ROWS)])
        self.enough = len(table) >= _ROWS_PER_REGRESSOR * width
        outputs, inputs, self.input_level = np.hsplit(table[:, n:-1], [n * len(lags), n * len(lags) + m])
        self.changes, self.output_level = inputs - self.input_level, outputs[:, n * lags.index(0) :][:, :n]
        self._steps = np.hstack([outputs[:, :-n] - outputs[:, n:], table[:, -1:]])

    def errors(self, *levels: Array) -> Array:
        causes = np.hstack([self._steps, *levels])
        causes = causes / (np.linalg.norm(causes, axis=0) + 1e-300)
        return self.changes - causes @ np.linalg.lstsq(causes, self.changes)[0]

    def jumps(self) -> np.ndarray:
        """For each input, whether it makes moves that the outputs do not explain."""
        sizes = np.abs(self.errors(self.output_level, self.input_level))
        # The lower quartile of a normal error's size is about a third of its deviation.
        return sizes.max(0) > _JUMP * 3 * np.quantile(sizes, 0.25, axis=0) + 1e-6 * self.changes.std(0)

    def integrates(self) -> np.ndarray:
        """For each input, whether a controller with integral action describes it."""
        levels = (self.output_level, self.input_level), (self.output_level,), (self.input_level,)
        variances = self.changes.var(0)
        both, without_own, without_outputs = (self.errors(*some).var(0) + 1e-9 * variances + 1e-300 for some in levels)
        of_outputs, of_own = (len(self.changes) * np.log(left / both) for left in (without_outputs, without_own))
        wanders = variances < self.input_level.var(0)
        return wanders & (of_outputs > np.maximum(_MATTERS, _OUTWEIGHS * of_own))


def _fixed_set_points(data: Trajectories) -> np.ndarray | None:
    """For each output, whether its set point stands still. None if that is not on record."""
    if any(run.setpoints is None for run in data.episodes):
        return None
    moved, varied = (
        sum(len(run.states) * run.parts[name].var(0) for run in data.episodes) for name in ("setpoints", "states")
    )
    return np.asarray(moved <= _MOVES**2 * varied)


def moves_its_set_points(data: Trajectories) -> bool:
    return (fixed := _fixed_set_points(data)) is not None and not fixed.any()


def _is_held(data: Trajectories) -> bool:
    """Whether the inputs mostly stand still, and then move far."""
    inputs = np.vstack([run.inputs for run in data.episodes])
    changes = np.abs(np.diff(inputs, axis=0)) / (np.ptp(inputs, axis=0) + 1e-300)
    moves = changes[changes > 0]
    return bool(0 < len(moves) < (1 - _STILL) * changes.size and np.median(moves) > _FAR)


def holds_its_set_points(data: Trajectories) -> bool:
    """Tell whether the set points are on record and stand still, while the inputs move as in automatic."""
    return (fixed := _fixed_set_points(data)) is not None and bool(fixed.all()) and not _is_held(data)


def _only_feedback(data: Trajectories) -> bool:
    # Among more outputs, one may be the rate of another, whose level then looks like integral action.
    if data.n_states > data.n_inputs:
        return False
    views = [view for stride in (1, _STRIDE) if (view := _Controller(data, _LATER, stride)).enough]
    integrating, jumping = (
        np.any([test(view) for view in views], axis=0) for test in (_Controller.integrates, _Controller.jumps)
    )
    return bool((integrating & ~jumping).any())


def require_excitation(data: Trajectories) -> None:
    """Refuse a log in which nothing but feedback moves an input."""
    if moves_its_set_points(data) or _is_held(data):
        return
    fixed, causal = _fixed_set_points(data), _Controller(data, later=0)
    if fixed is not None and fixed.all() and not (causal.enough and causal.jumps().all()):
        raise LearningError(
            "The set point hardly moves, so the log shows the controller that ran and not the plant. "
            f"{STEP_THE_SET_POINT} If a test signal was added to the input, leave out `setpoints`."
        )
    if _only_feedback(data):
        raise LearningError(
            "The inputs follow from the outputs, as in a loop at a fixed set point, so the log shows the controller "
            f"that ran and not the plant. {STEP_THE_SET_POINT}"
        )
