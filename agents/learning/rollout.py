"""The loop of `learn`: it counts an explorer's steps, and reports them to callbacks, a progress bar and the log."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np

from agents.common.interface.callbacks import Callbacks
from agents.common.interface.model import Model
from agents.common.io.progress import progress_bar
from tddp_gym import validation

from .exploration import Step

# Enough for a smooth curve in TensorBoard.
_LOG_POINTS = 50


class Rollout:
    """`steps` counts those taken. `stopped` says that a callback has asked for no more."""

    def __init__(
        self, model: Model, source: Iterator[Step], callback: Any, log_interval: int | Literal["auto"] | None
    ) -> None:
        self._model, self._source, self._callbacks = model, source, Callbacks(callback, model)
        self._log_interval = log_interval
        if log_interval not in ("auto", None):
            self._log_interval = validation.count("log_interval", log_interval)
        self._advance_bar: Callable[[int], None] = lambda _: None
        self._logged_at = self._budget = self.steps = 0
        self.stopped = False

    @contextmanager
    def running(self, budget: int, show_progress: bool, name: str) -> Iterator[None]:
        """Start the callbacks and the bar, and end them after the block."""
        model, self._budget = self._model, budget
        self._callbacks.start(total_timesteps=model._total_timesteps, tb_log_name=name, log_interval=self._log_interval)
        with progress_bar(model.run_name, budget, show_progress) as self._advance_bar:
            yield
        self._callbacks.end()
        if self._log_interval == "auto" and self._logged_at < self.steps:
            model.dump_logs()

    def advance_to(self, goal: int) -> None:
        """Step until `goal` steps have been taken in all, or a callback stops it."""
        model = self._model
        while self.steps < goal and not self.stopped:
            step = next(self._source)
            copies = len(step.rewards)
            self.steps += copies
            model.num_timesteps += copies
            self._advance_bar(copies)
            episodes = self._count_episodes(step) if step.last else []
            if self._callbacks:
                self.stopped = not self._callbacks.step(**_locals(step, episodes))
            if episodes and self._log_is_due(copies):
                self._logged_at = self.steps
                model.dump_logs()

    def _count_episodes(self, step: Step) -> list[dict[str, float]]:
        """The records that SB3's `Monitor` would make."""
        model = self._model
        seconds = (time.time_ns() - model.start_time) / 1e9
        episodes = [{"r": total, "l": step.length, "t": seconds} for total in step.returns.tolist()]
        model.ep_info_buffer.extend(episodes)
        model._episode_num += len(episodes)
        return episodes

    def _log_is_due(self, new_episodes: int) -> bool:
        if isinstance(self._log_interval, int):
            return self._model._episode_num % self._log_interval < new_episodes
        return self._log_interval == "auto" and self.steps >= self._logged_at + self._budget // _LOG_POINTS


def _locals(step: Step, episodes: list[dict[str, float]]) -> dict[str, Any]:
    """SB3's variables of a step. An episode that the explorer cuts short counts as truncated.

    They are copies, so that a callback cannot change the data.
    """
    observations, actions, infos = step.observations.copy(), step.actions.copy(), [dict(info) for info in step.infos]
    for info, episode, observation in zip(infos, episodes, observations, strict=False):
        info |= {"episode": info.get("episode", episode), "terminal_observation": observation}
        info["TimeLimit.truncated"] = True
    return {
        "new_obs": observations,
        "actions": actions,
        "clipped_actions": actions,
        "rewards": np.array(step.rewards),
        "dones": np.full(len(infos), step.last),
        "infos": infos,
    }
