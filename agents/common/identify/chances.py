"""The chances of the lags, from how the ages of messages changed."""

import numpy as np

from tddp_gym.lags import Lag, Lags
from tddp_gym.validation import Array


def estimate_lags(age_changes: Array, deviations: float = 0.0) -> Lags:
    """With every message later by so many standard `deviations` of the estimate."""
    action, sensor = (_lag(counts, deviations) for counts in age_changes)
    return Lags(action, sensor)


def _lag(counts: Array, deviations: float) -> Lag:
    """Kaplan and Meier's estimate. An age that does not grow shows a lag; one that grows shows that it was longer."""
    before, after = np.indices(counts.shape)
    # The last age stands for all greater ones, so no message arrives at it.
    arrived = np.tril(counts).sum(0)[:-1]
    waited_for = np.array([counts[np.minimum(before, after) >= lag].sum() for lag in range(len(arrived))])
    trials = np.maximum(waited_for, 1)
    hazards = arrived / trials
    hazards = np.clip(hazards - deviations * np.sqrt(hazards * (1 - hazards) / trials), hazards / 2, (1 + hazards) / 2)
    chances = hazards * np.cumprod(np.append(1.0, 1 - hazards[:-1]))
    return Lag(tuple(chances.tolist())).trimmed()
