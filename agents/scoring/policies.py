"""Any kind of agent as a function from a batch of observations to a batch of actions, and what it was made for."""

import inspect
import sys
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import gymnasium as gym
import numpy as np

from tddp_gym import Task
from tddp_gym.core.rules import STATE_LIMIT
from tddp_gym.envs.training import UNITS_TAG
from tddp_gym.errors import InvalidInputError
from tddp_gym.system import Units
from tddp_gym.units import Scaling, observation_units

Act: TypeAlias = Callable[[Any], np.ndarray]
# The bounds of a `-v0` id are the state limit in its units. Smaller ones are some wrapper's.
_LEAST_STATE_LIMIT = 1e4


class Policy(Protocol):
    def predict(self, observation: Any, *, deterministic: bool = ...) -> tuple[np.ndarray, Any]: ...


class _Predicting:
    """Any batched `predict`. SB3's has its memory passed on, as `evaluate_policy` does."""

    def __init__(self, agent: Any, episodes: int) -> None:
        self._predict = agent.predict
        self._keywords = {"deterministic": True, "state": None, "episode_start": np.ones(episodes, dtype=bool)}
        parameters = inspect.signature(agent.predict).parameters
        takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        self._taken = [name for name in self._keywords if takes_any or name in parameters]

    def __call__(self, observations: Any) -> Any:
        result = self._predict(observations, **{name: self._keywords[name] for name in self._taken})
        # d3rlpy's and scikit-learn's models return the actions alone.
        if not (isinstance(result, tuple) and len(result) == 2):
            return result
        self._keywords.update(state=result[1], episode_start=np.zeros_like(self._keywords["episode_start"]))
        return result[0]


def _forward(module: Any, observations: np.ndarray) -> Any:
    """A torch module's result in evaluation mode, which leaves its own mode as it was."""
    torch = sys.modules["torch"]
    like = next(module.parameters(), torch.zeros(0))
    modes = {part: part.training for part in module.modules()}
    try:
        with torch.no_grad():
            return module.eval()(torch.as_tensor(observations, dtype=like.dtype, device=like.device))
    finally:
        for part, mode in modes.items():
            part.training = mode


def acting(agent: Any, episodes: int) -> Act:
    """The agent for one run of so many episodes side by side."""
    torch = sys.modules.get("torch")
    if hasattr(agent, "predict"):
        function: Callable[[Any], Any] = _Predicting(agent, episodes)
    elif torch is not None and isinstance(agent, torch.nn.Module):
        function = lambda observations: _forward(agent, observations)  # noqa: E731
    elif callable(agent):
        function = agent
    else:
        raise InvalidInputError(
            f"The agent must have a batched predict, or be a function or a torch module; got {type(agent).__name__}."
        )

    def act(observations: Any) -> np.ndarray:
        result = function(observations)
        actions = None if isinstance(result, tuple) else result.detach().cpu() if hasattr(result, "detach") else result
        if (actions := np.asarray(actions)).shape[:1] != (episodes,) or actions.dtype == object:
            found = f"a {type(result).__name__}" if actions.dtype == object else f"the shape {actions.shape}"
            raise InvalidInputError(f"The agent must give one action for each of {episodes} observations; got {found}.")
        return actions

    return act


def own_normalizers(agent: Any) -> list[Any]:
    """The `VecNormalize` that an SB3 model was trained under."""
    if not hasattr(agent, "get_vec_normalize_env"):
        return []
    if (normalizer := agent.get_vec_normalize_env()) is not None:
        return [normalizer]
    # Only under VecNormalize does an on-policy model keep this.
    if getattr(agent, "_last_original_obs", None) is not None and not hasattr(agent, "replay_buffer"):
        raise InvalidInputError(
            "The model was trained under VecNormalize, whose statistics its file does not hold. Load them with "
            "VecNormalize.load, and give that as the env."
        )
    return []


def _in_units(task: Task, units: Units | None) -> np.ndarray:
    if units is not None and len(units.states) != task.n_states:
        raise InvalidInputError(f"The agent was made for {len(units.states)} states, but the env has {task.n_states}.")
    return observation_units(task, units)


def own_scaling(agent: Any, task: Task, given: Scaling) -> Scaling | None:
    """The units that an agent tells, for the plant with the physical `task`, which the env shows as `given`.

    Our agents keep their task, and an SB3 model keeps its observation space.
    """
    if isinstance(own := getattr(agent, "task", None), Task):
        is_physical = (given.divisors == 1).all()
        # A task that was written by hand names no units, but its input limit tells.
        if own.units is None and not is_physical and not np.isclose(own.max_input, task.max_input):
            return given
        return Scaling(_in_units(task, own.units), own.max_input * (own.units.input if own.units else 1.0))
    space = getattr(agent, "observation_space", None)
    if not isinstance(space, gym.spaces.Box) or space.shape != given.divisors.shape:
        return None
    if (tag := getattr(space, UNITS_TAG, None)) is not None:
        return Scaling(_in_units(task, Units(**tag["units"])), tag["input_limit"], float(space.high[0]))
    if space.is_bounded() and space.high.min() >= _LEAST_STATE_LIMIT:
        return Scaling(STATE_LIMIT / space.high.astype(float), task.max_input)
    return None
