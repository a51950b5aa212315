"""What both wrappers do: a link between an agent and the spaces and rewards of any env."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space, create_empty_array, iterate

from .. import validation
from ..core.buffers import Batch
from ..core.link import Link
from ..core.rules import Layout, lagged_observation
from ..errors import InvalidInputError
from ..lags import Lags
from ..specs import json_value
from ..validation import Array
from .flat import flat


def _initial_row(space: spaces.Space, action: Any) -> Array:
    """Return the flat form of the action that the plant holds at first, which is zero unless it is given."""
    chosen = next(iterate(batch_space(space), create_empty_array(space, 1, np.zeros))) if action is None else action
    if isinstance(space, spaces.Box) and validation.finite_array("initial_action", chosen).size in (1, space.low.size):
        chosen = np.resize(chosen, space.shape)
    with warnings.catch_warnings():
        # A spec stores the action as lists, which a Box takes with a warning.
        warnings.simplefilter("ignore")
        if json_value(chosen) not in space:
            raise InvalidInputError(f"Give an initial_action that lies in {space}; {chosen!r:.80} does not.")
    return flat("action", space, ()).flatten(chosen).astype(spaces.flatten_space(space).dtype)


class Network:
    """In each step, `send` the agent's actions, step the env, and `report` what it returned."""

    def __init__(
        self,
        seen: spaces.Space,
        acted: spaces.Space,
        batch: Batch,
        lags: Lags,
        memory: int,
        stamps: bool,
        initial: Any,
        rewards: str,
    ) -> None:
        if rewards not in ("immediate", "with_reading"):
            raise InvalidInputError(f"rewards must be 'immediate' or 'with_reading', got {rewards!r}.")
        self._readings, self._actions = flat("observation", seen, batch), flat("action", acted, batch)
        self._seen, self._batch, reading, action = seen, batch, self._readings.box, self._actions.box
        self._dtype = np.result_type(np.float32, reading.dtype, action.dtype if action.dtype.kind == "f" else bool)
        # Without lags, the observation is the reading alone.
        stamps = validation.flag("stamps", stamps) and memory > 0
        first = _initial_row(acted, initial)
        self.layout = Layout(reading.shape[0], len(first), memory, stamps)
        low, high = (
            lagged_observation(edge, np.array([age]), np.tile(push, memory), np.array([age]), push, stamps)
            for edge, push, age in ((reading.low, action.low, 0), (reading.high, action.high, memory + 1))
        )
        self.observation_space = spaces.Box(low.astype(self._dtype), high.astype(self._dtype), dtype=self._dtype.type)
        self._link = Link(lags, memory, stamps, batch, reading.shape[0], first, self._dtype)
        # The sum of the rewards until each reading, and how much of it the agent has been paid.
        self._earned = self._link.ring() if rewards == "with_reading" else None
        self._paid, self._rewards = np.zeros((2, *batch))

    def send(self, actions: Any) -> Any:
        """Return the actions that the env is to apply."""
        self._applied = self._actions.unflatten(self._link.send(self._actions.flatten(actions)))
        if self._batch and isinstance(actions, np.ndarray) and actions.dtype.kind == self._applied.dtype.kind == "f":
            # A batch's ring has double precision, whatever the agent's is.
            self._applied = self._applied.astype(actions.dtype, copy=False)
        return self._applied

    def report(self, observations: Any, finals: Mapping[int, Any] | None = None) -> Array:
        """Return what the agent sees after the env's `observations`. `finals` replace those of restarted copies."""
        self._undelayed = np.asarray(self._readings.flatten(observations), self._dtype)
        if finals:
            self._undelayed = self._undelayed.copy()
            self._undelayed[list(finals)] = [spaces.flatten(self._seen, final) for final in finals.values()]
        return self._link.report(self._undelayed)

    def pay(self, rewards: Any, ended: Any) -> Any:
        """Return the rewards that reach the agent. The end of an episode pays all that are still on their way."""
        if (earned := self._earned) is None:
            return rewards
        slot, self._rewards = self._link.slot, rewards
        earned[slot] = earned[slot - 1] + rewards
        before, self._paid = self._paid, earned[slot - self._link.age * (ended == 0)]
        return self._paid - before

    def start(self, members: np.ndarray, generators: Sequence[np.random.Generator], observations: Any) -> Array:
        """Begin new episodes in some copies. `observations` are those of all."""
        link, self._undelayed = self._link, np.asarray(self._readings.flatten(observations), self._dtype)
        link.start(members, generators, self._undelayed)
        if self._earned is not None:
            link.begin(self._earned, members, 0.0)
            self._paid, self._rewards = np.array(self._paid), np.array(self._rewards, dtype=float)
            self._paid.reshape(-1)[members] = self._rewards.reshape(-1)[members] = 0.0
        self._applied = self._actions.unflatten(link.held())
        return link.report()

    def stop(self, members: np.ndarray) -> None:
        self._link.stop(members)

    def hindsight(self) -> dict[str, Any]:
        """Return the entries for `info`."""
        link, own = self._link, np.array if self._batch else int
        entries = {
            "undelayed": self._undelayed,
            "applied_action": self._applied,
            "applied_age": own(link.held_age),
            "reading_age": own(link.age),
        }
        if self._earned is not None:
            entries["undelayed_reward"] = np.array(self._rewards) if self._batch else float(self._rewards)
        return entries
