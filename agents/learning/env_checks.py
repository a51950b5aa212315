"""Checks that an env's observations, actions and episodes are what the task says.

Wrappers are judged by what they do, never by their names: whatever leaves the values alone is accepted.
"""

import math

import numpy as np
from gymnasium import spaces

from agents.common.data import Trajectories
from agents.common.interface.env_link import EnvLink
from agents.common.interface.model import require_compatible
from tddp_gym import Task
from tddp_gym.errors import InvalidInputError
from tddp_gym.lags import Lags
from tddp_gym.validation import Array

# Looking under the wrappers can mean asking another process, so later only an episode's first step is compared.
_COMPARED_STEPS = 100
# An episode of this many input delays spends most of its steps under inputs that have arrived.
_ADVISED_DELAYS = 4
_OBSERVATION_ADVICE = (
    "The learner needs the plain history window in physical units: remove observation wrappers that "
    "normalise, rescale, stack or reorder it."
)


def _same(outer: Array, inner: Array | None, atol: float = 0.0) -> bool:
    """Equal up to single precision, or not known."""
    return inner is None or (outer.shape == inner.shape and np.allclose(outer, inner, rtol=1e-6, atol=atol))


def require_learnable(task: Task, lags: Lags) -> None:
    """Refuse the lags that no learner has a model for."""
    if task.outputs_only and not (lags.are_fixed and task.stamps):
        raise InvalidInputError("From outputs, the learner takes only fixed lags, with stamps.")
    if (lags.are_per_episode or not task.stamps) and (task.n_phases or not lags.are_steady):
        raise InvalidInputError(
            "Without stamps, or with a lag for each episode, the learner needs lags that stay as they are within an "
            "episode, on a plant that is not periodic."
        )


class EnvChecks:
    """Follows an env through its resets and steps, and returns its observations in double precision.

    With `compare_unwrapped` the task is that of the env under the wrappers, so they must change no value.
    """

    def __init__(self, link: EnvLink, task: Task, compare_unwrapped: bool) -> None:
        self._link, self._task, self._compare = link, task, compare_unwrapped
        self._latest = np.zeros(0)
        self._steps, self._fresh = 0, True
        if isinstance(lags := link.optional("lags"), Lags):
            require_learnable(task, lags)
        space = link.bounded_action_space()
        wanted = spaces.Box(-1.0, 1.0, (task.n_inputs,), np.float32)
        fits = isinstance(space, spaces.Box) and space.shape == wanted.shape and np.dtype(space.dtype).kind == "f"
        if fits and isinstance(space, spaces.Box):
            verified = np.isinf(space.high).all() and self._unwrapped("latest_action") is not None
            fits = bool(verified or np.allclose([space.low, space.high], [wanted.low, wanted.high]))
        if not fits:
            raise InvalidInputError(
                f"The action space must be {wanted}, with 1 standing for max_input, but is {space}. "
                "Remove action wrappers, or add RescaleAction to an env of your own."
            )

    def _unwrapped(self, name: str) -> Array | None:
        return self._link.unwrapped(name) if self._compare else None

    def after_reset(self, observations: Array) -> Array:
        if self._compare and isinstance(current := self._link.optional("task"), Task):
            require_compatible(self._task, current)
        self._latest, self._fresh = self._well_formed(observations), True
        self._require_same_observation()
        return self._latest

    def after_step(self, actions: np.ndarray, observations: Array, *, ended: bool) -> Array:
        previous, self._latest = self._latest, self._well_formed(observations)
        split = self._task.split
        shifts = np.array_equal(split(self._latest)[0][:, :-1], split(previous)[0][:, 1:])
        if not (shifts or self._task.action_memory):
            raise InvalidInputError(
                f"The observation does not shift by one sample a step. {_OBSERVATION_ADVICE} "
                "A callback that evaluates needs an env of its own."
            )
        # After an episode's end a vector env may have started the next.
        if not ended and (self._fresh or self._steps < _COMPARED_STEPS):
            self._require_same_observation()
            if not _same(actions[0], applied := self._unwrapped("latest_action"), atol=1e-7):
                raise InvalidInputError(
                    f"A wrapper changes the action: {actions[0]} reached the plant as {applied}. Remove action "
                    "wrappers that rescale, delay or disturb it, or describe the wrapped env with task=."
                )
        self._steps, self._fresh = self._steps + 1, False
        return self._latest

    def moved(self) -> bool:
        """Whether the env is known to have left the state of the latest step."""
        return not _same(self._latest[0], self._unwrapped("latest_observation"))

    def _require_same_observation(self) -> None:
        if self.moved():
            raise InvalidInputError(f"A wrapper changes the values of the observation. {_OBSERVATION_ADVICE}")

    def _well_formed(self, observations: Array) -> Array:
        if observations.shape[1:] != (self._task.observation_size,) or observations.dtype.kind != "f":
            raise InvalidInputError(
                f"The task describes observations of {self._task.observation_size} floats, but the env returns "
                f"{observations.dtype} of shape {observations.shape[1:]}. {_OBSERVATION_ADVICE}"
            )
        if not np.isfinite(observations).all():
            raise InvalidInputError("The env returned an observation with NaN or infinite values.")
        return observations.astype(np.float64)


def late_input_problem(task: Task, data: Trajectories, needed: int) -> str | None:
    """Why fewer than `needed` steps show an input's effect, if it is that the episodes end before it arrives."""
    lag, felt, longest = task.inputs_in_flight, 0, 0
    for episode in data.episodes if lag else ():
        if len(moving := np.flatnonzero(episode.inputs[:-1].any(1))):
            felt += episode.usable_steps(moving[0] + lag)
            longest = max(longest, episode.usable_steps(0))
    if felt >= needed or not 0 < longest < _ADVISED_DELAYS * lag:
        return None
    steps = _ADVISED_DELAYS * lag
    effect = f"only {felt:,} steps show its effect, and {needed:,} are needed" if felt else "no input ever arrives"
    return (
        f"The episodes end after {longest * task.dt:g} s and an input takes {lag * task.dt:g} s to reach the plant, "
        f"so {effect}. Record longer episodes: make the env with episode_duration={math.ceil(steps * task.dt - 1e-9)} "
        f"or more, and allow each copy {steps:,} steps."
    )
