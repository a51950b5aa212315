"""The user's own linear plant."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import validation
from ..errors import InvalidInputError
from ..histories import SineHistory
from ..system import DelaySystem
from ..validation import Array
from .base import DelayEnv

_SINES = 10
_EXAMPLE = DelaySystem(A=0.0, Ad=-1.0, B=1.0, tau=1.0)


def _checked_system(system: Any) -> DelaySystem:
    if isinstance(system, dict) and {"A", "B"} <= set(system) <= {"A", "Ad", "B", "tau", "input_delay"}:
        return DelaySystem(**system)
    if not isinstance(system, DelaySystem):
        raise InvalidInputError(
            f"system must be a tddp_gym.DelaySystem(A, Ad, B, tau) or a dict with those keys, got {system!r:.80}."
        )
    return system


@dataclass(kw_only=True, eq=False, repr=False)
class ScaledStartsEnv(DelayEnv):
    """A plant of the user's, which starts as `LinearDelayEnv` describes."""

    history_scale: ArrayLike | None = None

    def start_sizes(self) -> Array:
        if self.history_scale is not None:
            return validation.per_entry("history_scale", self.history_scale, self.system.n_states)
        task, C = self.task, self.output_matrix
        effort, weights = np.diag(task.R).mean(), np.diag(task.Q if C is None else C.T @ task.Q @ C)
        return np.sqrt(effort / np.where(weights > 0, weights, effort))

    def random_history(self) -> SineHistory:
        scale, bandwidth = self.start_sizes(), 10 / max(*self.task.delays, 20 * self.task.dt)
        return SineHistory(scale * np.sqrt(2 / _SINES), scale, _SINES, bandwidth)


@dataclass(kw_only=True, eq=False, repr=False)
class LinearDelayEnv(ScaledStartsEnv):
    """Any `DelaySystem`: x' = A x + Σᵢ Adᵢ x(t − τᵢ) + Σⱼ Bⱼ u(t − input_delayⱼ).

    ## Spaces, reward and end
    As in `DelayEnv`.

    ## Start
    Each state is a constant plus ten sines, of size `history_scale`. Their frequencies reach 10 / τ,
    and at most half a radian a step. No input is in flight.

    ## Arguments
    Those of `DelayEnv`, and
    - `system`: the plant, or a dict of its arguments; x' = −x(t − 1) + u unless given.
    - `history_scale`: one number or one per state. The default, √(mean Rⱼⱼ / Qᵢᵢ), makes each state cost
      about as much as a unit input, whatever its unit; it is 1 where Qᵢᵢ = 0.
    """

    parameter_names = ("Ad", "A", "B", "tau")

    system: DelaySystem = _EXAMPLE

    def __post_init__(self) -> None:
        self.system = system = _checked_system(self.system)
        self.A, self.Ad, self.B, self.tau = system.A, system.Ad, system.B, system.tau
        self.input_delay = system.input_delay
        super().__post_init__()

    @classmethod
    def keyword_names(cls) -> tuple[str, ...]:
        return (*super().keyword_names(), "input_delay")

    def as_keywords(self, name: str, value: Any) -> dict[str, Any]:
        parts = _checked_system(self._given["system"]).to_dict()
        return {"system": DelaySystem(**{**parts, name: value})} if name in parts else {name: value}

    def build_system(self) -> DelaySystem:
        return DelaySystem(self.A, self.Ad, self.B, self.tau, self.input_delay)
