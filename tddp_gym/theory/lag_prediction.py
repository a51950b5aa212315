"""Predicting over lags: where a plant is expected to be when the action that is sent now arrives."""

from collections.abc import Callable

import numpy as np

from ..lags import Lag
from ..system import Messages
from ..validation import Array


def expected_inputs(messages: Messages, lag: Lag, steps: int) -> Array:
    """The mean input (steps, batch, m) that the plant holds from each reading on, under the action lag `lag`.

    The latest action stands in for those that are yet to be sent.
    """
    arriving, waiting = lag.age_transitions()
    ages, (batch, memory, _) = np.arange(len(arriving)), messages.sent.shape
    # For each held age: its chance, and the held input times that chance.
    chances = np.eye(len(ages))[np.minimum(messages.held_age, ages[-1])]
    held, means = chances[..., None] * messages.held[:, None], []
    for step in range(steps):
        sent_at = np.clip(memory - messages.age[:, None] + step - ages, 0, memory - 1)
        sent = messages.sent[np.arange(batch)[:, None], sent_at]
        held = (chances @ arriving)[..., None] * sent + waiting.T @ held
        chances = chances @ (arriving + waiting)
        means.append(held.sum(1))
    return np.array(means)


def predicted_over_lags(step: Callable[[Array, Array], Array], states: Array, messages: Messages, lag: Lag) -> Array:
    """`states` (batch, size) are those of the readings, and `step(states, inputs)` is a model of the plant."""
    ahead = messages.age + round(lag.mean_age)
    for index, inputs in enumerate(expected_inputs(messages, lag, ahead.max())):
        states = np.where((index < ahead)[:, None], step(states, inputs), states)
    return states
