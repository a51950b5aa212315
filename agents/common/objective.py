"""What a controller is wanted for."""

from dataclasses import dataclass

from tddp_gym import Task


@dataclass(frozen=True)
class Objective:
    """- `task`: the period, the weights, and what is known of the delays.
    - `tolerance`: the estimated excess cost, as a share, up to which the verdict is "good".
    - `track`: whether to hold set points, and `speed` how fast.
    - `choose_R`: whether the size of the task's R is left to the design.
    - `fixed_window`: whether the taps must fit the task's window. If not, that only bounds the memory, unless it is 0.
    - `estimate_weights`: whether Q and R are to come from the recorded rewards. If the task has no delay either, its
      input delay only bounds the search for that.
    """

    task: Task
    tolerance: float
    track: bool = False
    speed: float = 1.0
    choose_R: bool = False
    fixed_window: bool = True
    estimate_weights: bool = False
