"""Which models explain a log, by their errors on its own rows and on held-out ones."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from agents.common.data import Episode, Trajectories
from agents.common.data.step_tests import has_sharp_moves
from tddp_gym.validation import Array

from .output_arx import OutputArx
from .process_model import MOST_ROWS, ProcessModel
from .window import FEWEST_STEPS

# Errors below this share of a typical step are no evidence for or against a model.
_NEGLIGIBLE_ERROR = 1e-2
# The process model explains the data, and is as good as the regression, if its errors' variance is within these shares
# of the regression's. Chance alone makes up to this much deviance.
_EXPLAINS, _AS_GOOD, _BY_CHANCE = 0.2, 0.01, 10.0
# A process model that is run on the inputs and fits this well has the plant's outline.
_ROUGH_FIT = 0.75
# This share of the longest run is held out.
_HELD_OUT = 0.25


@dataclass(frozen=True, eq=False)
class HeldOut:
    """A `model` that was fitted without the rows of `run` from `first` on, and the `whole` fit with them."""

    model: OutputArx | ProcessModel
    run: Episode
    first: int
    whole: OutputArx | ProcessModel

    @cached_property
    def _errors(self) -> Array:
        return self.model.errors(self.run, self.first)

    @property
    def variances(self) -> Array:
        """Of each output's errors in those rows, one step ahead."""
        return (self._errors[self.first :] ** 2).mean(0)

    @property
    def error_ratio(self) -> float:
        """Return those errors over the usual ones, as far as the whole fit has them too.

        The rest only says that the end is the log's most telling part.
        """
        usual = (self.model.innovation**2).sum(1) + _NEGLIGIBLE_ERROR**2 * np.diff(self.run.states, axis=0).var(0)
        return float(np.sqrt(np.minimum(self.variances, replace(self, model=self.whole).variances) / usual).max())

    def predicted(self, horizon: int) -> Array:
        """Predict these rows' outputs from those `horizon` rows before, and from the inputs in between."""
        errors, rows = np.pad(self._errors, ((horizon, 0), (0, 0))), np.arange(self.first, len(self.run.states))
        responses = enumerate(self.model.noise_response(horizon))
        return self.run.states[rows] - sum(errors[rows + horizon - lag] @ response.T for lag, response in responses)


def _held_out(model: OutputArx | ProcessModel, data: Trajectories) -> HeldOut | None:
    run = max(data.episodes, key=lambda run: run.usable_steps(0))
    first = len(run.states) - max(min(int(_HELD_OUT * run.usable_steps(0)), MOST_ROWS), 1)
    known = replace(data, episodes=tuple(run[:first] if other is run else other for other in data.episodes))
    if not np.ptp(known.stacked(), axis=0).all() or first < model.first_row(run) + FEWEST_STEPS:
        return None
    return HeldOut(model.refitted(known), run, first, model)


def shortfall(process: ProcessModel, other: OutputArx | ProcessModel, part: Trajectories) -> tuple[float, int]:
    """Return the logarithm of how much larger a variance the process model's errors are expected to have on new rows
    than the other's, for the output where that is most. Also return the number of rows that say so.

    `part` holds the rows that the process model was fitted to, with the inputs that the other model takes.
    """
    firsts = [max(process.first_row(run), other.first_row(run)) for run in part.episodes]
    rows = sum(max(len(run.states) - first, 0) for run, first in zip(part.episodes, firsts, strict=True))
    if rows < FEWEST_STEPS // 2:
        return np.inf, rows
    floor = (_NEGLIGIBLE_ERROR * np.diff(part.episodes[0].states, axis=0).std(0)) ** 2

    def expected(model: OutputArx | ProcessModel, data: Trajectories) -> Array:
        """Return Akaike's final prediction error."""
        errors = np.vstack([model.errors(run)[first:] for run, first in zip(data.episodes, firsts, strict=True)])
        return np.log((errors**2).mean(0) + floor) + 2 * model.freedom / model.steps

    return float((expected(process, process.data) - expected(other, part)).max()), rows


def ranked(
    arx: OutputArx, process: ProcessModel | None, data: Trajectories
) -> tuple[tuple[OutputArx | ProcessModel, ...], HeldOut | None]:
    """The models that explain the data, the best first, and that one's test. The simpler one wins a tie."""
    of_arx = _held_out(arx, data)
    if process is None:
        return (arx,), of_arx
    loss, rows = shortfall(process, arx, process.data)
    if loss > _EXPLAINS + _BY_CHANCE / max(rows, 1):
        # A smooth input leaves the regression's fast response to its prior, so even a rough second opinion is needed.
        follows = process.least_fit > _ROUGH_FIT
        plausible = (arx, process) if follows and not has_sharp_moves(data) else (arx,)
        return plausible, of_arx
    if loss > (as_good := _AS_GOOD + _BY_CHANCE / rows):
        return (arx, process), of_arx
    of_process = _held_out(process, data)
    if of_arx is not None and of_process is not None:
        # Fewer rows were held out, so the ratio of their variances scatters more.
        by_chance = 3 * np.sqrt(_EXPLAINS / (len(of_arx.run.states) - of_arx.first))
        if np.log(of_process.variances / of_arx.variances).max() > as_good + _EXPLAINS + by_chance:
            return (arx, process), of_arx
    return (process, arx), of_process
