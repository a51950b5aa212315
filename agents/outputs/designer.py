"""The controllers for one set of models."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tddp_gym import Task
from tddp_gym.validation import Array

from .load_filter import LoadFilter
from .models import Models
from .regulator import Predictor, Solver
from .robustness import Bounds, Ensemble
from .set_points import Start, tune

# A load that is assumed is at least this share of the inputs' size.
_ASSUMED_LOAD = 0.1
# With more numbers for each input, a controller no longer fits a small processor.
_MOST_FILTER_NUMBERS = 1_500


@dataclass(frozen=True, eq=False)
class ControlLaw:
    """The `weights` of `loop_of`, the `iterations` that they took, and the `factor` on R that gave them."""

    weights: Array
    iterations: int
    factor: float


class Designer:
    """Controllers of up to `most_lags`. They are found in units of the signals' sizes, and returned in the log's."""

    def __init__(self, task: Task, models: Models, solver: Solver, most_lags: int) -> None:
        self._models, self._solver, self._sizes = models, solver, models.sizes
        self._most_lags = min(_MOST_FILTER_NUMBERS // task.n_states, most_lags)
        outputs, inputs = np.split(self._sizes, [task.n_states])
        self._scale = self._sizes / inputs[:, None]
        self._plant = models.best.plant() * self._sizes / outputs[:, None]
        self._predictor = Predictor.of(self._plant)
        if models.best is models.process:
            # Its own load would only be in the way of the one that the design assumes.
            self._predictor = self._predictor.simulating()
        self._innovation = models.best.innovation / outputs[:, None]
        self._Q, self._R = task.Q * np.outer(outputs, outputs), task.R * np.outer(inputs, inputs)

    @cached_property
    def _ensemble(self) -> Ensemble:
        return Ensemble(self._models.plausible, self._sizes, self._most_lags)

    @cached_property
    def _start(self) -> Start:
        return Start.suiting(self._predictor, self._plant, self._innovation)

    def _control_law(self, estimator: Predictor | LoadFilter, factor: float) -> ControlLaw:
        size = np.trace(self._R)
        K, iterations = self._solver(*self._predictor.problem(self._Q / size / factor, self._R / size))
        return ControlLaw(estimator.control_law(K) / self._scale, iterations, factor)

    def regulator(self, factor: float) -> ControlLaw:
        """For the disturbances that the data show, and `factor` times R."""
        return self._control_law(self._predictor, factor)

    def load_regulator(self, factor: float) -> ControlLaw:
        """For a white load at the inputs as well."""
        white = max(self._start.white, _ASSUMED_LOAD**2)
        lags = len(self._plant), self._most_lags
        return self._control_law(LoadFilter.design(self._predictor, self._innovation, 0.0, white, lags), factor)

    def tracker(self, bounds: Bounds, choose_R: bool) -> ControlLaw:
        """For set points."""
        factor, load_filter = tune(
            self._predictor, self._innovation, self._ensemble, bounds, (self._Q, self._R), choose_R, self._most_lags
        )
        control_law = self._control_law(load_filter, factor)
        return replace(control_law, weights=self._start.softened(control_law.weights * self._scale) / self._scale)

    def peak_spread(self, control_law: Array) -> float:
        """See `Ensemble.peak_spread`."""
        return self._ensemble.peak_spread(self._ensemble.spectra.feedback(control_law * self._scale))
