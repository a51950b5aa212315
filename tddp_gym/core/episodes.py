"""Episodes of one env: the link, the plant and the objective, in the order of a step."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InvalidInputError
from ..validation import Array
from .buffers import Batch
from .link import Link
from .plant import Plant
from .rules import Objective, outcome
from .simulation import Simulation


class Episodes:
    """One episode or a batch. Arguments and results have the batch on their first axis.

    Attributes:
        costs: those of the latest step, in physical units.
        diverged: whether a state passed its limit in the latest step.
    """

    def __init__(self, plant: Plant, objective: Objective, batch: Batch) -> None:
        task, self._plant, self.objective, self._batch = plant.task, plant, objective, batch
        self.simulation, self._link = Simulation(plant, batch), None
        if task.action_memory:
            initial = np.zeros(task.n_inputs)
            self._link = Link(plant.lags, task.action_memory, task.stamps, batch, task.undelayed_size, initial)
        self._applied, self._readings = np.zeros((*batch, task.n_inputs)), self.simulation.readings()
        self.costs: Any = 0.0
        self.diverged: Any = np.zeros(batch, dtype=bool)

    def start(
        self, members: np.ndarray, generators: Sequence[np.random.Generator], options: dict[str, Any] | None = None
    ) -> None:
        """Begin new episodes, each with its own generator. A history in `options` is in physical units."""
        if unknown := set(options or ()) - {"history"}:
            raise InvalidInputError(f"Unknown reset options {sorted(unknown)}; the only one is 'history'.")
        self.simulation.start(members, generators, (options or {}).get("history"))
        self._applied, self.diverged = self._applied.copy(), np.array(self.diverged)
        np.atleast_2d(self._applied)[members] = np.atleast_1d(self.diverged)[members] = 0
        if self._link is not None:
            self._readings = self.simulation.readings()
            self._link.start(members, generators, self._readings)

    def stop(self, members: np.ndarray) -> None:
        """Let some copies idle until their next start, without drawing random numbers."""
        self.simulation.stop(members)
        if self._link is not None:
            self._link.stop(members)

    def step(self, inputs: Array) -> tuple[Array, Any, Any, Any]:
        """Send the physical `inputs`, and return the observations, the rewards, terminations and truncations."""
        simulation, link, objective = self.simulation, self._link, self.objective
        self._applied = applied = inputs if link is None else link.send(inputs)
        self.costs = costs = simulation.advance(applied)
        self.diverged = diverged = simulation.halt_diverged()
        self._readings = seen = simulation.readings()
        if link is not None:
            seen = link.report(seen)
        rewards, terminated, truncated = outcome(objective, costs, seen, simulation.steps, diverged)
        return seen if objective.scaling is None else objective.scaling.observed(seen), rewards, terminated, truncated

    def _shown(self, observations: Array) -> Array:
        return observations if self.objective.scaling is None else self.objective.scaling.observed(observations)

    def physical_observations(self) -> Array:
        return self.simulation.readings() if self._link is None else self._link.report()

    def observations(self) -> Array:
        return self._shown(self.physical_observations())

    def info(self) -> dict[str, Any]:
        plant, link, states = self._plant, self._link, self.simulation.states
        info = {"diverged": self.diverged if self._batch else bool(self.diverged)}
        if plant.events is not None:
            for name, flags in plant.events(states if self._batch else states[:, None]).items():
                info[name] = flags if self._batch else bool(flags[0])
        if plant.names_lags:
            info["undelayed"] = self._shown(self.simulation.readings() if link is None else self._readings)
            info["applied_action"] = self._applied / self.objective.input_limit
            info["applied_age"], info["reading_age"] = np.array(self._ages) if self._batch else map(int, self._ages)
        return info

    @property
    def _ages(self) -> Any:
        """The ages of the held action and of the newest reading."""
        link = self._link
        return np.zeros((2, *self._batch), dtype=int) if link is None else (link.held_age, link.age)

    def moments(self) -> tuple[Any, ...]:
        """Return what `DelayEnv.show` draws."""
        return (
            self.simulation.readings(),
            self._applied,
            self.simulation.steps,
            self.physical_observations(),
            *self._ages,
        )
