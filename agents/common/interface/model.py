"""What SB3's users and callbacks expect of a model besides `predict` and `learn`: an env, settings and a log."""

import os
import re
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from tddp_gym import Task, validation
from tddp_gym.errors import InvalidInputError

from ..io.files import PathLike
from .arguments import with_sb3_arguments
from .env_link import EnvLink, link_to
from .logger import Logger, next_run_folder


def require_compatible(own: Task, other: Task) -> None:
    """Refuse an env whose observations or actions mean something else to an agent made for `own`."""
    for name in (
        "outputs_only",
        "n_phases",
        "n_states",
        "n_inputs",
        "dt",
        "n_samples",
        "inputs_in_flight",
        "action_memory",
        "stamps",
        "max_input",
    ):
        ours, theirs = getattr(own, name), getattr(other, name)
        if abs(ours - theirs) > 1e-9 * ours:
            raise InvalidInputError(
                f"The agent was made for {name} = {ours:g}, but the env has {theirs:g}. Make them match."
            )
    if own.units != other.units:
        raise InvalidInputError(
            "The agent was made for other units than the env's. "
            + ("Use the tddp/ id." if own.units is None else "Use the tddp-rl/ id with units=agent.task.units.")
        )


class Model:
    """The names and meanings are those of SB3's `BaseAlgorithm`. Only `env` and `get_env` load torch."""

    run_name = ""
    device = "cpu"

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        # A user's subclass keeps the signature that its author gave it.
        if "__init__" in vars(cls) and cls.__module__.startswith("agents."):
            cls.__init__ = with_sb3_arguments(cls.__init__)  # type: ignore[method-assign]

    def __init__(self, env: Any, task: Task | None) -> None:
        if not (task is None or isinstance(task, Task)):
            raise InvalidInputError(f"task must be a tddp_gym.Task, got {type(task).__name__}.")
        self._link: EnvLink | None = None if env is None and task is not None else link_to(env)
        self.task: Task = task or self._env().task()
        self.env_spec = None if self._link is None else self._link.spec()
        self.seed: int | None = None
        self.verbose = 0
        self.tensorboard_log: PathLike | None = None
        self.logger: Any = Logger()
        self._custom_logger = False
        self.num_timesteps = self._num_timesteps_at_start = self._total_timesteps = self._episode_num = 0
        self.ep_info_buffer: deque[dict[str, float]] = deque(maxlen=100)
        self.start_time = time.time_ns()

    def _configure(self, **settings: Any) -> None:
        """Apply `arguments.SETTINGS`. Any device will do, since NumPy does the work."""
        if "seed" in settings:
            self.seed = None if settings["seed"] is None else validation.count("seed", settings["seed"], 0)
        if "verbose" in settings:
            level = settings["verbose"]
            self.verbose = int(level) if isinstance(level, bool) else validation.count("verbose", level, 0)
        if "tensorboard_log" in settings:
            if not isinstance(folder := settings["tensorboard_log"], str | os.PathLike | None):
                raise InvalidInputError(f"tensorboard_log must be a folder or None, got {folder!r}.")
            self.tensorboard_log = folder
        if "stats_window_size" in settings:
            size = validation.count("stats_window_size", settings["stats_window_size"])
            self.ep_info_buffer = deque(self.ep_info_buffer, maxlen=size)

    def set_random_seed(self, seed: int | None = None) -> None:
        """Seed the env and the exploration of later calls to `learn`."""
        if seed is not None:
            self._configure(seed=seed)

    def _env(self) -> EnvLink:
        if self._link is None:
            raise InvalidInputError("This agent has no env to learn on; use set_env(env) or load(path, env=env).")
        return self._link

    def get_env(self) -> Any:
        """The env as an SB3 `VecEnv`, or None if there is none."""
        return None if self._link is None else self._link.vec_env

    def set_env(self, env: Any, force_reset: bool = True) -> None:
        """Go on with another env of the same observations and actions. `learn` always resets it."""
        link = link_to(env)
        if isinstance(theirs := link.optional("task"), Task):
            # The taps are in physical units, so they serve under any input limit.
            task = replace(self.task, max_input=theirs.max_input)
            require_compatible(task, theirs)
            self.task = task
        self._link = link
        self._note_env()

    def _note_env(self) -> None:
        """Its keywords may have been set since the agent last saw it."""
        if self._link is not None:
            self.env_spec = self._link.spec() or self.env_spec

    env = property(get_env, lambda self, env: self.set_env(env), doc=get_env.__doc__)

    def get_vec_normalize_env(self) -> None:
        return None

    @property
    def n_envs(self) -> int:
        return 1 if self._link is None else self._link.num_envs

    @property
    def observation_space(self) -> spaces.Space:
        if self._link is None:
            return spaces.Box(-np.inf, np.inf, (self.task.observation_size,), np.float64)
        return self._link.observation_space

    @property
    def action_space(self) -> spaces.Space:
        return spaces.Box(-1.0, 1.0, (self.task.n_inputs,), np.float32)

    def set_logger(self, logger: Any) -> None:
        """Log to an SB3 logger, whatever `tensorboard_log` and `verbose` say. Closing it is up to the caller."""
        if not (hasattr(logger, "record") and hasattr(logger, "dump")):
            raise InvalidInputError("logger must be an SB3 logger, as stable_baselines3.common.logger.configure makes.")
        self.logger, self._custom_logger = logger, True

    def dump_logs(self) -> None:
        """Write the episodes' statistics, and whatever callbacks have recorded."""
        seconds = max(time.time_ns() - self.start_time, 1) / 1e9
        counts = {"episodes": self._episode_num, "time_elapsed": int(seconds), "total_timesteps": self.num_timesteps}
        for name, count in counts.items():
            self.logger.record(f"time/{name}", count, exclude="tensorboard")
        scalars = {"time/fps": int((self.num_timesteps - self._num_timesteps_at_start) / seconds)}
        if self.ep_info_buffer:
            reward, length = np.mean([(episode["r"], episode["l"]) for episode in self.ep_info_buffer], axis=0)
            scalars |= {"rollout/ep_rew_mean": reward, "rollout/ep_len_mean": length}
        self._log(self.num_timesteps, scalars)

    def _log(self, step: int, scalars: Mapping[str, float]) -> None:
        """Write those of the scalars that are finite."""
        for tag, value in scalars.items():
            if np.isfinite(value):
                self.logger.record(tag, value)
        if self.logger.name_to_value:
            self.logger.dump(step)

    def _start_run(self, steps: int = 0, tb_log_name: str | None = None, reset_num_timesteps: bool = False) -> None:
        """Set the counters and open the log. A run goes on in its folder until its name or the count starts anew."""
        if not self._custom_logger:
            self._open_log(tb_log_name, reset_num_timesteps)
        if reset_num_timesteps:
            self.num_timesteps = self._episode_num = 0
            self.ep_info_buffer.clear()
        self._num_timesteps_at_start, self._total_timesteps = self.num_timesteps, self.num_timesteps + steps
        self.start_time = time.time_ns()

    def _open_log(self, name: str | None, anew: bool) -> None:
        folder = None
        if self.tensorboard_log is not None:
            root, folder = Path(self.tensorboard_log), Path(self.logger.dir or "")
            current = re.sub(r"_\d+$", "", folder.relative_to(root).as_posix()) if root in folder.parents else None
            if anew or current is None or name not in (None, current):
                folder = next_run_folder(root, name or current or self.run_name)
            try:
                folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InvalidInputError(
                    f"Cannot log to {root} ({error.strerror}). Give tensorboard_log another folder, or None."
                ) from None
        self.logger.close()
        self.logger = Logger(folder, self.verbose)

    def _end_run(self) -> None:
        self._note_env()
        if not self._custom_logger:
            self.logger.close()

    def _stored_log(self) -> dict[str, Any]:
        root = None if self.tensorboard_log is None else Path(self.tensorboard_log).as_posix()
        run = None if self._custom_logger or self.logger.dir is None else Path(self.logger.dir).as_posix()
        return {"tensorboard_log": root, "run": run, "verbose": self.verbose}

    def _restore_log(self, stored: dict[str, Any]) -> None:
        self._configure(tensorboard_log=stored.get("tensorboard_log"), verbose=stored.get("verbose", 0))
        self.logger = Logger(stored.get("run"), self.verbose)
