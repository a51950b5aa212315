"""The parameters of a simulation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..histories import RandomHistory
from ..lags import Lags
from ..system import Task
from ..validation import Array
from .step_map import StepMap


@dataclass(slots=True)
class Step:
    """What a forcing may know beside its signals. The last axis of each array is the batch, or has the length one."""

    inputs: Array
    steps: Any
    dt: float
    offsets: Array
    constants: tuple[Any, ...]

    @property
    def times(self) -> Array:
        """The times since the episode's start at which the forcing is taken, shape (times, batch)."""
        return self.offsets + self.dt * self.steps


@dataclass(frozen=True, eq=False)
class Plant:
    """All that a simulation reads, in physical units. `PlantDefinition` documents the functions, and makes this."""

    task: Task
    step_map: StepMap
    history: RandomHistory
    is_linear: bool
    output_matrix: Array | None
    sensor_noise: Array
    process_noise: Array
    first_readings: int
    lags: Lags
    names_lags: bool
    phases: Callable[[Any], Array]
    events: Callable[[Array], dict[str, np.ndarray]] | None
    forcing: Callable[[Step, Array], Array] | None = None
    check: Callable[[Step, Array, Array, Array], Array] | None = None
    constants: tuple[Any, ...] = ()
    shares_forcing: bool = True
    """Whether the `constants` hold all that the forcing reads of the parameters that vary."""
    vary: Callable[[np.random.Generator], "Plant"] | None = None
    """Under `variation`, this draws the plant of an episode."""
    drawn: Mapping[str, Any] = field(default_factory=dict)
    """The values of the parameters that `vary` has drawn."""
