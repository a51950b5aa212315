"""Finding the delay from data."""

import numpy as np

from tddp_gym import Task
from tddp_gym.basis import lag_weights
from tddp_gym.validation import Array

from ..data import Trajectories
from .noise import innovation, whitener
from .records import windows

_SUBSTEPS = 10
_NEGLIGIBLE = 0.02


def estimate_delay(task: Task, data: Trajectories) -> float:
    """The lag within the window, to a tenth of a step, at which the data come closest to losing rank.

    The states, their rates, the input and the states one true delay earlier are linearly dependent. The
    volume that the rates add to the others therefore dips there, whatever the states' units are.
    """
    n, back = task.n_states, task.n_samples - 1
    arriving = lag_weights(task.input_delay / task.dt, task.inputs_in_flight + 1)
    sums: list[Array] = []
    origin = data.episodes[0].states.mean(0)
    for states, inputs, _ in windows(data, back, task.inputs_in_flight):
        lagged = ((states[:, 1:] + states[:, :-1]) / 2 - origin)[:, ::-1].transpose(1, 2, 0)
        rates = states[:, -1] - states[:, -2]
        now = np.column_stack([rates, lagged[0].T, arriving @ inputs, np.ones(len(states))])
        chunk = [now.T @ now, lagged @ now, lagged @ lagged.mT, lagged[:-1] @ lagged[1:].mT]
        sums = [total + part for total, part in zip(sums, chunk, strict=True)] if sums else chunk
    if not back or not sums:
        return 0.0
    present, cross, own, adjacent = sums

    entries = np.eye(len(present))
    known = whitener(present[n:, n:], 1e-13 * np.diag(present)[n:]) @ entries[n:]
    rates = innovation(present, entries[:n], known)
    lags = np.arange(back * _SUBSTEPS + 1) / _SUBSTEPS
    whole = np.minimum(lags.astype(int), back - 1)
    far = (lags - whole)[:, None, None]
    near = 1 - far
    cross = near * cross[whole] + far * cross[whole + 1]
    own = near**2 * own[whole] + far**2 * own[whole + 1] + near * far * (adjacent + adjacent.mT)[whole]
    explained, shared = cross @ known.T, cross @ rates.T
    fresh = own * (1 + 1e-11 * np.eye(n)) - explained @ explained.mT + 1e-300 * np.eye(n)
    # The floor keeps a rate that every lag explains, such as that of a position, from deciding.
    total = rates @ present @ rates.T + 1e-6 * np.diag(np.diag(present)[:n]) + 1e-300 * np.eye(n)

    def volumes(kept: list[int]) -> Array:
        part = shared[:, kept]
        return np.linalg.slogdet(total - part.mT @ np.linalg.solve(fresh[:, kept][:, :, kept], part))[1]

    # On smooth data a delayed velocity can make up for a wrong lag of its position, which blunts the dip.
    # So delayed states that explain nothing of their own are left out.
    kept, steps = list(range(n)), present[-1, -1]
    while len(kept) > 1:
        fewer = min(([k for k in kept if k != out] for out in kept), key=lambda some: volumes(some).min())
        if volumes(fewer).min() - volumes(kept).min() > max(_NEGLIGIBLE, n * np.log(steps) / steps):
            break
        kept = fewer
    return float(f"{lags[volumes(kept).argmin()] * task.dt:.12g}")
