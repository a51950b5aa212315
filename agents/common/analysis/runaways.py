"""What it means that an episode runs away."""

import numpy as np

from tddp_gym.validation import Array

# In a shorter episode, a start that saturates the input looks the same.
_FEWEST_STEPS = 25


def runs_away(step_costs: Array, saturated: np.ndarray) -> np.ndarray:
    """Tell which episodes end out of control, from the cost and the saturation of each step, shape (steps, episodes).

    In the last fifth of such an episode, an input is mostly at its limit. That fifth costs more than each other one,
    and more than twice the first fifth of a typical episode.
    """
    if len(step_costs) < _FEWEST_STEPS:
        return np.zeros(step_costs.shape[1], dtype=bool)
    *earlier, last = (part.mean(0) for part in np.array_split(step_costs, 5))
    grows = (last > np.max(earlier, axis=0)) & (last > 2 * np.median(earlier[0]))
    return grows & (np.array_split(saturated, 5)[-1].mean(0) > 0.5)
