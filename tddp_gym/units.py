"""The same task, plant or controller in other units. `None` stands for the physical ones."""

from dataclasses import dataclass, replace

import numpy as np

from .system import DelaySystem, Task, Units
from .validation import Array


@dataclass(frozen=True, eq=False)
class Scaling:
    """How a policy sees a plant and acts on it.

    It sees the observation over `divisors`, and in single precision within ±`bound` if there is one. Its action 1 is
    the physical input `input_limit`.
    """

    divisors: Array
    input_limit: float
    bound: float | None = None

    def observed(self, observations: Array) -> np.ndarray:
        """It also takes the undelayed part alone."""
        scaled = observations / self.divisors[: observations.shape[-1]]
        return scaled if self.bound is None else scaled.clip(-self.bound, self.bound).astype(np.float32)


def unit_ratio(task: Task, units: Units | None) -> Units:
    """`units`, measured in the units of `task`."""
    physical = Units(np.ones(task.n_states), 1.0, 1.0)
    old, new = task.units or physical, units or physical
    return Units(new.states / old.states, new.input / old.input, new.cost / old.cost)


def observation_units(task: Task, units: Units | None) -> Array:
    """What divides an observation of `task` to express it in `units`."""
    ratio = unit_ratio(task, units)
    inputs = np.full(task.inputs_in_flight * task.n_inputs, ratio.input)
    parts = [np.tile(ratio.states, task.n_samples), inputs, np.ones(task.n_phases)]
    if task.action_memory:
        age, action = (
            np.array([replace(task, units=units).age_unit / task.age_unit]),
            np.full(task.n_inputs, ratio.input),
        )
        sent = np.tile(action, task.action_memory)
        parts += [age, sent, age, action] if task.stamps else [sent]
    return np.concatenate(parts)


def task_in(task: Task, units: Units | None) -> Task:
    ratio = unit_ratio(task, units)
    return replace(
        task,
        Q=task.Q * np.outer(ratio.states, ratio.states) / ratio.cost,
        R=task.R * ratio.input**2 / ratio.cost,
        max_input=task.max_input / ratio.input,
        initial_gain=None if task.initial_gain is None else task.initial_gain * ratio.states / ratio.input,
        units=units,
    )


def system_in(system: DelaySystem, task: Task) -> DelaySystem:
    """Convert a plant from physical units to those of `task`. Hidden states keep theirs."""
    if (units := task.units) is None:
        return system
    states = np.ones(system.n_states) if task.outputs_only else units.states
    similarity, B = states / states[:, None], system.B * units.input / states[:, None]
    return replace(system, A=system.A * similarity, Ad=system.Ad * similarity, B=B)


def taps_in(taps: Array, task: Task, units: Units | None) -> Array:
    """Taps that were made for `task`."""
    return taps * observation_units(task, units)[: task.window_size] / unit_ratio(task, units).input
