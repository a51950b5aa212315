"""The kind and the chances of each link's lag, from how the ages of its messages changed."""

import numpy as np

from tddp_gym.lags import Lag, Lags
from tddp_gym.validation import Array


def estimate_lags(age_changes: Array | None, deviations: float = 0.0) -> Lags:
    """With every message later by so many standard `deviations` of the estimate. Data without counts had no lags."""
    if age_changes is None:
        return Lags()
    action, sensor = (_lag(counts, deviations) for counts in age_changes)
    return Lags(action, sensor)


def _lag(counts: Array, deviations: float) -> Lag:
    # The last age stands for all greater ones, so no message arrives at it.
    arrived = np.tril(counts).sum(0)[:-1]
    lags, age_falls = np.flatnonzero(arrived), np.tril(counts, -1).any()
    if len(lags) > 1 and not age_falls:
        return Lag.per_episode(arrived[: lags[-1] + 1] / arrived.sum())
    if len(lags) == 1 and age_falls:
        return _outages(counts, lags[0], deviations)
    # Kaplan and Meier's estimate. An age that does not grow shows a lag; one that grows shows that it was longer.
    before, after = np.indices(counts.shape)
    waited_for = np.array([counts[np.minimum(before, after) >= lag].sum() for lag in range(len(arrived))])
    hazards = _chance_of_arrival(arrived, waited_for, deviations)
    chances = hazards * np.cumprod(np.append(1.0, 1 - hazards[:-1]))
    return Lag(tuple(chances.tolist())).trimmed()


def _outages(counts: Array, lag: int, deviations: float) -> Lag:
    """Independent losses are the case in which the two chances of arrival are equal."""
    rows = np.array([counts[lag], counts[lag + 1 :].sum(0)])
    after_delivery, after_loss = _chance_of_arrival(rows[:, lag], rows.sum(1), deviations)
    return Lag.outages(lag, 1 - after_delivery, after_loss)


def _chance_of_arrival(arrived: Array, waited_for: Array, deviations: float) -> Array:
    trials = np.maximum(waited_for, 1)
    chances = arrived / trials
    return np.clip(chances - deviations * np.sqrt(chances * (1 - chances) / trials), chances / 2, (1 + chances) / 2)
