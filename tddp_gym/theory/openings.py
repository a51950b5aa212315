"""A random search over the first inputs of a plan, where local optima would trap iterative LQR."""

from collections.abc import Callable

import numpy as np

from ..validation import Array
from .planning import Model, Runs, run

FAMILIES, _OPENINGS = 6, 96


def search_openings(costs: Callable[[Array], Array], model: Model, steps: int, spans: Array, rounds: int) -> Array:
    """The best opening of each family, shape (steps, families, m). NaN in an opening leaves the input to a regulator.

    `costs` takes openings in that form. `spans` has the steps that each family's moves last, roughly. Each round
    overwrites stretches of a family's best with either limit, or with the regulator.
    """
    m, random, choices = len(model.R), np.random.default_rng(0), np.array([-model.limit, model.limit, np.nan])
    time, shape, spans = np.arange(steps)[:, None, None, None], (FAMILIES, _OPENINGS, m), spans[:, None, None]
    members = np.arange(_OPENINGS)[:, None]
    switches = np.cumsum(random.random((steps, *shape)) < 1.5 / spans, axis=0) + (members >> np.arange(m))
    openings = np.where(time < random.uniform(0, steps, shape), choices[switches % 2], np.nan)
    for _ in range(rounds):
        found = np.nan_to_num(costs(openings.reshape(steps, -1, m)), nan=np.inf).reshape(FAMILIES, _OPENINGS)
        best = openings = openings[:, range(FAMILIES), found.argmin(1), None]
        for _ in range(2):
            first, length = steps * random.random(shape) ** 1.5 - 2, random.exponential(spans / 3, shape)
            changed = (time >= first) & (time < first + length) & (members > 0)
            openings = np.where(changed, random.choice(choices, shape), openings)
    return best[:, :, 0]


def run_openings(model: Model, starts: Array, openings: Array, K: Array, steps: int) -> Runs:
    """An opening for each start, and u = −K z wherever it gives no input."""

    def policy(k: int, now: Array) -> Array:
        regulated = -now @ K.T
        return np.where(np.isnan(openings[k]), regulated, openings[k]) if k < len(openings) else regulated

    return run(model, starts, policy, steps)
