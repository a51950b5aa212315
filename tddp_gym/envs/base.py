"""One episode at a time, behind Gymnasium's interface."""

import copy
import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from .. import validation
from ..basis import history_samples, history_values
from ..core.episodes import Episodes
from ..core.plant import Plant
from ..core.rules import STATE_LIMIT, Layout, Objective
from ..core.state import Restorable
from ..errors import InvalidInputError
from ..specs import json_spec
from ..system import Task, Units
from ..units import Scaling, observation_units, system_in, task_in
from ..validation import Array
from .definition import PlantDefinition
from .time_limits import MakeCall

_ONLY = np.zeros(1, dtype=np.int64)
ENDLESS = sys.maxsize
# These follow from the keywords, so that setting them would change nothing.
_DERIVED = {"task", "system", "nominal_system", "lags", "output_matrix", "sensor_noise", "disturbance", "spreads"}


def checked_actions(actions: Any, shape: tuple[int, ...]) -> Array:
    """Return actions as floats of `shape`, clipped to [−1, 1]."""
    array = validation.finite_array("The action", actions)
    if array.shape != shape and not (shape[-1] == 1 and array.shape == shape[:-1]):
        raise InvalidInputError(f"The action must have shape {shape}, got {array.shape}.")
    return np.clip(array, -1.0, 1.0).reshape(shape)


def physical_options(options: dict[str, Any] | None, task: Task) -> dict[str, Any] | None:
    """Convert a history in the units of `task` to physical ones. Hidden states have no others."""
    if (units := task.units) is None or task.outputs_only or not options or (history := options.get("history")) is None:
        return options
    size, scale = len(units.states), units.states
    if callable(history):
        return options | {"history": lambda theta: history_values(history, np.array([theta]), size, 0.0)[0] * scale}
    return options | {"history": history_samples(history, size) * scale}


@dataclass(frozen=True, eq=False)
class Form:
    """What an id makes of a plant. This one leaves it in physical units, with whole episodes."""

    units: Units | None = None

    def objective(self, plant: "DelayEnv", limit: int | None) -> Objective:
        """`limit` is that of `max_episode_steps`."""
        return Objective(min(plant.episode_steps, limit or ENDLESS), plant.task.max_input)

    def observation_space(self, task: Task, objective: Objective) -> gym.spaces.Box:
        # The bounds are the state limit in these units, so the space tells which units a policy was trained in.
        bound = STATE_LIMIT / observation_units(task, self.units)
        return gym.spaces.Box(-bound, bound, dtype=np.float64)

    def discount(self, plant: "DelayEnv") -> float:
        raise AttributeError("Only the ids tddp-rl/…-v1 have a discount.")


@dataclass(kw_only=True, eq=False, repr=False)
class DelayEnv(Restorable, PlantDefinition, gym.Env[Array, np.ndarray]):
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
    - `max_episode_steps`: cuts episodes short. On a `tddp-rl/…-v1` id it sets their length, and −1 means no end.
    - `Q`, `R`: matrices, diagonals or scalars. `initial_gain`: a stabilising K0 for learners, or None.
    - `observation_noise`: the deviation of each sample's error; the plant and the reward stay clean.
    - `process_noise`: σ. Each step adds a normal draw of the deviation σ / √dt to x', and holds it. That is white noise
      only to motions that are slow beside dt. Both noises take one number or one per state.
    - `variation`: each reset multiplies the plant's parameters by uniform factors within 1 ± variation.
      One number for all, or a dict by parameter name.
    - `outputs`: names of states, or a matrix C. The observation is then a window of these and of the past inputs, and
      `Q`, `initial_gain` and `observation_noise` refer to them. An episode starts at rest; see `start_history`.
    - `action_lag`, `sensor_lag`, `stamps`: as for `tddp_gym.wrappers.Lagged`. The newest reading is followed by
      `Task.messages`, where the actions are physical inputs.
    - `input_window`, `action_memory`: room in the observation for an input delay and for lags that will grow. They are
      the seconds of inputs in flight, and the number of sent actions.

    A keyword that is set later, as by `set_wrapper_attr`, takes effect at the next reset. The observation stays as it
    is, and a value that needs other spaces is refused.

    Attributes:
        physical: a copy of the env as it runs now, in physical units and with whole episodes.
    """

    metadata: ClassVar[dict[str, Any]] = {"render_modes": ["human", "rgb_array"], "render_fps": 20}  # type: ignore[misc]
    form = Form()
    _spec = None

    max_episode_steps: int | None = None
    render_mode: str | None = None

    def __post_init__(self) -> None:
        if self.render_mode not in (None, *self.metadata["render_modes"]):
            raise InvalidInputError(f"render_mode must be 'human' or 'rgb_array', got {self.render_mode!r}.")
        super().__post_init__()
        self.metadata = {**self.metadata, "render_fps": max(1, round(self.playback / self.task.dt))}  # type: ignore[misc]
        self.action_space = gym.spaces.Box(-1.0, 1.0, (self.task.n_inputs,), np.float32)
        self._inputs = np.zeros(self.task.n_inputs)
        self._episodes: Episodes | None = None
        self._watched: Episodes | None = None
        self._viewer: Any = None
        self._np_random = self._np_random_seed = None
        # The simulation calls the copy, so that a keyword that is set during an episode does not reach into it.
        physical = copy.copy(self)
        physical.form, physical._spec, physical.max_episode_steps = Form(), None, None
        physical._given = {**self._given, "max_episode_steps": None}
        physical._changes = {name: value for name, value in self._changes.items() if name != "max_episode_steps"}
        self.physical: DelayEnv = physical
        self.simulated_plant: Plant = physical.plant()
        physical.physical, physical.simulated_plant = physical, self.simulated_plant
        physical._take_form()
        self._take_form()

    def _take_form(self) -> None:
        """Derive what the id and the time limit decide. That completes a build."""
        physical, units, limit = self.physical, self.form.units, self.max_episode_steps
        if limit is not None:
            limit = ENDLESS if limit == -1 else validation.count("max_episode_steps", limit)
        self.objective = objective = self.form.objective(physical, limit)
        self.episode_steps, self.input_limit = objective.steps, objective.input_limit
        self.observation_space = self.form.observation_space(physical.task, objective)
        if units is not None:
            self.task = task_in(replace(physical.task, max_input=objective.input_limit), units)
            self.system = self.nominal_system = system_in(physical.nominal_system, self.task)
            if objective.steps != physical.episode_steps:
                self.episode_duration = objective.steps * self.task.dt
        self._update_spec(self._spec)
        self._is_built, self._changes_wait = True, False

    def in_form(self, form: Form) -> "DelayEnv":
        """Return a new env that shows this plant as another id does."""
        env = copy.copy(self)
        env.form = form
        return env.with_keywords()

    def limited_to(self, limit: int | None) -> "DelayEnv":
        """Return a new env that is as if it had been made with this `max_episode_steps`."""
        env = copy.copy(self)
        env._given = {**self._given, "max_episode_steps": limit}
        return env.with_keywords()

    def episodes(self, batch: Any) -> Episodes:
        """Return new episodes of this env, which have yet to be started."""
        return Episodes(self.simulated_plant, self.objective, batch)

    @property
    def spec(self) -> Any:
        return self._spec

    @spec.setter
    def spec(self, spec: Any) -> None:
        """Gymnasium assigns this after it has made the env, with the keywords as the user gave them."""
        if (call := MakeCall.making(self, spec)) is not None:
            if (limit := call.limit(self.episode_steps)) not in (None, self.max_episode_steps):
                self._given, spec = (
                    {**self._given, "max_episode_steps": limit},
                    json_spec(spec, max_episode_steps=limit),
                )
                self._rebuild()
            if (call.keywords["max_episode_steps"] or call.source.max_episode_steps) and limit != self.episode_steps:
                call.undo_time_limit()
        self._update_spec(spec)

    def _update_spec(self, spec: Any) -> None:
        self._spec = json_spec(spec, **self.changed_keywords)
        if spec is not None:
            self._spec.max_episode_steps = None if self.episode_steps == ENDLESS else self.episode_steps

    @property
    def changed_keywords(self) -> dict[str, Any]:
        """The keywords that make this env from the one that was first made, whose units it keeps."""
        return {**self._changes, "units": self.units} if self._changes and self.units else dict(self._changes)

    def _change(self, name: str, changed: "DelayEnv") -> None:
        super()._change(name, changed)
        self._spec = changed.spec

    def _rebuild(self) -> None:
        """Build the env anew. The spaces stay equal, and the old ones carry the user's seeds."""
        self.close()
        kept = self.observation_space, self.action_space, self._np_random, self._np_random_seed
        self._build()
        self.observation_space, self.action_space, self._np_random, self._np_random_seed = kept

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        if name == "units":
            raise InvalidInputError("The units are fixed when the env is made; give units= to gym.make.")
        if name in {*_DERIVED, "episode_steps"} and name not in self.keyword_names():
            raise self._no_keyword(name)
        return super().set_wrapper_attr(name, value, force=force)

    def _take_parameters(self, values: Mapping[str, ArrayLike]) -> None:
        super()._take_parameters(values)
        object.__setattr__(self, "system", system_in(self.system, self.task))

    def running(self, plant: Plant) -> "DelayEnv":
        """Return the env with the parameters that `variation` has drawn for `plant`."""
        return self.with_parameters(plant.drawn) if plant.drawn else self

    @property
    def units(self) -> Units | None:
        """The physical size of the env's numbers, on a `tddp-rl` id."""
        return self.form.units

    @property
    def scaling(self) -> Scaling:
        return self.objective.scaling or Scaling(np.ones(self.task.observation_size), self.input_limit)

    @property
    def observation_layout(self) -> Layout:
        task = self.task
        stamps = task.stamps and task.action_memory > 0
        return Layout(task.undelayed_size, task.n_inputs, task.action_memory, stamps, task.age_unit)

    @property
    def discount(self) -> float:
        """The γ to train with: the best policy under it is within a few percent of the best without a discount."""
        return self.form.discount(self.variant().physical)

    @property
    def quadratic_up_to(self) -> float | None:
        """The physical cost of a step beyond which the reward of a `tddp-rl/…-v1` id grows as a logarithm."""
        return self.objective.quadratic_up_to

    @quadratic_up_to.setter
    def quadratic_up_to(self, value: float) -> None:
        if self.quadratic_up_to is None:
            raise self._no_keyword("quadratic_up_to")
        knee = validation.number("quadratic_up_to", value, positive=True)
        self.form, self._changes_wait = replace(self.form, quadratic_up_to=knee), True  # type: ignore[call-arg]
        self._spec = json_spec(self._spec, quadratic_up_to=knee)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        if self._changes_wait:
            self._rebuild()
        episodes = self._episodes or self.episodes(())
        episodes.start(_ONLY, [self.np_random], physical_options(options, self.task))
        self._episodes, self.physical._watched, self._inputs[:] = episodes, episodes, 0.0
        if drawn := episodes.simulation.plants[0].drawn:
            self._take_parameters(drawn)
            self.physical._take_parameters(drawn)
        if self.render_mode == "human":
            self.render()
        return episodes.observations(), episodes.info()

    def step(self, action: np.ndarray) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        episodes, inputs, limit = self._episodes, self._inputs, self.input_limit
        if episodes is None:
            raise gym.error.ResetNeeded("Call reset() before step().")
        # Python floats: on so few numbers, NumPy's overhead would be most of the step.
        usual = type(action) is np.ndarray and action.shape == inputs.shape and action.dtype.kind == "f"
        if not (usual and math.isfinite(sum(values := action.tolist()))):
            values = checked_actions(action, inputs.shape).tolist()
        for index, value in enumerate(values):
            inputs[index] = limit if value > 1 else -limit if value < -1 else limit * value
        observation, reward, terminated, truncated = episodes.step(inputs)
        if self.render_mode == "human":
            self.render()
        return observation, float(reward), bool(terminated), bool(truncated), episodes.info()

    @property
    def _current(self) -> Episodes:
        """The running episode. `physical` reports that of the env that it was copied from."""
        return self._episodes or self._watched or self.episodes(())

    @property
    def elapsed_steps(self) -> int:
        return self._current.simulation.steps

    @property
    def latest_cost(self) -> float:
        """The physical cost of the latest step."""
        return float(self._current.costs)

    @property
    def latest_action(self) -> Array:
        """The clipped action that the latest step sent, after any wrapper."""
        return self._inputs / self.input_limit

    @property
    def latest_observation(self) -> Array:
        """The latest observation, before any wrapper, clipping or rounding."""
        return self._current.physical_observations() / self.scaling.divisors

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn("render() needs gym.make(..., render_mode='rgb_array') or 'human'.")
            return None
        return self.show(*self._current.moments())

    def show(
        self, observation: Array, inputs: Array, steps: int, seen: Array | None = None, held_age: int = 0, age: int = 0
    ) -> np.ndarray | None:
        """Draw one moment of an episode, given in physical units.

        Under lags, `seen` is the agent's observation, and the ages are those of the held action and of its reading.
        """
        if self._viewer is None:
            from .rendering import Viewer

            plant = self.physical
            # A plant's own picture needs its usual sensors.
            draw = plant.draw if plant._has_default("outputs") else partial(DelayEnv.draw, plant)
            names = [*plant.observed_names, *plant.input_names]
            self._viewer = Viewer(plant.task, names, self.time_unit, draw, self.render_mode == "human")
        return self._viewer.show(observation, inputs, steps, seen, held_age, age)

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_viewer": None}
