"""A log's models as a controller meets them that runs at another period than the log's."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from agents.common.analysis.process import plant_of
from agents.outputs.models import Models
from agents.outputs.output_arx import OutputArx
from agents.outputs.process_model import Paths, ProcessModel
from tddp_gym.validation import Array

# More steps than this in a plant's dead time would only take longer.
_STEPS_PER_DEAD_TIME = 20


def _delayed(plant: Array, steps: float) -> Array:
    """With its inputs later by any number of steps from −1 on. What would come too early stays in the first lag."""
    p, whole = plant.shape[1], math.floor(steps)
    delayed = np.pad(plant, ((0, max(whole + 1, 0)), (0, 0), (0, 0)))
    delayed[:, :, p:] = 0
    for shift, share in ((whole, whole + 1 - steps), (whole + 1, steps - whole)):
        np.add.at(delayed[:, :, p:], np.maximum(np.arange(len(plant)) + shift, 0), share * plant[:, :, p:])
    return delayed


@dataclass(frozen=True, eq=False)
class AtPeriod:
    """A `Model` with steps of `dt`, for a controller that runs every `period`.

    A process model can be sampled at any period. Where `dt` is not the period, as for the ARX model, the plants
    are shifted by the difference between the lags of the two holds, which is half that between the periods.
    """

    models: Models
    model: OutputArx | ProcessModel
    period: float

    @property
    def dt(self) -> float:
        own = self.models.data.dt
        if not isinstance(self.model, ProcessModel):
            return own
        inputs = self.models.data.n_inputs
        quickest = min(path.apparent_dead_time for row in self.model.paths for path in row[:inputs])
        return max(self.period, min(own, max(quickest, own / 2) / _STEPS_PER_DEAD_TIME))

    @property
    def has_drifts(self) -> bool:
        return self.model.has_drifts

    def _sampled(self, paths: Paths) -> Array:
        shift = (self.period - self.dt) / 2
        paths = self.models.in_log_time(paths)
        shifted = [[replace(path, dead_time=max(path.dead_time + shift, 0)) for path in row] for row in paths]
        return plant_of(shifted, self.dt)

    def _shifted(self, plant: Array) -> Array:
        averaging = (1 - 1 / self.models.stride) / 2
        return _delayed(plant, (self.period / self.dt - 1) / 2 - averaging)

    def plant(self) -> Array:
        if isinstance(self.model, ProcessModel):
            return self._sampled(self.model.paths)
        return self._shifted(self.model.plant())

    def draws(self, count: int, widening: float = 1.0) -> Iterator[Array]:
        if isinstance(self.model, ProcessModel):
            return map(self._sampled, self.model.drawn_paths(count, widening))
        return map(self._shifted, self.model.draws(count, widening))

    def extremes(self) -> list[Array]:
        if isinstance(self.model, ProcessModel):
            return list(map(self._sampled, self.model.extreme_paths))
        return list(map(self._shifted, self.model.extremes()))

    def noise_gains(self, angles: Array) -> Array:
        """Each reading is taken to be as noisy as one of the log's, of which the model has seen means."""
        own_angles = np.minimum(angles * self.models.data.dt / self.dt, np.pi)
        return self.model.noise_gains(own_angles) * math.sqrt(self.models.stride)
