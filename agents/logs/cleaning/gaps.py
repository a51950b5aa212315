"""Joining the runs of a log across short gaps."""

from dataclasses import replace
from typing import Any

import numpy as np

from agents.common.data import Episode, Trajectories

# A gap is filled if it is at most this share of the runs beside it, and no input moves by more than the second share of
# its range there. Otherwise the time of that move would be a guess.
_SHORT, _STILL = 0.05, 0.1


def _joined(parts: list[Episode], firsts: list[int]) -> Episode:
    rows = np.concatenate([first + np.arange(len(part.states)) for part, first in zip(parts, firsts, strict=True)])
    whole = np.arange(rows[0], rows[-1] + 1)
    signals = {name: np.vstack([part.parts[name] for part in parts]) for name in parts[0].parts}
    filled: dict[str, Any] = {
        name: np.transpose([np.interp(whole, rows, x) for x in signal.T]) for name, signal in signals.items()
    }
    return replace(parts[0], **filled)


def bridged(data: Trajectories) -> tuple[Trajectories, int]:
    """Return the log with straight lines across its short gaps, and the number of rows that those add.

    A slow plant shows only in long runs, and hardly moves during a few missing rows.
    """
    if len(data.first_rows) != len(data.episodes) or any(run.lead_in for run in data.episodes):
        return data, 0
    span, groups = np.ptp(data.stacked()[:, data.n_states :], axis=0), [[0]]
    for index, (before, after) in enumerate(zip(data.episodes, data.episodes[1:], strict=False), 1):
        missing = data.first_rows[index] - data.first_rows[index - 1] - len(before.states)
        is_short = 0 < missing <= _SHORT * (len(before.states) + len(after.states))
        if is_short and (np.abs(after.inputs[0] - before.inputs[-1]) <= _STILL * span).all():
            groups[-1].append(index)
        else:
            groups.append([index])
    runs = tuple(
        _joined([data.episodes[index] for index in group], [data.first_rows[index] for index in group])
        for group in groups
    )
    added = sum(len(run.states) for run in runs) - sum(len(run.states) for run in data.episodes)
    return (replace(data, episodes=runs, first_rows=()), added) if added else (data, 0)
