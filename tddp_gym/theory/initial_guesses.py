"""A random search over the first inputs of a plan, where local optima would trap iterative LQR."""

from collections.abc import Callable

import numpy as np

from ..validation import Array
from .planning import Model, Runs, run

FAMILIES, _GUESSES = 6, 96


def search_guesses(costs: Callable[[Array], Array], model: Model, steps: int, spans: Array, rounds: int) -> Array:
    """Return the best guess of each family, shape (steps, families, m). NaN leaves the input to a regulator.

    `costs` takes initial guesses in that form. `spans` has the steps that each family's moves last, roughly. Each round
    overwrites stretches of a family's best with either limit, or with the regulator.
    """
    m, random, choices = len(model.R), np.random.default_rng(0), np.array([-model.limit, model.limit, np.nan])
    time, shape, spans = np.arange(steps)[:, None, None, None], (FAMILIES, _GUESSES, m), spans[:, None, None]
    members = np.arange(_GUESSES)[:, None]
    switches = np.cumsum(random.random((steps, *shape)) < 1.5 / spans, axis=0) + (members >> np.arange(m))
    guesses = np.where(time < random.uniform(0, steps, shape), choices[switches % 2], np.nan)
    for _ in range(rounds):
        found = np.nan_to_num(costs(guesses.reshape(steps, -1, m)), nan=np.inf).reshape(FAMILIES, _GUESSES)
        best = guesses = guesses[:, range(FAMILIES), found.argmin(1), None]
        for _ in range(2):
            first, length = steps * random.random(shape) ** 1.5 - 2, random.exponential(spans / 3, shape)
            changed = (time >= first) & (time < first + length) & (members > 0)
            guesses = np.where(changed, random.choice(choices, shape), guesses)
    return best[:, :, 0]


def run_guesses(model: Model, starts: Array, guesses: Array, K: Array, steps: int) -> Runs:
    """An initial guess for each start, and u = −K z wherever it gives no input."""

    def policy(k: int, now: Array) -> Array:
        regulated = -now @ K.T
        return np.where(np.isnan(guesses[k]), regulated, guesses[k]) if k < len(guesses) else regulated

    return run(model, starts, policy, steps)
