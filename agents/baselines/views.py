"""What a deep-RL baseline may be shown in place of the whole observation, as in the literature on delays."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from agents.common.interface.env_link import EnvLink
from tddp_gym.errors import InvalidInputError
from tddp_gym.theory.lag_prediction import predicted_over_lags
from tddp_gym.theory.sampled import semi_discretise
from tddp_gym.validation import Array

View = Callable[[Array], Array]


def _stale(link: EnvLink) -> View:
    """The newest reading of the state alone: no earlier sample, no action and no age."""
    if link.optional("added_lags") is not None:
        size = link.attribute("observation_layout").reading_size
        return lambda observations: observations[..., :size]
    task = link.task()
    return lambda observations: task.split(observations)[0][..., -1, :]


def _predicted(link: EnvLink) -> View:
    """The window of states that the true linear model expects when the present action takes effect."""
    task, system, lags = link.task(), link.optional("nominal_system"), link.optional("lags")
    if task.outputs_only or system is None or lags is None:
        raise InvalidInputError("A predicted state needs an env that is built on ours, with its whole state measured.")
    transition, cut = semi_discretise(system, task), task.n_samples * task.n_states
    waited = int(min(task.input_delays) / task.dt + 1e-9)
    over_input_delay = np.linalg.matrix_power(transition[:, : task.window_size], waited)[:cut]

    def step(windows: Array, inputs: Array) -> Array:
        return np.hstack([windows, inputs]) @ transition.T

    def view(observations: Array) -> Array:
        rows = np.atleast_2d(observations)
        windows = predicted_over_lags(step, rows[:, : task.window_size], task.messages(rows), lags.action)
        return (windows @ over_input_delay.T).reshape(*observations.shape[:-1], cut).astype(observations.dtype)

    return view


VIEWS: dict[str, Callable[[EnvLink], View]] = {"stale": _stale, "predicted": _predicted}


class ViewedEnvs(gym.vector.VectorWrapper):
    """Gymnasium's own wrappers leave the last observation of an episode as it is."""

    def __init__(self, envs: gym.vector.VectorEnv, view: View) -> None:
        super().__init__(envs)
        self._view, space = view, envs.single_observation_space
        shape = view(np.zeros(space.shape or (), space.dtype)).shape
        dtype: Any = space.dtype
        self.single_observation_space = gym.spaces.Box(-np.inf, np.inf, shape, dtype)
        self.observation_space = gym.vector.utils.batch_space(self.single_observation_space, envs.num_envs)

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:  # type: ignore[override]
        observations, info = self.env.reset(**arguments)
        return self._view(observations), info

    def step(self, actions: Any) -> Any:
        observations, *outcome, info = self.env.step(actions)
        for member in np.flatnonzero(info.get("_final_obs", ())):
            info["final_obs"][member] = self._view(info["final_obs"][member])
        return self._view(observations), *outcome, info
