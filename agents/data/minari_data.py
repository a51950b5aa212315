"""Trajectories from a Minari data set of one of our envs, or of any env that a `Task` describes."""

from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from tddp_gym import Task, validation
from tddp_gym.errors import InvalidInputError, MissingExtraError

from .trajectories import Episode, Trajectories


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


def _recorded_task(dataset: Any) -> Task:
    spec = dataset.env_spec
    # Only our own envs are made from a file's say-so: another entry point could run any code.
    if spec is None or spec.namespace != "tddp" or spec.id not in gym.registry:
        raise InvalidInputError("The data set names no tddp env; describe its env with task=tddp_gym.Task(...).")
    return gym.make(spec.id, **spec.kwargs).get_wrapper_attr("task")


def from_minari(dataset: Any, task: Task | None) -> Trajectories:
    task, episodes = task or _recorded_task(dataset), []
    for recorded in dataset.iterate_episodes():
        observations = validation.finite_array(f"Episode {recorded.id}", recorded.observations)
        shifts = observations.shape[1:] == (task.observation_size,)
        if shifts:
            states, in_flight = task.split(observations)
            shifts = np.array_equal(states[1:, :-1], states[:-1, 1:])
        if not shifts:
            raise InvalidInputError(
                f"The observations of episode {recorded.id} are not a history window of {task.observation_size} "
                "numbers that shifts by one sample a step. Record the env without observation wrappers."
            )
        actions = validation.finite_array(f"The actions of episode {recorded.id}", recorded.actions)
        inputs = task.max_input * np.clip(actions, -1, 1).reshape(-1, task.n_inputs)
        episodes.append(Episode.from_window(states[0], in_flight[0], states[1:, -1], inputs))
    if not episodes:
        raise InvalidInputError("The Minari data set has no episodes.")
    return Trajectories(tuple(episodes), task.dt, task=task)
