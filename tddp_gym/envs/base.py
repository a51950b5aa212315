"""What every plant's env shares."""

import copy
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from .. import validation
from ..errors import InvalidInputError, TddpWarning
from ..lags import Lag, Lags
from ..step_map import Channels
from ..system import DelaySystem, Task
from ..validation import Array
from .batch import STATE_LIMIT, EpisodeBatch
from .changing import Changeable
from .drawing import Moment, draw_bars
from .histories import RandomHistory, RestHistory
from .lagged_batch import make_batch
from .sensors import FILTER_STEPS, checked_outputs, output_weight

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .rendering import Viewer

_ONLY = np.zeros(1, dtype=np.int64)
# A reading is older than the observation remembers at more than this share of the steps.
_VISIBLE_FORGETTING = 1e-3


def checked_actions(actions: Any, shape: tuple[int, ...]) -> Array:
    """Actions as floats of `shape`, clipped to [−1, 1]."""
    array = validation.finite_array("The action", actions)
    if array.shape != shape and not (shape[-1] == 1 and array.shape == shape[:-1]):
        raise InvalidInputError(f"The action must have shape {shape}, got {array.shape}.")
    return np.clip(array, -1.0, 1.0).reshape(shape)


@dataclass(kw_only=True, eq=False, repr=False)
class DelayEnv(Changeable, gym.Env[Array, np.ndarray]):
    """A plant with delay under a quadratic cost.

    ## Spaces
    The observation is x at t − window, …, t − dt, t, flat and in physical units, followed by the inputs
    still in flight if the input is delayed. The action lies in [−1, 1]ᵐ, and the input
    `max_input * clip(action)` is held for `dt`.

    ## Reward
    Minus the exact integral of x'Qx + u'Ru over the step.

    ## Start
    A random history, or `options["history"]`: a function of θ ≤ 0, a constant state, or the window's samples.

    ## End
    Truncation after `episode_duration` seconds, or with `info["diverged"]` once a state passes 1e12.
    Never termination: with negative rewards it would pay to fail early.

    ## Arguments
    - `dt`, `episode_duration`, `window`: seconds. The window defaults to the longest delay.
    - `Q`, `R`: matrices, diagonals or scalars. `initial_gain`: a stabilising K0 for learners, or None.
    - `observation_noise`: the deviation of each sample's error; the plant and the reward stay clean.
    - `process_noise`: σ of a white noise added to x'. Both noises take one number or one per state.
    - `variation`: each reset multiplies the plant's parameters by uniform factors within 1 ± variation.
      One number for all, or a dict by parameter name.
    - `outputs`: names of states, or a matrix C. The observation is then a window of these and of the past inputs, and
      `Q`, `initial_gain` and `observation_noise` refer to them. An episode starts at rest; see `start_history`.
    - `action_lag`, `sensor_lag`: whole steps that a message takes to the plant and back. Each is one number, or the
      chances of the lags 0, 1, 2, …; what those leave of 1 is the chance of a loss. The plant holds the newest action
      that has arrived, and the agent sees the newest reading, followed by `Task.messages`. `info["undelayed"]` is the
      observation without lags.
    - `input_window`, `action_memory`: room in the observation for an input delay and for lags that will grow. They are
      the seconds of inputs in flight, and the number of sent actions.

    A keyword that is set later, as by `set_wrapper_attr`, takes effect at the next reset. The observation stays as it
    is, and a value that needs other spaces is refused.
    """

    metadata: ClassVar[dict[str, Any]] = {"render_modes": ["human", "rgb_array"], "render_fps": 20}  # type: ignore[misc]
    # The first is the stability chart's default axis.
    parameter_names: ClassVar[tuple[str, ...]] = ()
    is_linear: ClassVar[bool] = True
    n_phases: ClassVar[int] = 0
    # What `reference` is known to be: "Optimum" or "Best known". None where the optimum is linear.
    reference_label: ClassVar[str | None] = None
    # The fewest steps in which an input shows its worth; see `RescaledEnv`.
    training_steps: ClassVar[int] = 40
    # Coefficients a piece of a step; see `step_map`. Where delays cut a step into many pieces, fewer are as accurate.
    nodes: ClassVar[int] = 6
    # The unit of time, and how many of them a second of animation shows.
    time_unit: ClassVar[str] = "s"
    playback: ClassVar[float] = 1.0
    # Sensor noise is drawn for at least so many samples of the first window. With the count of a longer window, a seed
    # gives that window's episode.
    first_readings = 0

    dt: float = 0.05
    episode_duration: float = 10.0
    max_input: float = 100.0
    window: float | None = None
    Q: ArrayLike = 1.0
    R: ArrayLike = 1.0
    initial_gain: ArrayLike | None = None
    observation_noise: ArrayLike = 0.0
    process_noise: ArrayLike = 0.0
    variation: float | Mapping[str, float] = 0.0
    outputs: Sequence[str] | ArrayLike | None = None
    action_lag: ArrayLike = 0
    sensor_lag: ArrayLike = 0
    action_memory: int | None = None
    input_window: float | None = None
    render_mode: str | None = None

    def build_system(self) -> DelaySystem:
        """The linear plant, or the linearisation, of the current parameters."""
        raise NotImplementedError

    def random_history(self) -> RandomHistory:
        raise NotImplementedError

    def start_history(self) -> RandomHistory:
        """A past that the plant did not produce would mislead a filter, and leave no exact optimum. So with outputs
        the plant starts at rest, and is kicked unless process noise moves it.
        """
        if self.task.outputs_only:
            return RestHistory(self.random_history(), kick=float(not self.disturbance.any()))
        return self.random_history()

    def reference(self) -> Callable[[Array], Array]:
        """The best inputs (batch, m) for observations (batch, size), on a plant that has a `reference_label`."""
        raise NotImplementedError

    def positive(self, *names: str) -> list[float]:
        """The values of keywords that must be positive numbers."""
        return [validation.number(name, getattr(self, name), positive=True) for name in names]

    @property
    def state_names(self) -> list[str]:
        return [f"x{index + 1}" for index in range(self.system.n_states)]

    @property
    def input_names(self) -> list[str]:
        return [f"u{index + 1}" for index in range(self.task.n_inputs)]

    @property
    def is_forced(self) -> bool:
        """Whether a `forcing` adds to the linear plant."""
        return not self.is_linear

    @property
    def followed_inputs(self) -> tuple[float, float] | None:
        """The lowest and highest input that has an effect, if the plant limits it further than `max_input`."""
        return None

    @property
    def resolution(self) -> float:
        """The fastest motion, in rad/s, that the simulator must resolve beyond the plant's own."""
        return self.random_history().bandwidth

    def external_term(self, times: Array, inputs: Array) -> Array:
        """The part of x' that depends on time (times, batch) and input (m, batch) alone."""
        return np.zeros((len(times), self.system.n_states, times.shape[1]))

    def nonlinear_term(self, states: Array, external: Array) -> Array | float:
        """The part of x' that the linearisation misses, from x(t) and each x(t − τᵢ), (1 + delays, times, n, batch)."""
        return 0.0

    def channels(self) -> Channels:
        """How `forcing` enters the plant. The fewer signals and components, the faster the env."""
        n, count = self.system.n_states, 1 + len(self.system.delays)
        return Channels(np.eye(count * n).reshape(-1, count, n).swapaxes(0, 1), np.eye(n), slope=None)

    def forcing(self, step: EpisodeBatch, signals: Array) -> Array:
        """The sum of the two terms; see `simulation.Forcing`. `step` tells its times and inputs."""
        external = self.external_term(step.times, step.inputs)
        times, n, batch = external.shape
        total = external + self.nonlinear_term(signals.reshape(-1, n, times, batch).swapaxes(1, 2), external)
        return total.swapaxes(0, 1).reshape(-1, batch)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A parent's narrow channels would not see the terms of a subclass.
        if vars(cls).keys() & {"external_term", "nonlinear_term"} and "forcing" not in vars(cls):
            cls.channels, cls.forcing = DelayEnv.channels, DelayEnv.forcing  # type: ignore[method-assign]

    def phases(self, steps: np.ndarray) -> Array:
        """The last `n_phases` entries of the observations (batch, n_phases), so many steps after the start."""
        raise NotImplementedError

    def events(self, states: Array) -> dict[str, np.ndarray]:
        """Flags for `info`, from the states (n, batch)."""
        return {}

    def draw(self, axes: "Axes", moment: Moment) -> None:
        """The plant's picture; see `drawing`."""
        draw_bars(axes, self.task, [*self.observed_names, *self.input_names], moment)

    def link_lags(self) -> Lags:
        return Lags(Lag.parse("action_lag", self.action_lag), Lag.parse("sensor_lag", self.sensor_lag))

    def _action_memory(self) -> int:
        lags = self.lags
        if self.action_memory is None:
            return lags.memory
        memory = validation.count("action_memory", self.action_memory, lags.least_memory if lags.memory else 0)
        if (forgotten := lags.sensor.older_than(memory - lags.action.longest)) > _VISIBLE_FORGETTING:
            warnings.warn(
                f"At {forgotten:.1%} of the steps, the reading is older than the {memory} actions in the observation "
                f"reach back, so that is no Markov state. Make the env with action_memory={lags.memory}.",
                TddpWarning,
                stacklevel=2,
            )
        return memory

    def _longest(self, name: str, delays: Sequence[float]) -> float:
        return max(delays) * (1 + self.spreads.get(name, 0.0))

    def _make_task(self, longest: float) -> Task:
        system, Q, gain, window = self.system, self.Q, self.initial_gain, longest
        flight = self._longest("input_delay", system.input_delays)
        if self.input_window is not None:
            flight = max(flight, validation.number("input_window", self.input_window))
        self.output_matrix: Array | None = None
        self.observed_names = self.state_names
        if self.outputs is not None:
            self.output_matrix, self.observed_names = checked_outputs(self.outputs, self.state_names)
            window += flight + FILTER_STEPS * validation.number("dt", self.dt, positive=True)
            # The plant's own defaults are meant for its states.
            Q = output_weight(Q, self.output_matrix) if self._has_default("Q") and np.ndim(Q) else Q
            gain = None if self._has_default("initial_gain") else gain
        return Task(
            n_states=len(self.observed_names),
            n_inputs=system.n_inputs,
            dt=self.dt,
            window=window if self.window is None else self.window,
            delay=system.tau,
            Q=Q,
            R=self.R,
            max_input=self.max_input,
            initial_gain=gain,
            input_delay=system.input_delay,
            outputs_only=self.outputs is not None,
            n_phases=self.n_phases,
            input_window=flight if flight > max(system.input_delays) else 0.0,
            action_memory=self._action_memory(),
        )

    def __post_init__(self) -> None:
        if self.render_mode not in (None, *self.metadata["render_modes"]):
            raise InvalidInputError(f"render_mode must be 'human' or 'rgb_array', got {self.render_mode!r}.")
        self.nominal_system = self.build_system()
        self.system = system = self.nominal_system
        # One number for `variation` leaves the input delay alone, which changes the observation.
        varying = [*self.parameter_names, *{"input_delay"}.intersection(self.keyword_names())]
        self._nominal = {name: getattr(self, name) for name in varying}
        self.spreads, self.lags = self._checked_spreads(), self.link_lags()
        longest = self._longest("tau", system.delays)
        self.task = task = self._make_task(longest)
        # The simulator keeps the whole delay even under a shorter window, so the size limit covers it too.
        Task(**{**task.to_dict(), "window": longest, "outputs_only": False})
        self.episode_duration = validation.number("episode_duration", self.episode_duration, positive=True)
        self.episode_steps = max(1, validation.steps_covering(self.episode_duration, task.dt))
        self.sensor_noise = validation.per_entry("observation_noise", self.observation_noise, task.n_states)
        self.disturbance = validation.per_entry("process_noise", self.process_noise, system.n_states)
        self.observation_space = gym.spaces.Box(-STATE_LIMIT, STATE_LIMIT, (task.observation_size,), np.float64)
        self.action_space = gym.spaces.Box(-1.0, 1.0, (task.n_inputs,), np.float32)
        vars(self)["metadata"] = {**self.metadata, "render_fps": max(1, round(self.playback / task.dt))}
        self._make_batch()
        self._inputs = np.zeros((task.n_inputs, 1))
        self.latest_cost = 0.0
        self._started_at: int | None = None
        self._viewer: Viewer | None = None
        self._has_events = bool(self.events(self._batch.states))
        Changeable.__post_init__(self)

    def _make_batch(self) -> None:
        # The batch reads a snapshot, so that a keyword set during an episode does not reach into it.
        self._simulated = copy.copy(self)
        vars(self._simulated).update(_batch=None, _simulated=None)
        self._batch = make_batch(self._simulated, 1)

    @property
    def physical(self) -> "DelayEnv":
        """The env in physical units and with whole episodes; see `RescaledEnv`."""
        return self

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        self.require_settable(name)
        return super().set_wrapper_attr(name, value, force=force)

    def _checked_spreads(self) -> dict[str, float]:
        spreads = self.variation
        if not isinstance(spreads, Mapping):
            spreads = dict.fromkeys(self.parameter_names, spreads)
        for name, spread in spreads.items():
            self.parameter(name)
            if validation.number(f"The variation of {name}", spread) >= 1:
                raise InvalidInputError(f"The variation of {name} is relative, so below 1; got {spread}.")
        return {name: float(spread) for name, spread in spreads.items() if spread}

    def parameter(self, name: str) -> Array:
        """The nominal value of a plant parameter."""
        if name not in self._nominal:
            raise InvalidInputError(f"{name!r} is no parameter of this plant; choose from {', '.join(self._nominal)}.")
        return np.array(self._nominal[name], dtype=np.float64)

    def system_with(self, values: Mapping[str, ArrayLike]) -> DelaySystem:
        """The nominal plant with some parameters replaced."""
        variant = copy.copy(self)
        vars(variant).update({**self._nominal, **values})
        return variant.build_system()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        if self._changes_wait:
            self.close()
            # The spaces are equal, but the old ones carry the user's seeds.
            spaces = self.observation_space, self.action_space
            self._build(self.changed_keywords)
            self.observation_space, self.action_space = spaces
        if self.spreads:
            # A child generator, so that a seed gives the same history with and without variation.
            self._redraw_plant(self.np_random.spawn(1)[0])
        self._batch.start(_ONLY, [self.np_random], options)
        self._inputs[:] = 0.0
        self._started_at = self._batch.clock
        if self.render_mode == "human":
            self.render()
        return self.latest_observation, self._info(diverged=False)

    def _info(self, diverged: bool) -> dict[str, Any]:
        info: dict[str, Any] = {"diverged": diverged}
        if self._has_events:
            for name, flags in self._simulated.events(self._batch.states).items():
                info[name] = bool(flags[0])
        if self.task.action_memory:
            info["undelayed"] = self._batch.only_undelayed()
        return info

    def _redraw_plant(self, generator: np.random.Generator) -> None:
        for name, spread in sorted(self.spreads.items()):
            nominal = self.parameter(name)
            vars(self)[name] = (nominal * generator.uniform(1 - spread, 1 + spread, nominal.shape)).tolist()
        vars(self)["system"] = self.build_system()
        self._make_batch()

    def step(self, action: np.ndarray) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if self._started_at is None:
            raise gym.error.ResetNeeded("Call reset() before step().")
        batch, inputs, limit = self._batch, self._inputs, self.task.max_input
        # Python floats: on so few numbers, NumPy's overhead would be most of the step.
        usual = type(action) is np.ndarray and action.shape == inputs.shape[:1] and action.dtype.kind == "f"
        if not (usual and math.isfinite(sum(values := action.tolist()))):
            values = checked_actions(action, inputs.shape[:1]).tolist()
        for index, value in enumerate(values):
            inputs[index, 0] = limit if value > 1 else -limit if value < -1 else limit * value
        vars(self)["latest_cost"] = cost = batch.advance(inputs).item()
        diverged = False
        for (state,) in batch.states.tolist():
            diverged = diverged or not abs(state) < STATE_LIMIT
        if diverged:
            batch.halt(_ONLY)
        if self.render_mode == "human":
            self.render()
        truncated = diverged or batch.clock - self._started_at >= self.episode_steps
        return batch.only_observation(), -cost, False, truncated, self._info(diverged)

    @property
    def elapsed_steps(self) -> int:
        return self._batch.clock - (self._started_at or 0)

    @property
    def input_limit(self) -> float:
        """The physical input of the action 1."""
        return self.task.max_input

    @property
    def latest_action(self) -> Array:
        """The clipped action that the latest step applied, after any wrapper."""
        return self._inputs[:, 0] / self.task.max_input

    @property
    def latest_observation(self) -> Array:
        """The latest observation, before any wrapper."""
        return self._batch.only_observation()

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn("render() needs gym.make(..., render_mode='rgb_array') or 'human'.")
            return None
        batch = self._batch
        return self.show(batch.undelayed()[0], batch.inputs[:, 0], self.elapsed_steps, self.latest_observation)

    def show(self, observation: Array, inputs: Array, steps: int, seen: Array | None = None) -> np.ndarray | None:
        """Draw one moment of an episode in the render mode. Under lags, `seen` is the agent's observation."""
        if self._viewer is None:
            from .rendering import Viewer

            # A plant's own picture needs its usual sensors.
            draw = self.draw if self._has_default("outputs") else partial(DelayEnv.draw, self)
            names = [*self.observed_names, *self.input_names]
            self._viewer = Viewer(self.task, names, self.time_unit, draw, self.render_mode == "human")
        return self._viewer.show(observation, inputs if steps else 0 * inputs, steps, seen)

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_viewer": None}
