"""Controllers that take no data: the optimum, semi-discretised DLQR and the initial gain."""

from functools import lru_cache
from typing import Any

from tddp_gym import DelaySystem, Gain, Task, theory
from tddp_gym.errors import InvalidInputError
from tddp_gym.theory.sampled import dlqr_taps, optimal_taps
from tddp_gym.validation import Array

from ..interface.env_link import EnvLink
from ..interface.linear_agent import LinearAgent

# The cost is second order in the gain's error, so this leaves about 1e-8 of excess.
_TOLERANCE = 1e-4


def _true_system(link: EnvLink) -> DelaySystem:
    system = link.optional("nominal_system") or link.optional("system")
    if not isinstance(system, DelaySystem):
        raise InvalidInputError("A model-based agent needs an env whose `system` is a tddp_gym.DelaySystem.")
    return system


@lru_cache(maxsize=16)
def held_optimum(system: DelaySystem, task: Task) -> tuple[Gain, Array]:
    """The continuous-time optimal gain, and the best taps for a held input."""
    task.require_window_covers(system.delays)
    optimum = theory.solve_lqr(system, task.Q, task.R, tolerance=_TOLERANCE)
    taps = optimal_taps(system, task, optimum)
    taps.flags.writeable = optimum.gain.matrix.flags.writeable = False
    return optimum.gain, taps


class OptimalAgent(LinearAgent):
    """The best controller for the env's model with the input held over dt, saturation aside.

    On a nonlinear or varied plant it is the optimum of the nominal linearisation, and no bound.
    """

    def __init__(self, env: Any, *, task: Task | None = None) -> None:
        super().__init__(env, task=task)
        self.gain, self._taps = held_optimum(_true_system(self._env()), self.task)


class DLQRAgent(LinearAgent):
    """The paper's model-based baseline: discrete LQR on the semi-discretised plant."""

    def __init__(self, env: Any, *, task: Task | None = None) -> None:
        super().__init__(env, task=task)
        self._taps = dlqr_taps(_true_system(self._env()), self.task)


class InitialGainAgent(LinearAgent):
    """u = −K0 x with the task's initial gain."""

    def __init__(self, env: Any, *, task: Task | None = None) -> None:
        super().__init__(env, task=task)
        if self.task.initial_gain is None:
            raise InvalidInputError("The env has no initial gain; give it one with initial_gain=K0.")
        self.use(Gain.from_kernel(self.task.initial_gain))
