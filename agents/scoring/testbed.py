"""Putting an agent on copies of a plant."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from agents.env_spec import EnvSpec
from tddp_gym.envs.base import DelayEnv
from tddp_gym.envs.linear_loop import whole_window
from tddp_gym.errors import InvalidInputError
from tddp_gym.units import Scaling
from tddp_gym.wrappers import Lagged, VectorLagged

from .episodes import Ledger, Score, run_plant, run_wrapped
from .layers import Layers
from .policies import Act, acting, own_normalizers, own_scaling

# Sensor noise of this share draws the same random numbers, and changes no reading.
_SILENT = 1e-200


def _made_for(agent: Any, spaces: tuple[gym.Space, gym.Space]) -> bool:
    """Tell whether the agent's spaces, if it tells any, are these."""
    told = getattr(agent, "observation_space", None), getattr(agent, "action_space", None)
    return all(own == given for own, given in zip(told, spaces, strict=True) if isinstance(own, gym.Space))


def _converted(act: Act, given: Scaling, own: Scaling) -> Act:
    """Adapt an agent with the scaling `own` to an env with the scaling `given`."""
    view = replace(own, divisors=own.divisors / given.divisors)
    share = own.input_limit / given.input_limit
    return lambda observations: share * np.clip(act(view.observed(observations)), -1, 1).astype(float)


def _alike(first: Scaling, second: Scaling) -> bool:
    return np.allclose([*first.divisors / second.divisors, first.input_limit / second.input_limit], 1)


def _seeing(act: Act, normalizer: Any) -> Act:
    if normalizer.norm_obs and normalizer.training and getattr(normalizer.obs_rms, "count", 1) < 1:
        raise InvalidInputError(
            "This VecNormalize has seen nothing yet. Give the one that the agent was trained under."
        )
    return lambda observations: act(normalizer.normalize_obs(observations))


class Testbed:
    """Copies of the plant behind an id, an `EnvSpec`, an env, a vector env or an SB3 `VecEnv`.

    The agent sees them as it would see that env, so through its wrappers and in its units. An agent that is known
    to be made for other units, such as those of the plant's other id, sees them in its own.

    Sensor noise is off unless it is asked for, or only outputs are measured: there, filtering it is part of the task.

    Attributes:
        plant: in physical units and with whole episodes. It is None for an env that is not built on ours.
    """

    __test__ = False  # Its name would make pytest collect it.

    def __init__(self, env: Any, sensor_noise: bool = False) -> None:
        self._spec = EnvSpec(env) if isinstance(env, str) else env if isinstance(env, EnvSpec) else None
        self._layers = Layers.of(env if self._spec is None else self._spec.make())
        self.plant: DelayEnv | None = None
        if isinstance(base := self._layers.base, DelayEnv):
            quiet = {} if sensor_noise or base.task.outputs_only else {"observation_noise": 0.0}
            self.plant = plant = base.with_keywords(**quiet).physical
            plant.render_mode, plant.first_readings = None, whole_window(plant).task.n_samples
        elif self._spec is not None:
            self._spec = self._spec if sensor_noise else self._spec.without_observation_noise()
            # Whatever a foreign id is registered with belongs to the env.
            self._layers = Layers([[self._spec.make()]])

    def single(self) -> Any:
        """Return a new plant."""
        if self.plant is not None:
            return self.plant.with_keywords()
        if self._spec is not None:
            return self._spec.make()
        env, *wrappers = self._layers.copies[0]
        limits = [wrapper._max_episode_steps for wrapper in wrappers if isinstance(wrapper, gym.wrappers.TimeLimit)]
        return gym.wrappers.TimeLimit(copy.deepcopy(env), min(limits)) if limits else copy.deepcopy(env)

    def for_reference(self) -> "Testbed":
        """Return the same episodes, with the whole window and nothing but lags between the plant and the agent."""
        bare, plant, lags = copy.copy(self), self.plant, self._wrapped_lags()
        if plant is None:
            bare._layers = Layers([[self.single()]])
            return bare
        if plant.sensor_noise.any() and not plant.task.outputs_only:
            lags["observation_noise"] = _SILENT * plant.sensor_noise
        bare.plant = whole_window(plant.variant(**lags) if lags else plant)
        bare._layers = Layers([[bare.plant]])
        return bare

    def _wrapped_lags(self) -> dict[str, Any]:
        """Return the keywords that give the plant the lags of our wrappers, and with them the same episodes."""
        wrappers, plant = self._layers.wrappers, self.plant
        if not (lagged := [wrapper for wrapper in wrappers if isinstance(wrapper, Lagged | VectorLagged)]):
            return {}
        keywords, lags = lagged[0].keywords, lagged[0].added_lags
        if plant is None or plant.task.action_memory or lagged != wrappers[:1] or np.any(keywords["initial_action"]):
            raise InvalidInputError(
                "A reference under Lagged is known only if that is the innermost wrapper around one of our plants, "
                "which has no lags of its own, and if the initial action is zero."
            )
        return {"action_lag": lags.action, "sensor_lag": lags.sensor, "stamps": keywords["stamps"]}

    def run(self, agent: Any, count: int, seed: int) -> Score:
        """Run the episodes with the seeds `seed`, `seed` + 1, …"""
        layers, plant = self._layers_for(agent), self.plant
        if plant is not None and layers.is_bare:
            return run_plant(self.single(), self._act(agent, layers, count), count, seed)
        if layers.is_bare:
            layers = replace(layers, copies=layers.copies[:1] * count, vector=[])
        ledgers = [Ledger(self.single() if plant is None else plant.in_form(layers.base.form)) for _ in layers.copies]
        return run_wrapped(layers.around(ledgers), ledgers, lambda: self._act(agent, layers, len(ledgers)), count, seed)

    def adapted(self, agent: Any, to_env: bool = False) -> Callable[[Any], np.ndarray]:
        """Return the agent for one episode of `single`, or of the env as given, from an observation to an action."""
        act = self._act(agent, self._layers, 1, to_env)
        return lambda observation: act(np.asarray(observation)[None])[0]

    def _layers_for(self, agent: Any) -> Layers:
        """Return the env's own, unless the agent is known to need others."""
        layers, plant = self._layers, self.plant
        if plant is None or _made_for(agent, layers.spaces) or hasattr(agent, "task"):
            return layers
        tells_units = own_scaling(agent, plant.task, self._scaling(layers)) is not None
        if tells_units and getattr(agent, "action_space", plant.action_space) == layers.spaces[1]:
            return layers
        trained_on = agent.get_env() if hasattr(agent, "get_env") else None
        own = None if trained_on is None or not layers.is_bare else Layers.of(trained_on)
        if own is None or own.is_bare or not isinstance(own.base, DelayEnv):
            raise InvalidInputError(
                "The agent was made for other spaces than the env has. Give the env under the wrappers that it was "
                "trained with."
            )
        return own

    def _scaling(self, layers: Layers) -> Scaling:
        """Return how the env under `layers` would show the plant."""
        objective = layers.base.form.objective(self.plant, None)
        return objective.scaling or self.plant.scaling  # type: ignore[union-attr]

    def _act(self, agent: Any, layers: Layers, count: int, to_env: bool = False) -> Act:
        """Adapt the agent to the outermost wrapper, or without any to the plant itself."""
        act, plant = acting(agent, count), self.plant
        for normalizer in reversed(layers.normalizers or own_normalizers(agent)):
            act = _seeing(act, normalizer)
        if plant is None:
            return act
        given = self._scaling(layers)
        own = own_scaling(agent, plant.task, given) or given
        if layers.is_bare and not to_env:
            return _converted(act, plant.scaling, own)
        if _made_for(layers.base, layers.spaces):
            return act if _alike(own, given) else _converted(act, given, own)
        if _alike(own, given) or _made_for(agent, layers.spaces):
            return act
        raise InvalidInputError("The agent was made for other units than the env under these wrappers has.")
