"""Replaying a log of a loop in automatic through the controller that ran and a model of the plant.

The set points, the moves by hand and what the actuator did are known. So the replay differs from the log only by what
the model misses, as the loop passes that on: loads, noise and the model's own error.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.polynomial import polyadd

from agents.common.analysis.filters import filtered
from agents.common.analysis.verdict import Model
from agents.common.data import Episode, Trajectories
from agents.outputs.models import Models
from tddp_gym.errors import LearningError
from tddp_gym.validation import Array

from .deploy.gains import Gains
from .present_tuning import present_tuning

# A sound model misses only what loads and noise did, a part of the log's control error. This allows for chance.
_MOST_MISSED = 1.5
# A loop is taken to have been at rest, as it is in so many rows at the start of a run.
_FIRST_ROWS = 5


@dataclass(frozen=True, eq=False)
class Replay:
    """`misses` has, for each run of the models' data, the logged output and input less the replayed ones (rows, 2).

    `share` is the size of the output's misses over that of the control error in the log.
    """

    misses: list[Array]
    share: float


def _misses(run: Episode, plant: Array, gains: Gains) -> Array:
    A, B = np.append(1, -plant[:, 0, 0]), np.append(0, plant[:, 0, 1])
    R, S, _ = gains.polynomials()
    y, u = (run.signals - run.signals[:_FIRST_ROWS].mean(0)).T
    unexplained = filtered(A, [1.0], y) - filtered(B, [1.0], u)
    characteristic = polyadd(np.convolve(A, R), np.convolve(B, S))
    with np.errstate(all="ignore"):
        return np.transpose([filtered(part, characteristic, unexplained) for part in (R, -S)])


def _replay(data: Trajectories, model: Model, gains: Gains) -> Replay:
    misses = [_misses(run, model.plant(), gains) for run in data.episodes]
    errors = np.concatenate([run.parts["setpoints"] - run.states for run in data.episodes])
    with np.errstate(all="ignore"):
        share = np.linalg.norm(np.vstack(misses)[:, 0]) / np.linalg.norm(errors)
    return Replay(misses, float(np.nan_to_num(share, nan=np.inf)))


def replayed(log: Trajectories, models: Models) -> tuple[Models, Replay | None]:
    """Return the models without those that contradict the log, and the best one's replay.

    There is a replay only for one loop with its set points, whose input a PID explains.
    """
    if len(log.signal_names) > 2 or (gains := present_tuning(log)) is None:
        return models, None
    replays = {model: _replay(models.data, model, gains.at(models.data.dt)) for model in models.plausible}
    if sound := tuple(model for model, replay in replays.items() if replay.share < _MOST_MISSED):
        return replace(models, plausible=sound), replays[sound[0]]
    share = replays[models.best].share
    outcome = (
        "runs away, though the real one did not" if share > 100 else f"misses it by {share:.2g} times its control error"
    )
    raise LearningError(
        f"No model reproduces the log: with the controller that ran (kp {gains.kp:.3g}, ti {gains.ti:.3g} s), the best "
        f"model's loop {outcome}. The valve may stick, or loads may drown the set point's steps. Make those steps "
        "larger, or put the loop in manual and step the input."
    )
