"""The plant that has the task's own delays and nothing else, as a second opinion on a log of noisy states."""

import numpy as np

from tddp_gym import Task
from tddp_gym.validation import Array

from ..data import Trajectories
from .noise import measure
from .records import plain_layout, plain_weights
from .regression import regress


def delay_plants(task: Task, data: Trajectories) -> list[Array]:
    """The weights of `loop_of` from all the data, and from each half, with the sensors' noise taken out."""
    layout, records, n = plain_layout(task), plain_weights(task), task.n_states
    moments, noise = measure(layout, data)
    plants = []
    for shift in (0, 1, -1):
        slopes = regress(noise.removed_from(layout, moments.covariance(shift)), layout.x_rate, layout.causes)
        equation = records[:, layout.x_rate] - slopes @ records[:, layout.causes]
        plants.append(-np.linalg.solve(equation[0, :, :n], equation[1:]))
    return plants
