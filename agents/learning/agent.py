"""What all of our own agents share: acting on a window, saving and loading."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, astuple
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from agents.common.data.trajectories import signal_names
from agents.common.interface.arguments import SETTINGS, require_known
from agents.common.interface.model import Model
from agents.common.io.files import PathLike
from agents.common.io.storage import read_agent, write_agent
from agents.common.io.tables import write_csv
from agents.env_spec import EnvSpec
from agents.logs.deploy.actuator import Actuator
from agents.logs.deploy.c_header import Origin
from agents.logs.deploy.controller import Controller
from agents.logs.deploy.feedforward import Feedforward
from agents.logs.deploy.modes import ModeController
from tddp_gym import Gain, Task, validation
from tddp_gym.basis import HistorySpace
from tddp_gym.errors import InvalidInputError
from tddp_gym.lags import Lags
from tddp_gym.theory.memory import RecurrentPolicy
from tddp_gym.validation import Array

Self = TypeVar("Self", bound="Agent")


class Agent(Model):
    """A controller with the interface of an SB3 model. Until it has a policy, it acts by the gain that it starts with.

    `gain` is the continuous-time gain, where there is one. `track` says that `controller` holds set
    points, and `feedforward` is what it adds for the measured disturbances of `disturbance_names`. Every constructor
    also takes SB3's arguments: a policy's name before the env, and `seed`, `verbose`, `tensorboard_log`,
    `stats_window_size`, `device`.
    """

    def __init__(self, env: Any, *, task: Task | None = None) -> None:
        super().__init__(env, task)
        self.gain: Gain | None = None
        self.track = False
        self.feedforward: Feedforward | None = None
        self.disturbance_names: tuple[str, ...] = ()
        self._taps: Array = np.zeros((self.task.n_inputs, self.task.window_size))
        # A controller that is not one matrix of taps, from observations (batch, size) to inputs.
        self._policy: Callable[[Array], Array] | None = None

    def use(self, law: Gain | Array) -> None:
        """Act by a continuous-time gain, sampled and held as it is, or by a matrix of taps."""
        self._policy, self.gain = None, law if isinstance(law, Gain) else None
        taps = law.taps(self.task) if isinstance(law, Gain) else law
        self._taps = validation.matrix("The taps", taps, self._taps.shape)

    @property
    def taps(self) -> Array:
        """Only a `LinearAgent` has them. `control`, `controller` and `export_taps` need them too."""
        raise InvalidInputError("This controller is not a fixed linear one, so it has no taps. Act by `predict`.")

    def preview(self: Self) -> Self:
        """The agent whose controller acts and is saved. It is this one, except while a learner learns."""
        return self

    def learn(
        self: Self,
        total_timesteps: int = 0,
        callback: Any = None,
        progress_bar: bool = False,
        *,
        log_interval: int | Literal["auto"] | None = "auto",
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = False,
    ) -> Self:
        """A controller that is computed from a model has nothing to learn."""
        return self

    def control(self, window: ArrayLike, inputs: ArrayLike | None = None) -> Array:
        """The input (..., m), unclipped and in physical units, for windows (..., samples, n), oldest first.

        With an input delay, `inputs` (..., inputs_in_flight, m) are the latest inputs, oldest first.
        """
        task, window = self.task, validation.finite_array("The window", window)
        if window.shape[-2:] != (task.n_samples, task.n_states):
            raise InvalidInputError(
                f"The window must have shape (..., {task.n_samples}, {task.n_states}), got {window.shape}."
            )
        batch = window.shape[:-2]
        shape = (*batch, task.inputs_in_flight, task.n_inputs)
        inputs = np.zeros(0) if inputs is None else validation.finite_array("inputs", inputs)
        if inputs.shape != shape and (task.inputs_in_flight or inputs.size):
            raise InvalidInputError(f"The inputs in flight must be given with shape {shape}.")
        parts = [part.reshape(*batch, part.shape[-2] * part.shape[-1]) for part in (window, inputs.reshape(shape))]
        return -np.concatenate(parts, axis=-1) @ self.preview().taps.T

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        """Return the action for one observation or a batch, and the recurrent state, as SB3 does.

        The action is always deterministic. The state is None, except where the controller has to estimate
        something over the episode, such as a hidden lag. There, pass it on.
        """
        observation = validation.finite_array("The observation", observation)
        if observation.shape[-1:] != (self.task.observation_size,):
            raise InvalidInputError(
                f"The observation must have {self.task.observation_size} entries, got shape {observation.shape}. "
                f"The agent was made for dt = {self.task.dt:g} and a window of {self.task.window:g} s."
            )
        if isinstance(control_law := self.preview()._policy, RecurrentPolicy):
            starts = None if episode_start is None else np.ravel(episode_start).astype(bool)
            rows = observation.reshape(-1, observation.shape[-1])
            inputs, memory = control_law.step(rows, None if state is None else state[0], starts)
            inputs, state = inputs.reshape(*observation.shape[:-1], -1), (memory,)
        else:
            inputs, state = self.inputs_for(observation), None
        return np.clip(inputs / self.task.max_input, -1, 1).astype(np.float32), state

    def inputs_for(self, observation: Array) -> Array:
        """Return the unclipped inputs for checked observations, in the task's units."""
        agent = self.preview()
        if agent._policy is None:
            return -observation[..., : self.task.window_size] @ agent._taps.T
        return agent._policy(observation.reshape(-1, observation.shape[-1])).reshape(*observation.shape[:-1], -1)

    @property
    def signal_names(self) -> tuple[str, ...]:
        """Return the names of the measured signals, then of the inputs."""
        return signal_names(self.task.n_states, self.task.n_inputs, *(self._link.names() if self._link else ()))

    def _weights_by_lag(self) -> Array:
        """Shape (lags, m, n + m): what [x; u] at k − lag adds to u[k]."""
        return self.task.by_lag(0.0 - self.preview().taps)

    def controller(
        self,
        limits: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        *,
        rate: ArrayLike | None = None,
        timeout: float | None = None,
        safe: ArrayLike | None = None,
    ) -> Any:
        """Return a `Controller`, which keeps its own history and is at rest to begin with.

        On a periodic plant and under lags, it is a `ModeController`.

        Args:
            limits: (lowest, highest), each one number, one for each input, or None.
            rate: the most that an input moves in a second.
            timeout: the seconds without a reading after which the inputs go to `safe`.
            safe: one number, or one for each input.
        """
        names = self.signal_names + (() if self.feedforward is None else self.disturbance_names)
        if self.task.has_modes and (policy := self.preview()._policy) is not None:
            actuator = Actuator(self.task.n_inputs, limits, rate, timeout, safe)
            return ModeController(self.task, policy, self._lags(), names, actuator)
        options: dict[str, Any] = {"rate": rate, "timeout": timeout, "safe": safe, "feedforward": self.feedforward}
        controller = Controller(self._weights_by_lag(), self.task.dt, names, self.track, limits, **options)
        controller.origin = self._origin()
        return controller

    def _lags(self) -> Lags:
        """Return the lags that the controller was made for."""
        return Lags()

    def _origin(self) -> Origin:
        return Origin(str(self.env_spec or "unknown"))

    def export_taps(self, path: PathLike, names: Sequence[str] = ()) -> None:
        """Write a CSV table with a row for each lag: an input is the sum of its entries times the lagged signals.

        `names` are those of the states, then of the inputs.
        """
        task, n, weights = self.task, self.task.n_states, self._weights_by_lag()
        names = names or signal_names(n, task.n_inputs)
        sources = names if task.inputs_in_flight else names[:n]
        header = ["lag_steps", "lag_seconds", *(f"{u}_per_{signal}" for u in names[n:] for signal in sources)]
        rows = weights[:, :, : len(sources)].reshape(len(weights), -1).tolist()
        write_csv(path, header, ([lag, round(lag * task.dt, 12), *row] for lag, row in enumerate(rows)))

    def save(self, path: PathLike) -> Path:
        """Write the agent atomically, adding `.zip` if it is missing, and return the path."""
        agent = self.preview()
        arrays = {"taps": agent._taps}
        header: dict[str, Any] = {
            "agent": self._stored_name(),
            "task": self.task.to_dict(),
            "env": None if self.env_spec is None else asdict(self.env_spec),
            "num_timesteps": self.num_timesteps,
            "log": self._stored_log(),
            "track": self.track,
            "gain": None if agent.gain is None else agent.gain.space.to_dict(),
        }
        if agent.gain is not None:
            arrays["gain"] = agent.gain.matrix
        if agent.feedforward is not None:
            header["disturbances"] = agent.disturbance_names
            arrays["feedforward"] = np.array(astuple(agent.feedforward))
        agent._store(header, arrays)
        return write_agent(path, header, arrays)

    @classmethod
    def load(cls: type[Self], path: PathLike, env: Any = None, device: Any = "auto", **settings: Any) -> Self:
        """Read a saved agent. Give `env` to go on learning.

        `seed`, `verbose` and `tensorboard_log` replace the saved ones. SB3's other keywords are accepted.
        """
        require_known(settings, [*SETTINGS, "custom_objects", "force_reset", "print_system_info"], "load")
        with read_agent(path) as (header, arrays):
            if header["agent"] != cls._stored_name():
                raise InvalidInputError(
                    f"{path} was saved by {header['agent']}, not {cls.__name__}; open it with agents.load_agent."
                )
            agent = cls.__new__(cls)
            Agent.__init__(agent, None, task=Task(**header["task"]))
            agent.env_spec = None if header["env"] is None else EnvSpec(**header["env"])
            agent.num_timesteps, agent.track = header["num_timesteps"], header.get("track", False)
            agent._taps = validation.matrix(f"The taps in {path}", arrays["taps"], agent._taps.shape)
            if header["gain"] is not None:
                agent.gain = Gain(HistorySpace.from_dict(header["gain"]), arrays["gain"])
            if "disturbances" in header:
                agent.feedforward = Feedforward(*arrays["feedforward"])
                agent.disturbance_names = tuple(header["disturbances"])
            agent._restore_log({} if header["version"] == 1 else header["log"])
            agent._restore(header, arrays)
        agent._configure(**{**(settings.get("custom_objects") or {}), **settings})
        if env is not None:
            agent.set_env(env)
        return agent

    @classmethod
    def _stored_name(cls) -> str:
        """A user's subclass is stored as the agent of ours that it extends."""
        return next(base.__name__ for base in cls.__mro__ if base.__module__.startswith("agents."))

    def _store(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Add what a subclass needs to the file."""

    def _restore(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Read back what `_store` added."""
