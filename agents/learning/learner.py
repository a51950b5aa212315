"""What the agents that learn from data share: exploring, judging the result, and keeping the data."""

import time
import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from tddp_gym import Gain, Task, TddpWarning, validation
from tddp_gym.errors import LearningError
from tddp_gym.validation import Array

from ..data import Episode, Trajectories, load_data
from ..data.trajectories import known_delay
from ..interface.callbacks import Callbacks
from ..interface.linear_agent import LinearAgent
from ..interface.logger import Logger, next_run_folder
from ..io.files import PathLike
from ..io.progress import progress_bar as open_progress_bar
from .delay import estimate_delay
from .exploration import Explorer
from .report import Report

Self = TypeVar("Self", bound="Learner")
_LOG_POINTS = 50


@dataclass(frozen=True, eq=False)
class Candidate:
    """A controller and its verdict. `adopt` installs whatever else the agent keeps with it."""

    report: Report
    taps: Array | None = None
    gain: Gain | None = None
    notices: tuple[str, ...] = ()
    adopt: Callable[[], None] = lambda: None


class Learner(LinearAgent):
    """An agent that learns off-policy from all the steps it has recorded. It reads the task, never the plant.

    - `env`: an id, an env under wrappers, a Gymnasium vector env or an SB3 `VecEnv`.
    - `task`: describes an env that has no `task` of its own.
    - `initial_gain`: a stabilising K0, or None if none is known. The default is the task's.
    - `delay`: seconds, at most the window, or "estimate". The default is the task's.
    """

    run_name = ""

    def __init__(
        self,
        env: Any,
        *,
        task: Task | None = None,
        seed: int | None = None,
        tensorboard_log: PathLike | None = None,
        initial_gain: ArrayLike | Literal["task"] | None = "task",
        delay: ArrayLike | Literal["estimate"] | None = None,
    ) -> None:
        super().__init__(env, task=task)
        if not (isinstance(initial_gain, str) and initial_gain == "task"):
            self.task = replace(self.task, initial_gain=initial_gain)  # type: ignore[arg-type]
        if delay is not None:
            self.task = replace(self.task, delay=known_delay(delay))
        self.task.require_window_covers(self.task.delays)
        self._set_up(None if seed is None else validation.count("seed", seed, 0), tensorboard_log, task is None)
        if self.task.initial_gain is not None:
            self.use(Gain.from_kernel(self.task.initial_gain))

    def _set_up(self, seed: int | None, tensorboard_log: PathLike | None, task_is_envs: bool) -> None:
        self.seed, self.tensorboard_log, self._task_is_envs = seed, tensorboard_log, task_is_envs
        self.delay = self.task.delay
        self.report = Report("failed", ("Nothing has been learned yet; call learn().",))
        self.logger = Logger()
        self._status_in_use = "failed"
        self._episodes: list[Episode] = []
        self._names = ((), ()) if self._link is None else self._link.names()
        self._explorer: Explorer | None = None
        self._preview_due = np.inf

    def _minimum_steps(self, task: Task) -> int:
        raise NotImplementedError

    def _fit(self, task: Task, data: Trajectories) -> Candidate:
        raise NotImplementedError

    @property
    def data(self) -> Trajectories:
        """Every step recorded so far."""
        fresh = [] if self._explorer is None else self._explorer.episodes
        return Trajectories((*self._episodes, *fresh), self.task.dt, *self._names)

    @property
    def taps(self) -> Array:
        # A callback that evaluates or saves during `learn` gets what the data so far give.
        if self.num_timesteps >= self._preview_due:
            self._preview_due = 1.1 * self.num_timesteps
            self._consider(*self._candidate())
        return self._taps

    def _needed_steps(self) -> int:
        task = self.task
        return self._minimum_steps(task if task.delay is not None else replace(task, delay=task.window))

    def _candidate(self) -> tuple[Task, Candidate]:
        data, task = self.data, self.task
        lookback = task.window if task.delay is None else max(task.delays)
        usable = data.usable_steps(validation.steps_covering(max(lookback, task.input_delay), task.dt))
        if usable < (needed := self._needed_steps()):
            problem = (
                f"The data are too short: {usable:,} steps have {lookback:g} s of unbroken history before them, "
                f"and the rank condition needs at least {needed:,}. Record more steps."
            )
            return task, Candidate(Report("failed", (problem,), steps=usable, excitation=0.0))
        try:
            if task.delay is None:
                task = replace(task, delay=estimate_delay(task, data))
            return task, self._fit(task, data)
        except np.linalg.LinAlgError as error:
            problem = f"The data are degenerate ({error}). Check for constant signals and for extreme values."
            return task, Candidate(Report("failed", (problem,), steps=usable))

    def _consider(self, task: Task, candidate: Candidate) -> bool:
        """Put the candidate to use unless it failed. Either way `report` is its verdict."""
        self.report = candidate.report
        if candidate.taps is None or candidate.report.status == "failed":
            return False
        self._taps, self.gain, self.delay = candidate.taps, candidate.gain, task.delay
        self._status_in_use = candidate.report.status
        candidate.adopt()
        return True

    def _conclude(self, task: Task, candidate: Candidate) -> None:
        """Warn of every doubt, and raise if there is no learned controller to keep."""
        adopted, problems = self._consider(task, candidate), " ".join(candidate.report.problems)
        for notice in candidate.notices:
            warnings.warn(notice, TddpWarning, stacklevel=3)
        if not adopted and self._status_in_use == "failed":
            raise LearningError(problems)
        if problems:
            warnings.warn(
                problems + ("" if adopted else " The previous controller is kept."), TddpWarning, stacklevel=3
            )

    def learn(self: Self, total_timesteps: int = 2_000, callback: Any = None, progress_bar: bool = False) -> Self:
        """Explore for `total_timesteps` more steps, then learn from all the data.

        While the rank condition fails, exploring goes on for up to as many steps again.
        """
        link, budget = self._env(), validation.count("total_timesteps", total_timesteps)
        if self.data.steps + budget < (needed := self._needed_steps()):
            raise LearningError(
                f"{budget:,} steps are too few to learn from: the rank condition needs at least {needed:,}. "
                f"Raise total_timesteps; {max(10 * needed, 2_000):,} is a good start."
            )
        callbacks = Callbacks(callback, self)
        # Earlier steps change the seed, so that a loaded agent does not repeat its episodes.
        seed = None if self.seed is None else self.seed + 1_000_003 * self.num_timesteps
        self._explorer = Explorer(link, self.task, seed, compare_unwrapped=self._task_is_envs)
        self._start_logging()
        try:
            callbacks.start(budget)
            with open_progress_bar(self.run_name, budget, progress_bar) as advance:
                outcome = self._explore(self._explorer, budget, callbacks, advance)
            callbacks.end()
            self._conclude(*outcome)
            self._log_outcome()
        finally:
            self._episodes, self._explorer, self._preview_due = list(self.data.episodes), None, np.inf
            self.logger.close()
        return self

    def _explore(
        self, explorer: Explorer, budget: int, callbacks: Callbacks, advance: Callable[[int], None]
    ) -> tuple[Task, Candidate]:
        first, copies, began = self.num_timesteps, explorer.link.num_envs, time.perf_counter()
        goal, log_due, outcome = first + budget, first, None
        recent: deque[tuple[float, int]] = deque(maxlen=100)
        self._preview_due = max(1.1 * first, self._needed_steps()) if callbacks else np.inf
        for step in explorer.steps(self._taps, budget):
            self.num_timesteps += copies
            advance(copies)
            recent.extend((total, step.length) for total in step.returns)
            if recent and (self.num_timesteps >= goal or (len(step.returns) and self.num_timesteps >= log_due)):
                log_due = self.num_timesteps + budget // _LOG_POINTS
                reward, length = np.mean(recent, axis=0)
                fps = (self.num_timesteps - first) / (time.perf_counter() - began)
                scalars = {"rollout/ep_rew_mean": reward, "rollout/ep_len_mean": length, "time/fps": fps}
                self.logger.write(self.num_timesteps, scalars)
            if self.num_timesteps >= goal:
                outcome = self._candidate()
                if outcome[1].report.lacks_rank and goal < first + 2 * budget:
                    goal, outcome = min(self.num_timesteps + budget // 4, first + 2 * budget), None
                else:
                    self._preview_due = np.inf
                    self._consider(*outcome)
            variables = {"new_obs": step.observations, "actions": step.actions, "rewards": step.rewards}
            if not callbacks.step(**variables, dones=step.ended, infos=step.infos) or outcome:
                break
        task, candidate = outcome or self._candidate()
        if goal > first + budget:
            notice = f"The rank condition failed after {budget:,} steps, so {self.num_timesteps - first:,} were taken."
            candidate = replace(candidate, notices=(notice, *candidate.notices))
        return task, candidate

    def _start_logging(self) -> None:
        if self.tensorboard_log is not None and self.logger.dir is None:
            self.logger = Logger(next_run_folder(self.tensorboard_log, self.run_name))

    def _log_outcome(self) -> None:
        scalars = {"train/residual": self.report.residual, "train/estimated_excess": self.report.estimated_excess}
        self.logger.write(self.num_timesteps, {tag: value for tag, value in scalars.items() if np.isfinite(value)})

    def get_env(self) -> Any:
        """The env as an SB3 `VecEnv`, which its callbacks expect."""
        return self._env().as_vec_env()

    def get_vec_normalize_env(self) -> None:
        return None

    @classmethod
    def from_data(
        cls: type[Self],
        data: Any,
        inputs: Any = None,
        *,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        delay: ArrayLike | Literal["estimate"] | None = None,
        dt: float | None = None,
        window: float | None = None,
        input_delay: float = 0.0,
        max_input: float | None = None,
        task: Task | None = None,
        **options: Any,
    ) -> Self:
        """Learn from recorded data, with no env.

        `data` is an array of states (rows, n) that goes with `inputs` (rows, m) and `dt`, or lists of such
        arrays; `Trajectories`; the path of an NPZ file; or a Minari data set or its id. Row k's input is
        held until row k + 1. `task`, or else the data's own, fills in what is not given. `max_input` only
        scales `predict`, and defaults to the largest recorded input. `options` go to the constructor.
        """
        data = load_data(data, inputs, dt=dt, task=task)
        given = {"Q": Q, "R": R, "window": window, "max_input": max_input, "input_delay": input_delay or None}
        agent = cls(None, task=data.task_with(delay, given, task), **options)
        agent._episodes, agent._names = list(data.episodes), (data.state_names, data.input_names)
        agent._start_logging()
        agent._conclude(*agent._candidate())
        agent._log_outcome()
        agent.logger.close()
        return agent

    def _store(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        header |= {"seed": self.seed, "delay": self.delay, "report": self.report.to_dict()}
        header |= {"status_in_use": self._status_in_use, "task_is_envs": self._task_is_envs}
        if self.data.episodes:
            arrays |= {f"data/{name}": array for name, array in self.data.to_arrays().items()}

    def _restore(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        self._set_up(header["seed"], None, header["task_is_envs"])
        self.delay = replace(self.task, delay=header["delay"]).delay
        self.report = Report.from_dict(header["report"])
        self._status_in_use = header["status_in_use"]
        if stored := {name.removeprefix("data/"): array for name, array in arrays.items() if name.startswith("data/")}:
            data = Trajectories.from_arrays(stored)
            self._episodes, self._names = list(data.episodes), (data.state_names, data.input_names)
