"""The plant's own steps, from the observations of an env that may have phases and lags."""

from dataclasses import replace

import numpy as np

from tddp_gym import Task
from tddp_gym.errors import LearningError
from tddp_gym.system import Messages
from tddp_gym.validation import Array

from .trajectories import Episode, Trajectories

# In shares of the period. Observations may be in single precision.
_SAME_PHASE = 1e-4


def _messages(task: Task, observations: Array) -> Messages:
    """Without stamps, the lags are taken to stay. The first reading then repeats until the second arrives."""
    if task.stamps:
        return task.messages(observations)
    windows, steps = observations[:, : task.window_size], np.arange(len(observations))
    lag = int(np.argmax(np.append((windows != windows[0]).any(1), True))) - 1
    return Messages(np.minimum(steps, min(lag, task.action_memory)), task.sent(observations), 0 * steps, np.zeros(0))


def _readings(task: Task, messages: Messages) -> tuple[np.ndarray, np.ndarray]:
    """The steps whose readings arrived, and the steps at which they did."""
    times = np.arange(len(messages.age)) - messages.age
    # An age beyond the memory is not told, and its reading is an old one.
    times = np.maximum.accumulate(np.where(messages.age <= task.action_memory, times, 0))
    return np.unique(times, return_index=True)


def plant_runs(task: Task, observations: Array, inputs: Array, rewards: Array | None = None) -> list[Episode]:
    """From the observations (steps + 1, size) of one episode, and the inputs that were sent between them.

    Under lags, each stretch of readings without a gap is a run, with the inputs that the plant held. Without
    stamps those are not known, and it has the inputs that were sent.
    """
    messages = _messages(task, observations)
    times, first_seen = _readings(task, messages)
    runs = []
    for rows in np.split(np.arange(len(times)), np.flatnonzero(np.diff(times) > 1) + 1):
        if len(rows) < 2:
            continue
        seen, steps = first_seen[rows], times[rows[:-1]]
        windows, in_flight = task.split(observations[seen])
        held = messages.held[seen[1:]] if task.action_memory and task.stamps else inputs[steps]
        run = Episode.from_window(windows[0], in_flight[0], windows[1:, -1], held)
        by_step = {"turns": task.turns(observations[seen[:-1]])} if task.n_phases else {}
        by_step |= {} if rewards is None else {"rewards": rewards[steps]}
        runs.append(replace(run, **{name: np.pad(part, (run.lead_in, 1)) for name, part in by_step.items()}))  # type: ignore[arg-type]
    return runs


def age_changes(task: Task, observations: Array) -> Array:
    """How often, in one episode, each age of the held action was followed by each other, and then of the reading."""
    messages, counts = _messages(task, observations), np.zeros((2, task.action_memory + 2, task.action_memory + 2))
    times, first_seen = _readings(task, messages)
    held_ages, unbroken = messages.held_age[first_seen], np.diff(times) == 1
    np.add.at(counts[0], (held_ages[:-1][unbroken], held_ages[1:][unbroken]), 1)
    np.add.at(counts[1], (messages.age[:-1], messages.age[1:]), 1)
    return counts


def by_phase(task: Task, data: Trajectories) -> list[Trajectories]:
    """The steps of each phase, as runs of one step each. Without phases, the data as they are."""
    if not task.n_phases:
        return [data]
    if any(run.turns is None for run in data.episodes):
        raise LearningError("The data of this periodic plant do not hold its phase. Collect them again.")
    advances = np.concatenate([np.diff(run.parts["turns"][run.lead_in : -1]) for run in data.episodes])
    advance = float(np.median(advances % 1)) if len(advances) else 0.0
    count = round(1 / advance) if advance > _SAME_PHASE else 1
    if abs(count * advance - round(count * advance)) > _SAME_PHASE:
        raise LearningError(
            f"The plant's period is {1 / advance:.6g} steps. A gain for each phase needs a whole number."
        )
    steps: list[list[Episode]] = [[] for _ in range(count)]
    for run in data.episodes:
        for row in range(run.lead_in, len(run.states) - 1):
            steps[round(run.parts["turns"][row] * count) % count].append(run[row - run.lead_in : row + 2])
    return [replace(data, episodes=tuple(runs)) for runs in steps]
