"""From a log of outputs to the models that explain it, or to the reason why it shows no plant."""

from dataclasses import dataclass, replace

import numpy as np

from tddp_gym.validation import Array

from ..data import Trajectories
from ..data.cleaning.averaging import averaged
from ..data.cleaning.compression import Compression, dithered, find_compression
from ..data.cleaning.step_tests import is_step_test, with_rest_before
from ..io.progress import STAGES
from .output_arx import OutputArx
from .process_model import Paths, ProcessModel, fit_process
from .ranking import HeldOut, ranked, with_evident_faults
from .timescale import MOST_LAGS, choose_stride
from .window import choose_window, require_static_gain, require_usable

# A log is clean if its outputs are predicted to this share of a typical step.
_CLEAN = 2e-3


@dataclass(frozen=True, eq=False)
class Models:
    """- `data`: what they were fitted to. A row is the mean of `stride` rows of the log.
    - `arx`: the long regression, which could choose from `lags`.
    - `process`: the low-order model, if the log allows one. It need not explain the data.
    - `plausible`: every model that does, the best first. A controller must hold on them all.
    - `held_out`: the best one's test; None if too little moves early in the log to hold its end out.
    - `step_test`: whether the log is one, and `from_rest` whether the plant is taken to have been at rest before it.
    - `whole`: with measured disturbances, the same models with those as further inputs.
    """

    data: Trajectories
    stride: int
    arx: OutputArx
    lags: int
    process: ProcessModel | None
    plausible: tuple[OutputArx | ProcessModel, ...]
    held_out: HeldOut | None
    step_test: bool
    from_rest: bool
    compressions: tuple[Compression, ...]
    whole: "Models | None" = None

    @property
    def best(self) -> OutputArx | ProcessModel:
        """The model to design on."""
        return self.plausible[0]

    @property
    def sizes(self) -> Array:
        """How far each signal moves in the log. One step's size says more than its deviation."""
        return np.ptp(self.data.stacked(), axis=0) if self.step_test else self.arx.sizes

    @property
    def shows_disturbances(self) -> bool:
        steps = np.vstack([np.diff(run.states, axis=0) for run in self.data.episodes]).std(0)
        return not self.step_test and bool((np.linalg.norm(self.arx.innovation, axis=1) >= _CLEAN * steps).any())

    @property
    def averaging_lag(self) -> float:
        """By how many seconds the models' dead times are longer than the plant's."""
        return self.data.dt * (1 - 1 / self.stride) / 2

    def in_log_time(self, paths: Paths) -> Paths:
        """Some paths of `process`, as they are for the log itself."""
        lag = self.averaging_lag
        return [[replace(path, dead_time=max(path.dead_time - lag, 0.0)) for path in row] for row in paths]

    def designing_on(self, model: OutputArx | ProcessModel) -> "Models":
        return replace(self, plausible=(model, *(other for other in self.plausible if other is not model)))


def lags_within(samples: int, stride: int) -> int:
    """How many lags of means a law may have, to fit a window of `samples`."""
    return max((samples + 1) // stride - 1, 1)


def identify(data: Trajectories, samples: int, track: bool, fixed_window: bool) -> Models:
    """The models for a controller that reads up to `samples` rows. With a `fixed_window`, the data are an env's.

    It raises LearningError if the log does not show the plant.
    """
    require_usable(data)
    compressions = () if fixed_window else find_compression(data)
    inflation = max((compression.spacing for compression in compressions), default=1.0)
    step_test = not fixed_window and is_step_test(data)
    data = dithered(data, compressions)
    rested = with_rest_before(data, max(data.steps // 2, MOST_LAGS)) if step_test else None
    data, from_rest = rested or data, rested is not None

    stride = 1 if fixed_window else choose_stride(data)
    means = averaged(data, stride)
    STAGES.info("Fitting the long regression to %s rows", f"{means.steps:,}")
    arx, lags = choose_window(means, lags_within(samples, stride), track)
    STAGES.info("Fitting the process model")
    process = fit_process(means, from_rest, max(inflation / stride, 1.0))
    process = process and with_evident_faults(process, arx)
    plausible, held_out = ranked(arx, process, means)
    if track and len(plausible) == 1:
        require_static_gain(arx)
    return Models(means, stride, arx, lags, process, plausible, held_out, step_test, from_rest, compressions)
