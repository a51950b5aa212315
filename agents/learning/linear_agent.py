"""An agent whose controller is linear in the window."""

from tddp_gym.validation import Array

from .agent import Agent


class LinearAgent(Agent):
    """The controller u = −taps @ observation, unless it has a gain for each mode."""

    @property
    def taps(self) -> Array:
        """Shape (m, window size); see `Task` for the order of the columns."""
        return self._taps if self._policy is None else super().taps
