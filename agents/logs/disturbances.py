"""Measured disturbances are fitted as further inputs, and then hidden from the design of the feedback.

Unlike an input, a disturbance can show in the outputs of its own row. So the fit gets each one a row early.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from agents.common.analysis.process import Process
from agents.common.data import Trajectories
from agents.common.data.step_tests import is_step_test
from agents.outputs.models import Models
from agents.outputs.output_arx import OutputArx, fit_output_arx
from agents.outputs.process_model import Paths, ProcessModel
from agents.outputs.window import CLEAR_EFFECT
from tddp_gym.errors import LearningError
from tddp_gym.validation import Array

# An input that the disturbances explain to within this share of its deviation shows nothing of its own.
_OWN_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class _ArxOfInputs(OutputArx):
    """Its plants have the first `signals` columns: the outputs and the inputs."""

    signals: int = 0

    def _weights(self, coefficients: Array) -> Array:
        return super()._weights(coefficients)[:, :, : self.signals]


@dataclass(frozen=True, eq=False)
class _ProcessOfInputs(ProcessModel):
    """Its plants have the paths from the first `inputs` of those of the `whole` model."""

    whole: Any = None
    inputs: int = 0

    def _kept(self, paths: Paths) -> Paths:
        return [row[: self.inputs] for row in paths]

    @cached_property
    def paths(self) -> Paths:
        return self._kept(self.whole.paths)

    @cached_property
    def extreme_paths(self) -> list[Paths]:
        return list(map(self._kept, self.whole.extreme_paths))

    def drawn_paths(self, count: int, widening: float = 1.0) -> Iterator[Paths]:
        return map(self._kept, self.whole.drawn_paths(count, widening))


def _of_inputs(model: OutputArx | ProcessModel, p: int, m: int) -> Any:
    own = {field.name: getattr(model, field.name) for field in fields(model)}
    if isinstance(model, ProcessModel):
        return _ProcessOfInputs(**own, whole=model, inputs=m)
    return replace(_ArxOfInputs(**own, signals=p + m), sizes=model.sizes[: p + m])


def _untold(data: Trajectories) -> LearningError:
    inputs, disturbances = data.signal_names[data.n_states :], data.disturbance_names
    return LearningError(
        f"The data show no clear effect of {' or '.join(inputs)} beyond that of {' and '.join(disturbances)}. "
        "Move the input, or the set point, at times when the disturbance does not move."
    )


def _require_own_motion(data: Trajectories, joined: Trajectories) -> None:
    inputs, disturbances = np.hsplit(joined.stacked()[:, data.n_states :], [data.n_inputs])
    causes = disturbances - disturbances.mean(0)
    own = inputs - causes @ np.linalg.lstsq(causes, inputs)[0]
    if (own.std(0) < _OWN_SHARE * inputs.std(0)).any():
        raise _untold(data)


def _require_own_effect(data: Trajectories, whole: Models, track: bool) -> None:
    """The outputs must be much likelier with the inputs than with the disturbances alone."""
    runs = tuple(replace(run, inputs=run.inputs[:, data.n_inputs :]) for run in whole.data.episodes)
    without = fit_output_arx(replace(whole.data, episodes=runs), whole.lags)
    silent = whole.arx.effects - np.maximum(without.effects, 0) < CLEAR_EFFECT
    if silent.any() if track else silent.all():
        raise _untold(data)


def _a_row_early(data: Trajectories) -> Trajectories:
    parts = (run.parts["disturbances"] for run in data.episodes)
    early = (np.vstack([part[1:], part[-1:]]) for part in parts)
    runs = (replace(run, disturbances=part) for run, part in zip(data.episodes, early, strict=True))
    return replace(data, episodes=tuple(runs))


def disturbance_paths(models: Models) -> list[Process]:
    """From each disturbance to each output, if the process model explains the data."""
    whole, row = models.whole, models.data.dt / models.stride
    if whole is None or whole.process is None or whole.process not in whole.plausible:
        return []
    paths = [path for paths in whole.in_log_time(whole.process.paths) for path in paths[models.data.n_inputs :]]
    return [replace(path, dead_time=max(path.dead_time - row, 0.0)) for path in paths]


def identify_disturbed(data: Trajectories, identify: Callable[[Trajectories], Models], track: bool) -> Models:
    """Return the models of the inputs' effects. Their `whole` has the paths from the measured disturbances too."""
    p, m = data.n_states, data.n_inputs
    _require_own_motion(data, data.disturbances_as_inputs())
    whole = identify(_a_row_early(data).disturbances_as_inputs())
    _require_own_effect(data, whole, track)
    narrowed = {model: _of_inputs(model, p, m) for model in (whole.arx, whole.process) if model is not None}
    return replace(
        whole,
        data=whole.data.last_inputs_as("disturbances", data.disturbance_names),
        arx=narrowed[whole.arx],
        process=whole.process and narrowed[whole.process],
        plausible=tuple(narrowed[model] for model in whole.plausible),
        step_test=is_step_test(data),
        whole=whole,
    )
