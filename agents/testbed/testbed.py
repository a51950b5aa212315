"""Putting an agent on copies of a plant."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from tddp_gym.envs.base import DelayEnv
from tddp_gym.envs.linear_loop import whole_window
from tddp_gym.errors import InvalidInputError
from tddp_gym.units import Scaling, observation_units
from tddp_gym.wrappers import Lagged

from ..env_spec import EnvSpec
from .episodes import Episodes, Ledger, run_plant, run_wrapped
from .layers import Layers
from .policies import Act, acting, own_normalizers, own_scaling


def _made_for(agent: Any, env: gym.Env) -> bool:
    """Whether the agent's spaces, if it tells any, are the env's."""
    spaces = [(getattr(agent, name, None), getattr(env, name)) for name in ("observation_space", "action_space")]
    return all(own == given for own, given in spaces if isinstance(own, gym.Space))


def _converted(act: Act, given: Scaling, own: Scaling) -> Act:
    """An agent with the scaling `own`, for an env with the scaling `given`."""
    view = replace(own, divisors=own.divisors / given.divisors)
    share = own.input_limit / given.input_limit
    return lambda observations: share * np.clip(act(view.observed(observations)), -1, 1).astype(float)


def _alike(first: Scaling, second: Scaling) -> bool:
    return np.allclose([*first.divisors / second.divisors, first.input_limit / second.input_limit], 1)


def _seeing(act: Act, view: Callable[[Any], Any]) -> Act:
    return lambda observations: act(view(observations))


def _under_lags(plant: DelayEnv, layers: Layers) -> DelayEnv:
    """Return the plant with the lags of a `Lagged` wrapper as its keywords, which gives the same episodes."""
    if not (lagged := [wrapper for wrapper in layers.wrappers if isinstance(wrapper, Lagged)]):
        return plant
    keywords, lags = lagged[0].keywords, lagged[0].link_lags
    if lagged != layers.wrappers[:1] or plant.task.action_memory or np.any(keywords["initial_action"]):
        raise InvalidInputError(
            "A reference under Lagged is known only if that is the innermost wrapper, on a plant without lags of its "
            "own, and with the initial action zero."
        )
    return plant.variant(action_lag=lags.action, sensor_lag=lags.sensor, stamps=keywords["stamps"])


class Testbed:
    """Copies of the plant behind an id, an `EnvSpec`, an env, a vector env or an SB3 `VecEnv`.

    The agent sees them as it would see that env, so through its wrappers and in its units. An agent that is known
    to be made for other units, such as those of the plant's other id, sees them in its own.

    Sensor noise is off, except where only outputs are measured: there, filtering it is part of the task.
    """

    __test__ = False  # Its name would make pytest collect it.

    def __init__(self, env: Any) -> None:
        self._spec = EnvSpec(env) if isinstance(env, str) else env if isinstance(env, EnvSpec) else None
        self._layers = Layers.of(env if self._spec is None else self._spec.make())
        self._plant = plant = self._layers.plant
        if plant is not None:
            quiet = {} if plant.task.outputs_only else {"observation_noise": 0.0}
            plant = self._layers.base.with_keywords(**quiet).physical
            plant.render_mode, plant.first_readings = None, whole_window(plant).task.n_samples
            self._plant = plant
        elif self._spec is not None:
            # Whatever a foreign id is registered with belongs to the env.
            self._layers = Layers(self._spec.make())

    def single(self) -> Any:
        """A new plant."""
        if self._plant is not None:
            return self._plant.with_keywords()
        if self._spec is not None:
            return self._spec.without_observation_noise().make()
        env, limits = copy.deepcopy(self._layers.base), self._layers.limits
        return gym.wrappers.TimeLimit(env, min(limits)) if limits else env

    def for_reference(self) -> "Testbed":
        """The same episodes, with the whole window and nothing else between the plant and the agent."""
        bare = copy.copy(self)
        if self._plant is None:
            if any(isinstance(wrapper, Lagged) for wrapper in self._layers.wrappers):
                raise InvalidInputError("A reference under Lagged is known only on a plant that is built on ours.")
            bare._layers = replace(self._layers, wrappers=[], normalizers=[])
        else:
            bare._plant = whole_window(_under_lags(self.single(), self._layers))
            bare._layers = Layers(bare._plant)
        return bare

    def run(self, agent: Any, count: int, seed: int) -> Episodes:
        """The episodes with the seeds `seed`, `seed` + 1, …"""
        layers = self._layers_for(agent)
        act = self._act(agent, layers, count)
        if self._plant is not None and not layers.wrappers:
            return run_plant(self.single(), act, count, seed)
        ledgers = [self._ledger(layers, seed + member) for member in range(count)]
        return run_wrapped(ledgers, layers.wrapped, act, seed)

    def adapted(self, agent: Any) -> Callable[[Any], np.ndarray]:
        """The agent for one episode of `single`, from an observation to an action."""
        act = self._act(agent, self._layers, 1)
        return lambda observation: act(observation[None])[0]

    def _ledger(self, layers: Layers, seed: int) -> Ledger:
        if self._plant is None:
            return Ledger(self.single(), None, seed)
        env = self._plant.in_form(layers.base.form)
        return Ledger(env, env, seed)

    def _layers_for(self, agent: Any) -> Layers:
        """The env's own, unless the agent is known to need others."""
        layers, plant = self._layers, self._plant
        if plant is None or _made_for(agent, layers.outermost) or hasattr(agent, "task"):
            return layers
        tells_units = own_scaling(agent, plant.task, layers.scaling(plant)) is not None
        if tells_units and getattr(agent, "action_space", plant.action_space) == layers.outermost.action_space:
            return layers
        trained_on = agent.get_env() if hasattr(agent, "get_env") else None
        if layers.wrappers or trained_on is None or (own := Layers.of(trained_on)).plant is None or not own.wrappers:
            raise InvalidInputError(
                "The agent was made for other spaces than the env has. Give the env under the wrappers that it was "
                "trained with."
            )
        return own

    def _act(self, agent: Any, layers: Layers, count: int) -> Act:
        """For the outermost wrapper, or without any for the plant itself."""
        act, plant = acting(agent, count), self._plant
        for normalizer in reversed(layers.normalizers or own_normalizers(agent)):
            act = _seeing(act, normalizer.normalize_obs)
        if plant is None:
            return act
        given = layers.scaling(plant)
        own = own_scaling(agent, plant.task, given) or given
        if not layers.wrappers:
            return _converted(act, Scaling(observation_units(plant.task, None), plant.input_limit), own)
        if _made_for(layers.outermost, layers.base):
            return act if _alike(own, given) else _converted(act, given, own)
        if _alike(own, given) or _made_for(agent, layers.outermost):
            return act
        raise InvalidInputError("The agent was made for other units than the env under these wrappers has.")
