"""Recorded states and inputs: what every learner learns from."""

from dataclasses import dataclass

import numpy as np

from tddp_gym.validation import Array


@dataclass(frozen=True, eq=False)
class Episode:
    """An unbroken run. `inputs[k]` is held from `states[k]` until the next row.

    `states` is (rows, n) and `inputs` (rows, m). The first `lead_in` rows are history that the plant
    need not have produced, such as an env's initial window: only the steps from row `lead_in` on obey
    the dynamics. The last row's input is never applied.
    """

    states: Array
    inputs: Array
    lead_in: int = 0

    @property
    def steps(self) -> int:
        return len(self.states) - 1 - self.lead_in

    @classmethod
    def from_window(cls, window: Array, in_flight: Array, states: Array, inputs: Array) -> "Episode":
        """The run that starts from an observation's two parts, where `inputs[k]` led to `states[k]`."""
        lead_in = max(len(window) - 1, len(in_flight))
        return cls(
            np.concatenate([np.pad(window, ((lead_in + 1 - len(window), 0), (0, 0)), "edge"), states]),
            np.pad(np.concatenate([in_flight, inputs]), ((lead_in - len(in_flight), 1), (0, 0))),
            lead_in,
        )


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Episodes sampled every `dt` seconds, in physical units."""

    episodes: tuple[Episode, ...]
    dt: float
    state_names: tuple[str, ...] = ()
    input_names: tuple[str, ...] = ()

    @property
    def n_states(self) -> int:
        return self.episodes[0].states.shape[1]

    @property
    def n_inputs(self) -> int:
        return self.episodes[0].inputs.shape[1]

    @property
    def steps(self) -> int:
        return sum(episode.steps for episode in self.episodes)
