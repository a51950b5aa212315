"""What a plant states, and how its keywords become a task and the parameters of a simulation."""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .. import validation
from ..core.plant import Plant, Step
from ..core.step_map import Channels, StepMap, build_step_map
from ..errors import InvalidInputError, TddpWarning
from ..histories import RandomHistory, RestHistory
from ..lags import Lag, Lags
from ..system import DelaySystem, Task
from ..validation import Array
from .drawing import Axes, Moment, draw_bars
from .keywords import Changeable
from .sensors import FILTER_STEPS, checked_outputs, output_weight

# A reading is older than the observation remembers at more than this share of the steps.
_VISIBLE_FORGETTING = 1e-3


class Unnamed(int):
    """The default of a lag, as opposed to a lag of 0 that the user has named."""


NO_LAG = Unnamed(0)


@dataclass(kw_only=True, eq=False, repr=False)
class PlantDefinition(Changeable):
    """The half of `DelayEnv` that does not run. A plant overrides its public methods."""

    # The first is the stability chart's default axis.
    parameter_names: ClassVar[tuple[str, ...]] = ()
    named_states: ClassVar[tuple[str, ...]] = ()
    named_inputs: ClassVar[tuple[str, ...]] = ()
    is_linear: ClassVar[bool] = True
    n_phases: ClassVar[int] = 0
    # What `reference` is known to be: "Optimum" or "Best known". None where the optimum is linear.
    reference_label: ClassVar[str | None] = None
    # The fewest steps in which an input shows its worth; see `RescaledForm`.
    training_steps: ClassVar[int] = 40
    # Coefficients a piece of a step; see `step_map`. Where delays cut a step into many pieces, fewer are as accurate.
    nodes: ClassVar[int] = 6
    # The unit of time, and how many of them a second of animation shows.
    time_unit: ClassVar[str] = "s"
    playback: ClassVar[float] = 1.0
    # Under `variation`, such a forcing is called copy by copy, which is slow. `constants` avoid that.
    forcing_reads_parameters: ClassVar[bool] = True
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
    action_lag: ArrayLike | Lag = NO_LAG
    sensor_lag: ArrayLike | Lag = NO_LAG
    stamps: bool = True
    action_memory: int | None = None
    input_window: float | None = None

    def build_system(self) -> DelaySystem:
        """Return the linear plant, or the linearisation, of the current parameters."""
        raise NotImplementedError

    def random_history(self) -> RandomHistory:
        raise NotImplementedError

    def start_history(self) -> RandomHistory:
        """Return the starts. With outputs the plant starts at rest, and is kicked unless process noise moves it.

        A past that the plant did not produce would mislead a filter, and leave no exact optimum.
        """
        if self.task.outputs_only:
            return RestHistory(self.random_history(), kick=float(not self.disturbance.any()))
        return self.random_history()

    def reference(self) -> Callable[[Array], Array]:
        """Return the best inputs (batch, m) for observations (batch, size), on a plant with an `own_label`."""
        raise NotImplementedError

    @property
    def own_label(self) -> str | None:
        """What `reference` is known to be under the present keywords. None says that it does not apply."""
        return None if self.task.outputs_only or self.hides_lags else self.reference_label

    def revealing_keywords(self) -> dict[str, Any]:
        """Return the keywords that show the state, if the reference of a score is to be told it."""
        return {}

    def positive(self, *names: str) -> list[float]:
        """Return the values of keywords that must be positive numbers."""
        return [validation.number(name, getattr(self, name), positive=True) for name in names]

    @property
    def state_names(self) -> list[str]:
        return list(self.named_states or (f"x{index + 1}" for index in range(self.system.n_states)))

    @property
    def input_names(self) -> list[str]:
        return list(self.named_inputs or (f"u{index + 1}" for index in range(self.task.n_inputs)))

    @property
    def state_weight(self) -> Array:
        """The cost's weight of the states, also where Q is that of the outputs."""
        C = self.output_matrix
        return self.task.Q if C is None else C.T @ self.task.Q @ C

    @property
    def is_forced(self) -> bool:
        """Whether a `forcing` adds to the linear plant."""
        return not self.is_linear

    @property
    def hides_lags(self) -> bool:
        """Whether the best controller needs to be told something of the lags that no observation shows."""
        return self.lags.are_per_episode or not self.task.stamps

    @property
    def followed_inputs(self) -> tuple[float, float] | None:
        """The lowest and highest input that has an effect, if the plant limits it further than `max_input`."""
        return None

    @property
    def resolution(self) -> float:
        """The fastest motion, in rad/s, that the simulator must resolve beyond the plant's own."""
        return self.random_history().bandwidth

    def external_term(self, times: Array, inputs: Array) -> Array:
        """Return the part of x' that depends on time (times, batch) and input (m, batch) alone."""
        return np.zeros((len(times), self.system.n_states, times.shape[1]), like=times)

    def nonlinear_term(self, states: Array, external: Array) -> Array | float:
        """Return what the linearisation misses of x', from x(t) and each x(t − τᵢ), (1 + delays, times, n, batch)."""
        return 0.0

    def channels(self) -> Channels:
        """Say how `forcing` enters the plant. The fewer signals and components, the faster the env."""
        n, count = self.system.n_states, 1 + len(self.system.delays)
        return Channels(np.eye(count * n).reshape(-1, count, n).swapaxes(0, 1), np.eye(n), slope=None)

    def constants(self, step_map: StepMap) -> tuple[Any, ...]:
        """Return what `forcing` needs of the parameters, which it then finds in `step` for each copy of a batch.

        Each is a number, or an array whose last axis has the length one.
        """
        return ()

    def forcing(self, step: Step, signals: Array) -> Array:
        """Return the f of `channels`. By default it is the sum of the two terms."""
        external = self.external_term(step.times, step.inputs)
        times, n, batch = external.shape
        total = external + self.nonlinear_term(signals.reshape(-1, n, times, batch).swapaxes(1, 2), external)
        return total.swapaxes(0, 1).reshape(-1, batch)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        parent: Any = super(cls, cls)
        has_own_term = cls.external_term != parent.external_term or cls.nonlinear_term != parent.nonlinear_term
        # A parent's narrow channels would not see the terms of a subclass, nor its constants hold what those read.
        if has_own_term and cls.forcing == parent.forcing:
            cls.channels, cls.forcing = PlantDefinition.channels, PlantDefinition.forcing  # type: ignore[method-assign]
        if cls.forcing != parent.forcing and "forcing_reads_parameters" not in cls.__dict__:
            cls.forcing_reads_parameters = True

    def phases(self, steps: Any) -> Array:
        """Return the last `n_phases` entries of the observations (*batch, n_phases), so many steps after the start."""
        raise NotImplementedError

    def events(self, states: Array) -> dict[str, np.ndarray]:
        """Return flags for `info`, from the states (n, batch)."""
        return {}

    def draw(self, axes: Axes, moment: Moment) -> None:
        """Draw the plant; see `drawing`."""
        draw_bars(axes, self.task, [*self.observed_names, *self.input_names], moment)

    def link_lags(self) -> tuple[Any, Any]:
        """Return the keywords that give the lags of the actions and of the readings."""
        return self.action_lag, self.sensor_lag

    def __post_init__(self) -> None:
        self.nominal_system = self.build_system()
        self.system = system = self.nominal_system
        # One number for `variation` leaves the input delay alone, which changes the observation.
        varying = [*self.parameter_names, *{"input_delay"}.intersection(self.keyword_names())]
        self._nominal = {name: getattr(self, name) for name in varying}
        self.spreads, self.lags = self._checked_spreads(), Lags.parse(*self.link_lags())
        longest = self._longest("tau", system.delays)
        self.task = task = self._make_task(longest)
        # The simulator keeps the whole delay even under a shorter window, so the size limit covers it too.
        Task(**{**task.to_dict(), "window": longest, "outputs_only": False})
        self.episode_duration = validation.number("episode_duration", self.episode_duration, positive=True)
        self.episode_steps = max(1, validation.steps_covering(self.episode_duration, task.dt))
        self.sensor_noise = validation.per_entry("observation_noise", self.observation_noise, task.n_states)
        self.disturbance = validation.per_entry("process_noise", self.process_noise, system.n_states)

    def _action_memory(self) -> int:
        lags = self.lags
        memory = lags.checked_memory(self.action_memory)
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
            stamps=self.stamps,
        )

    def _checked_spreads(self) -> dict[str, float]:
        spreads = self.variation
        if not isinstance(spreads, Mapping):
            spreads = dict.fromkeys(self.parameter_names, spreads)
        for name, spread in spreads.items():
            if validation.number(f"The variation of {name}", spread) >= 1:
                raise InvalidInputError(f"The variation of {name} is relative, so below 1; got {spread}.")
        named = {self.parameter_name(name): float(spread) for name, spread in spreads.items()}
        return {name: spread for name, spread in named.items() if spread}

    def parameter_name(self, name: str) -> str:
        """Return the keyword of the plant's parameter `name`, or refuse it."""
        if name not in self._nominal:
            raise InvalidInputError(f"{name!r} is no parameter of this plant; choose from {', '.join(self._nominal)}.")
        return name

    def parameter(self, name: str) -> Array:
        """Return the nominal value of a plant parameter."""
        return np.array(self._nominal[self.parameter_name(name)], dtype=np.float64)

    def _take_parameters(self, values: Mapping[str, ArrayLike]) -> None:
        """Replace some parameters and the system, but leave the keywords and all that is nominal."""
        for name, value in values.items():
            object.__setattr__(self, self.parameter_name(name), value)
        object.__setattr__(self, "system", self.build_system())

    def with_parameters(self, values: Mapping[str, ArrayLike]) -> Any:
        """Return a copy of the nominal plant with some parameters replaced."""
        varied = copy.copy(self)
        varied._take_parameters({**self._nominal, **values})
        return varied

    def system_with(self, values: Mapping[str, ArrayLike]) -> DelaySystem:
        """Return the nominal system with some parameters replaced."""
        return self.with_parameters(values).system

    def plant(self, linearised: bool = False, splits: int = 1) -> Plant:
        """Return the parameters of a simulation. They call this object's methods, so it must not change afterwards."""
        task, C, is_forced = self.task, self.output_matrix, self.is_forced and not linearised
        step_map = build_step_map(
            self.system,
            self.state_weight,
            task.R,
            task.dt,
            nodes=self.nodes,
            rate=self.resolution,
            splits=splits,
            channels=self.channels() if is_forced else None,
            disturbed=bool(self.disturbance.any()),
        )
        return Plant(
            task=task,
            step_map=step_map,
            history=self.start_history(),
            is_linear=self.is_linear,
            output_matrix=C,
            sensor_noise=self.sensor_noise,
            process_noise=self.disturbance,
            first_readings=self.first_readings,
            lags=self.lags,
            names_lags=bool(task.action_memory) or not all(isinstance(lag, Unnamed) for lag in self.link_lags()),
            phases=self.phases,
            events=self.events if self.events(np.zeros((self.system.n_states, 1))) else None,
            forcing=self.forcing if is_forced else None,
            constants=self.constants(step_map) if is_forced else (),
            shares_forcing=not self.forcing_reads_parameters,
            vary=self._drawn_plant if self.spreads else None,
        )

    def _drawn_plant(self, generator: np.random.Generator) -> Plant:
        drawn = {}
        for name, spread in sorted(self.spreads.items()):
            nominal = self.parameter(name)
            drawn[name] = (nominal * generator.uniform(1 - spread, 1 + spread, nominal.shape)).tolist()
        return replace(self.with_parameters(drawn).plant(), drawn=drawn)
