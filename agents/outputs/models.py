"""From a log of outputs to the models that explain it, or to the reason why it shows no plant."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from agents.common.data import Trajectories
from agents.common.data.step_tests import has_sharp_moves
from agents.common.io.progress import STAGES
from tddp_gym.validation import Array

from .output_arx import OutputArx
from .process_model import Paths, ProcessModel, fit_process
from .ranking import HeldOut, ranked
from .window import choose_window, require_static_gain, require_usable

# A log is clean if its outputs are predicted to this share of a typical step.
_CLEAN = 2e-3
# On rows that it was not fitted to, a sound model's errors stay below this many times its usual ones.
_HELD_OUT_LIMIT = 2.0


@dataclass(frozen=True, eq=False)
class Models:
    """- `data`: what they were fitted to. A row is the mean of `stride` rows of the log.
    - `arx`: the ARX model, which could choose from `lags`. A controller has `room` for so many.
    - `process`: the low-order model, if the log allows one. It need not explain the data.
    - `plausible`: every model that does, the best first. A controller must hold on them all.
    - `held_out`: the best one's test; None if too little moves early in the log to hold its end out.
    - `step_test`: whether the log is one.
    - `log_doubts`: what the way that a log was recorded, or its actuator, leaves in doubt.
    - `whole`: with measured disturbances, the same models with those as further inputs.
    """

    data: Trajectories
    stride: int
    arx: OutputArx
    lags: int
    room: int
    process: ProcessModel | None
    plausible: tuple[OutputArx | ProcessModel, ...]
    held_out: HeldOut | None
    step_test: bool = False
    log_doubts: tuple[str, ...] = ()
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

    def doubts(self) -> Iterator[str]:
        """Yield what the data show that these models leave out, each with its remedy."""
        yield from self.log_doubts
        if len(self.plausible) == 1 and self.shows_disturbances and not has_sharp_moves(self.data):
            yield (
                "The inputs seldom jump, so the log says little of fast motion, and only one of the two models "
                "explains it. Add sharp steps to each input, or to the set point."
            )
        if self.held_out is not None and (ratio := self.held_out.error_ratio) > _HELD_OUT_LIMIT:
            yield (
                f"A fit without the end of the log misses that end by at least {ratio:.2g} times its usual error. "
                "The plant may be nonlinear or change with time, or a load upset it there."
            )

    def designing_on(self, model: OutputArx | ProcessModel) -> "Models":
        return replace(self, plausible=(model, *(other for other in self.plausible if other is not model)))


def identify(data: Trajectories, samples: int, track: bool, process: ProcessModel | None, stride: int = 1) -> Models:
    """Fit the ARX model for a controller that reads up to `samples` rows, and rank it with the process model.

    It raises LearningError if the data do not show the plant.
    """
    STAGES.info("Fitting the ARX model to %s rows", f"{data.steps:,}")
    room = max((samples + 1) // stride - 1, 1)
    arx, lags = choose_window(data, room, track)
    plausible, held_out = ranked(arx, process, data)
    if track and len(plausible) == 1:
        require_static_gain(arx)
    return Models(data, stride, arx, lags, room, process, plausible, held_out)


def identify_env(data: Trajectories, samples: int, track: bool) -> Models:
    """Return the models of steps that an env has taken, which need no cleaning."""
    require_usable(data)
    return identify(data, samples, track, fit_process(data, from_rest=False))
