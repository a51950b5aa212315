"""The feedforward for a controller, from the models of a log with measured disturbances."""

import numpy as np

from agents.common.analysis.verdict import Model
from agents.common.data import Trajectories
from agents.outputs.models import Models
from tddp_gym.validation import Array

from .feedforward import FeedforwardDesign, design_feedforward
from .periods import AtPeriod

_DRAWS = 16


def _noise(data: Trajectories) -> Array:
    """The deviation of each disturbance's white noise. Unlike its true moves, that is taken back in the next row."""
    steps = [np.diff(run.parts["disturbances"][run.lead_in :], axis=0) for run in data.episodes]
    products = np.vstack([part[1:] * part[:-1] for part in steps])
    return np.sqrt(np.maximum(-products.mean(0), 0))


def feedforward_for(models: Models, control_law: Array, period: float | None = None) -> FeedforwardDesign | None:
    """`control_law` is for the models' own steps, or else for those of the best one `AtPeriod`."""
    if (whole := models.whole) is None:
        return None
    best = whole.process if models.best is models.process else whole.arx
    assert best is not None
    model: Model = best
    dt, row = models.data.dt, models.data.dt / models.stride
    if period is not None:
        model = view = AtPeriod(models, best, period)
        dt = view.dt
    plants = [model.plant(), *model.draws(_DRAWS)]
    sizes = np.append(models.sizes, whole.sizes[len(models.sizes) :])
    noise = _noise(models.data) * np.sqrt(models.stride)
    return design_feedforward(plants, control_law, dt, period or row, row, sizes, noise)
