"""Trajectories from a Minari data set of one of our envs, or of any env that a `Task` describes.

Minari stores what passed through the wrappers. Gymnasium's rescaling is undone here, and other changes are looked for.
"""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from agents.common.data.observed import age_changes, plant_runs
from agents.common.data.trajectories import Episode, Trajectories
from tddp_gym import Task, TddpWarning, validation
from tddp_gym.envs import NAMESPACES
from tddp_gym.errors import InvalidInputError, MissingExtraError
from tddp_gym.validation import Array

# Observations that lie this share of their size from a replay's, or closer, are the plant's own.
_REPLAY_TOLERANCE = 1e-4
_REPLAYED_STEPS = 200
# The trapezoid rule and sensor noise keep the cost from matching the rewards more closely.
_REWARD_TOLERANCE = 0.25
# An episode whose states grow by the first factor is kept until they have grown by the second.
_RUNAWAY, _KEPT_GROWTH = 1e6, 1e2


def open_minari(name: str) -> Any:
    """A local data set, by its id or folder."""
    try:
        import minari
    except ImportError:
        raise MissingExtraError.naming("offline", f"{name} is no file; reading it as a Minari data set") from None
    try:
        if Path(name).is_dir():
            return minari.MinariDataset(Path(name) / "data" if (Path(name) / "data").is_dir() else Path(name))
        return minari.load_dataset(name, download=False)
    except (FileNotFoundError, ValueError):
        raise InvalidInputError(f"{name} is neither a file nor a local Minari data set.") from None


def _bare_env(dataset: Any) -> gym.Env | None:
    """The recorded env without its wrappers, if it is one of ours: another entry point could run any code."""
    spec = dataset.env_spec
    if spec is None or spec.namespace not in NAMESPACES or spec.id not in gym.registry:
        return None
    return gym.make(spec.id, **{**spec.kwargs, "render_mode": None}).unwrapped


def _rescaled_bounds(dataset: Any, wrapper: str) -> tuple[Any, Any] | None:
    """The lower and upper bound of the outermost such wrapper. Those further in cancel out."""
    for spec in reversed(getattr(dataset.env_spec, "additional_wrappers", ())):
        if spec.name == wrapper and spec.kwargs:
            bounds = {name[:3]: np.asarray(value, dtype=np.float64) for name, value in spec.kwargs.items()}
            return bounds["min"], bounds["max"]
    return None


def _action_bounds(dataset: Any) -> tuple[Any, Any]:
    """The recorded actions that stand for the inputs −max_input and max_input."""
    space = dataset.action_space
    if not isinstance(space, gym.spaces.Box):
        raise InvalidInputError(f"The recorded actions must be continuous, but their space is {space}.")
    if space.is_bounded():
        return space.low.astype(np.float64), space.high.astype(np.float64)
    return _rescaled_bounds(dataset, "RescaleAction") or (-1.0, 1.0)


def _within_unit_bounds(values: Array, low: Any, high: Any) -> Array:
    return (values - (high + low) / 2) / ((high - low) / 2)


class _Reader:
    """Reads episodes in the units of the env under Gymnasium's rescaling wrappers."""

    def __init__(self, dataset: Any, task: Task, env: gym.Env | None) -> None:
        self.task, self._actions = task, _action_bounds(dataset)
        self._observations = _rescaled_bounds(dataset, "RescaleObservation")
        self.rescaled = [] if np.allclose(np.array(self._actions).T, [-1, 1]) else ["actions"]
        if self._observations is not None:
            self.rescaled.append("observations")
            if env is None:
                raise InvalidInputError(
                    "The observations were recorded under RescaleObservation, and the data set does not hold the "
                    "env's own bounds. Scale them back and give them as arrays, or record the env without it."
                )
            self._limit = env.observation_space.high  # type: ignore[attr-defined]

    def read(self, recorded: Any) -> tuple[Array, Array]:
        """An episode's observations, and its actions within [−1, 1]."""
        task, observations = self.task, validation.finite_array(f"Episode {recorded.id}", recorded.observations)
        if observations.shape[1:] != (task.observation_size,):
            raise InvalidInputError(
                f"The observations of episode {recorded.id} have the shape {observations.shape[1:]}, but the task has "
                f"{task.observation_size} numbers. Record the env without observation wrappers, and give it any lags "
                "as keywords."
            )
        if self._observations is not None:
            observations = self._scaled_back(observations, *self._observations)
        # Under lags, a reading may come twice or not at all.
        windows = task.split(observations)[0]
        if not (task.action_memory or np.array_equal(windows[1:, :-1], windows[:-1, 1:])):
            raise InvalidInputError(
                f"The observations of episode {recorded.id} are not a history window that shifts by one sample a step. "
                "Record the env without observation wrappers."
            )
        actions = validation.finite_array(f"The actions of episode {recorded.id}", recorded.actions)
        if actions.size != (len(observations) - 1) * task.n_inputs:
            raise InvalidInputError(f"Episode {recorded.id} does not have {task.n_inputs} inputs a step.")
        return observations, np.clip(_within_unit_bounds(actions.reshape(-1, task.n_inputs), *self._actions), -1, 1)

    def _scaled_back(self, observations: Array, low: Any, high: Any) -> Array:
        middle = (high + low) / 2
        if np.spacing(np.abs(middle)).max() > _REPLAY_TOLERANCE * np.abs(observations - middle).max():
            raise InvalidInputError(
                "RescaleObservation has squeezed the states so close to the middle of its bounds that their digits "
                "are lost. Record the env without it."
            )
        return self._limit * _within_unit_bounds(observations, low, high)


def _replays(dataset: Any, reader: _Reader, env: gym.Env) -> bool | None:
    """Whether the bare env repeats the first episode that has a seed; None if none has."""
    abouts = dataset.storage.get_episode_metadata(dataset.episode_indices)
    for index, about in zip(dataset.episode_indices, abouts, strict=True):
        if about.get("seed") is not None:
            observations, actions = reader.read(next(iter(dataset.iterate_episodes([index]))))
            history = (about.get("options") or {}).get("history")
            first = env.reset(seed=int(about["seed"]), options=None if history is None else {"history": history})[0]
            again = np.array([first, *(env.step(action)[0] for action in actions[:_REPLAYED_STEPS])])
            errors = np.abs(again - observations[: len(again)]).max(0)
            return bool((errors <= _REPLAY_TOLERANCE * np.abs(again).max(0)).all())
    return None


def _before_runaway(task: Task, observations: Array) -> Array:
    """Cut an episode that runs away, since its largest states would outweigh all other data."""
    sizes = np.abs(task.split(observations)[0]).max((1, 2))
    if not 0 < _RUNAWAY * sizes[0] < sizes[-1]:
        return observations
    return observations[: np.argmax(sizes > _KEPT_GROWTH * sizes[0])]


def _explains_rewards(task: Task, runs: list[Episode]) -> bool:
    """Whether the recorded states cost what the rewards leave after the cost of the recorded inputs."""
    states, left = 0.0, 0.0
    for run in runs:
        x, u = run.states[run.lead_in :], run.inputs[run.lead_in : -1]
        states += np.trapezoid(np.vecdot(x @ task.Q, x), dx=task.dt)
        left += -run.parts["rewards"].sum() - task.dt * np.vecdot(u @ task.R, u).sum()
    return abs(states - left) <= _REWARD_TOLERANCE * abs(left)


def from_minari(dataset: Any, task: Task | None) -> Trajectories:
    env, given = _bare_env(dataset), task is not None
    if env is None and task is None:
        raise InvalidInputError("The data set names no tddp env; describe its env with task=tddp_gym.Task(...).")
    task = task or env.get_wrapper_attr("task")  # type: ignore[union-attr]
    reader, runs, counts = _Reader(dataset, task, env), [], []
    for recorded in dataset.iterate_episodes():
        observations, actions = reader.read(recorded)
        # An episode terminates on an observation that was clipped to its bounds, which is no state.
        observations = observations[:-1] if recorded.terminations[-1] else observations
        observations = _before_runaway(task, observations)
        runs += plant_runs(task, observations, task.max_input * actions, np.asarray(recorded.rewards, np.float64))
        counts += [age_changes(task, observations)] if task.action_memory else []
    if not runs:
        raise InvalidInputError("The Minari data set holds no step of the plant.")

    wrappers = ", ".join(spec.name for spec in getattr(dataset.env_spec, "additional_wrappers", ()))
    confirmed = None
    if env is not None and env.observation_space.shape == (task.observation_size,):
        same_spaces = (dataset.observation_space, dataset.action_space) == (env.observation_space, env.action_space)
        confirmed = (same_spaces and not wrappers) or _replays(dataset, reader, env)
    if confirmed is False and wrappers and not given:
        raise InvalidInputError(
            f"The env does not repeat the recorded episodes without its wrappers ({wrappers}), so they change its "
            "observations or actions. Record it without them, or describe the wrapped env with task=."
        )
    if not confirmed and not _explains_rewards(task, runs):
        warnings.warn(
            "The recorded rewards differ from the task's cost of the recorded states and inputs. "
            "Unless the reward is meant to differ, a wrapper has changed their units, and the controller is wrong.",
            TddpWarning,
            stacklevel=4,
        )
    if reader.rescaled:
        warnings.warn(
            f"The recorded {' and '.join(reader.rescaled)} were rescaled, and have been scaled back. "
            "The controller is for the env without that wrapper.",
            TddpWarning,
            stacklevel=4,
        )
    episodes = tuple(replace(run, rewards=None) for run in runs)
    return Trajectories(episodes, task.dt, task=task, age_changes=np.sum(counts, axis=0) if counts else None)
