"""Collecting data: short episodes under a random input that is sized to the plant's response."""

import itertools
import math
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from agents.common.analysis.runaways import runs_away
from agents.common.data import Episode, Trajectories
from agents.common.data.observed import age_changes, plant_runs
from agents.common.interface.env_link import CUT_SHORT, EnvLink
from tddp_gym import Gain, Task, TddpWarning
from tddp_gym.errors import LearningError
from tddp_gym.validation import Array

from .env_checks import EnvChecks, late_input_problem

# An episode ends once the state has grown this much, so that no unstable run outweighs all the others.
_RUNAWAY = 10.0
# A trial ends once the state is this many times as large as it ever was during exploration.
_TRIAL_RUNAWAY = 3.0
# Episodes are shortened until the budget holds about this many fresh histories.
_EPISODES_WANTED = 100
# One episode in so many is this much longer, which gives the long ones about half of the steps.
_LONG_EVERY, _LONG_FACTOR = 16, 20
# A state that Q does not weigh shows its size only by moving the others, so the random input then waits this long.
_CALM_STEPS = 2
# A short episode has at least the first number of steps, and where the budget allows, the second.
_FEWEST_STEPS, _USUAL_STEPS = 10, 20
# In shares of max_input: the random input's most, and its size from rest, where the states give no measure for it.
# Outputs have noise to get above, so they get the most.
_STRONGEST, _FROM_REST = 0.5, 0.1
# And its size at a usual start, where the weights are not known.
_MODERATE = 0.25
# The random input is a drift and white noise in these shares, whose squares add up to about one. The drift moves the
# state further than white noise of its size would, and fades this many times in a short episode.
_DRIFT, _WHITE, _FADES = 0.9, 0.45, 8
# Only a runaway within this many steps is the input's doing rather than the plant's. The input is then halved, down to
# the weakest share, and otherwise recovers by this factor an episode.
_QUICK_RUNAWAY, _WEAKEST, _RECOVERY = 4, 1e-4, 1.25


@dataclass(frozen=True, eq=False)
class Step:
    """One step of every copy of the env. `returns` and `length` are of the episodes so far.

    All copies start again after a step that is `last`, whether the env or the explorer ended the episode.
    """

    observations: Array
    actions: np.ndarray
    rewards: Array
    infos: list[dict[str, Any]]
    returns: Array
    length: int
    last: bool


class Explorer:
    """Drives an env with u = −taps @ observation + noise, and records the episodes.

    Fresh histories excite what the input cannot reach, so episodes are short. A few are long, to show the slow
    modes and for envs whose reset brings no fresh history. An episode also ends once the state has grown tenfold.
    """

    def __init__(
        self, link: EnvLink, task: Task, seed: int | None, *, compare_unwrapped: bool, knows_weights: bool = True
    ) -> None:
        """Unless it `knows_weights`, it reads neither Q nor R, and records the rewards."""
        self.link, self.task, self._checks = link, task, EnvChecks(link, task, compare_unwrapped)
        self._seed, self._random = seed, np.random.default_rng(None if seed is None else [seed, 1])
        self._strength = 1.0
        self._started = 0
        self._open: list[tuple[Array, Array, Array]] = []
        self._finished: list[Episode] = []
        self._age_changes = np.zeros((2, task.action_memory + 2, task.action_memory + 2))
        self._knows_weights, self._start_squares = knows_weights, np.zeros(task.n_states)
        self._Q, self._R = np.diag(task.Q), np.diag(task.R)
        self._shared = False
        self._trial: tuple[Callable[[Array], Array], int] | None = None
        self._is_judging, self._largest = False, 0.0
        self.starts: list[Array] = []
        self.trial_ran_away = False

    def recorded(self) -> tuple[list[Episode], Array]:
        """The runs so far, those of the unfinished episodes included, and the counts of `Trajectories.age_changes`."""
        runs, counts = list(self._finished), self._age_changes.copy()
        if len(self._open) > 1:
            columns = (np.stack(column, 1) for column in zip(*self._open, strict=True))
            for observations, inputs, rewards in zip(*columns, strict=True):
                runs += plant_runs(self.task, observations, inputs[1:], None if self._knows_weights else rewards[1:])
                if self.task.action_memory:
                    counts += age_changes(self.task, observations)
        return runs, counts

    def suspect_other_use(self) -> None:
        """Have the next step check first that nobody else has moved the env, as an evaluation on it would."""
        self._shared = True

    def follow(self, policy: Callable[[Array], Array], length: int) -> None:
        """From the next episode on, take a policy's inputs without noise, in episodes of this length."""
        self._trial = policy, length

    def try_out(self, policy: Callable[[Array], Array], length: int) -> None:
        """End the present episode with the next step, and `follow` the policy to see whether it runs away."""
        self.follow(policy, length)
        self._is_judging = True

    def steps(self, taps: Array, budget: int) -> Iterator[Step]:
        """Step without end. `budget` only sets the episode length."""
        task = self.task
        memory = max(task.n_samples - 1, task.inputs_in_flight)
        short = min(max(memory, _USUAL_STEPS), max(budget // _EPISODES_WANTED, _FEWEST_STEPS))
        long = max(min(_LONG_FACTOR * max(memory, _USUAL_STEPS), budget // (10 * self.link.num_envs)), short)
        if task.n_phases:
            # The first phases must come again once the input has begun.
            short *= 2
        if task.outputs_only:
            # A start shows no more than any other step does.
            short = long = budget
        while True:
            self._started += 1
            # No input is in flight at the start, so its effect shows only after the input delay and the lags.
            length = task.inputs_in_flight + task.action_memory + (long if self._started % _LONG_EVERY == 0 else short)
            policy, length = self._trial or (None, length)
            yield from self._episode(taps, length, 2 * memory if task.outputs_only else short, policy)

    def _size(self, states: Array) -> Array:
        """The input that costs as much as each copy's states (copies, samples, n) do on average."""
        return np.sqrt((states**2 @ self._Q).mean(1) / self._R.sum())

    def _guess_weights(self, windows: Array) -> None:
        """Each state costs as much at the size of its starts as an input does at a moderate size."""
        self._start_squares += (np.mean(windows**2, axis=(0, 1)) - self._start_squares) / self._started
        self._Q = 1 / np.where(self._start_squares > 0, self._start_squares, np.inf) / self.task.n_states
        self._R = np.full(self.task.n_inputs, 1 / self.task.n_inputs / (_MODERATE * self.task.max_input) ** 2)

    def _episode(self, taps: Array, length: int, short: int, policy: Callable[[Array], Array] | None) -> Iterator[Step]:
        task, link = self.task, self.link
        observations = self._checks.after_reset(link.reset(self._seed))
        self._seed, is_trial, trial = None, self._is_judging, []
        self.starts.append(observations)
        self._finished, self._age_changes = self.recorded()
        # Each entry is an observation, and the input and reward of the step that led to it.
        self._open = [(observations, np.zeros((link.num_envs, task.n_inputs)), np.zeros(link.num_envs))]
        window = task.split(observations)[0]
        if not self._knows_weights:
            self._guess_weights(window)
        size = self._size(window)
        at_rest = (size == 0) | task.outputs_only
        shares = np.sqrt(self._R.mean() / self._R)
        calm = 0 if self._Q.all() else _CALM_STEPS
        amplitude, unforced = (
            np.zeros((link.num_envs, task.n_inputs)),
            calm + task.inputs_in_flight + task.action_memory,
        )
        memory = math.exp(-_FADES / max(short, _USUAL_STEPS))
        drift = self._random.standard_normal(amplitude.shape)
        returns = np.zeros(link.num_envs)
        for count in range(1, length + 1):
            if count == calm + 1:
                from_rest = (_STRONGEST if task.outputs_only else _FROM_REST) * task.max_input
                level = np.where(at_rest, from_rest, size)[:, None] * shares
                amplitude = np.minimum(self._strength * level, _STRONGEST * task.max_input)
            fresh, jitter = self._random.standard_normal((2, *drift.shape))
            drift = memory * drift + math.sqrt(1 - memory**2) * fresh
            if policy is None:
                wanted = amplitude * (_DRIFT * drift + _WHITE * jitter) - observations[:, : task.window_size] @ taps.T
            else:
                wanted = policy(observations)
            actions = np.minimum(np.maximum(wanted / task.max_input, -1), 1).astype(np.float32)
            observations, rewards, ended, infos = link.step(actions)
            observations = self._checks.after_step(actions, observations, ended=bool(ended.any()))
            window = task.split(observations)[0]
            # The observation on which an episode fails has been clipped to its bounds, so it is no state.
            if not any(infos[copy].get("diverged") or not infos[copy].get(CUT_SHORT) for copy in np.flatnonzero(ended)):
                self._open.append((observations, task.max_input * actions.astype(np.float64), np.array(rewards, float)))
            now = self._size(window[:, -1:])
            if count <= unforced + (0 if task.outputs_only else short // 2):
                # The yardstick grows until an input can have acted; at rest, it is the first response.
                size = np.where(at_rest | (count <= unforced), np.maximum(size, now), size)
            runaway = bool(((now > _RUNAWAY * size) & (size > 0)).any())
            if is_trial:
                trial.append((now**2, np.abs(actions).max(1) >= 1))
                runaway = bool(now.max() > _TRIAL_RUNAWAY * self._largest)
                if runaway or count == length or ended.any():
                    self.trial_ran_away |= runaway or bool(runs_away(*map(np.array, zip(*trial, strict=True))).any())
            else:
                self._largest = max(self._largest, now.max())
            last = runaway or count == length or bool(ended.any()) or self._is_judging != is_trial
            returns = returns + rewards
            if last:
                early = runaway and count <= unforced + _QUICK_RUNAWAY
                self._strength = max(self._strength / 2, _WEAKEST) if early else min(self._strength * _RECOVERY, 1.0)
            self._shared = False
            yield Step(observations, actions, rewards, infos, returns, count, last)
            if self._shared and not ended.any() and self._checks.moved():
                message = "A callback used the training env, which changes the data. Give it an env of its own."
                warnings.warn(message, TddpWarning, stacklevel=2)
                return
            if last:
                return


def collect(link: EnvLink, steps: int, seed: int | None) -> Trajectories:
    """What a learner would record in `steps`, around the task's initial gain if it has one."""
    task = link.task()
    explorer = Explorer(link, task, seed, compare_unwrapped=True)
    deque(
        itertools.islice(
            explorer.steps(Gain.from_kernel(task.behaviour_gain).taps(task), steps), math.ceil(steps / link.num_envs)
        ),
        maxlen=0,
    )
    runs, counts = explorer.recorded()
    data = Trajectories(tuple(runs), task.dt, *link.names(), task=task)
    if task.action_memory:
        data = replace(data, age_changes=counts)
    if problem := late_input_problem(task, data, 1):
        raise LearningError(problem)
    return data
