"""Lags on one env."""

from typing import Any, Literal

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from numpy.typing import ArrayLike

from ..core.state import Restorable
from ..errors import InvalidInputError
from ..lags import Lag, Lags
from ..specs import json_value
from ..validation import Array
from .network import Network

_ONLY = np.zeros(1, dtype=int)


class Lagged(Restorable, gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Delays the actions and the observations of any env, by fixed or random lags.

    Each step sends one message each way. Messages can overtake each other or get lost, and each side keeps the newest
    that has arrived. The observation is a flat vector with these parts:

    1. the newest reading of the env's observation, flattened;
    2. its age, in steps;
    3. the latest actions that the agent sent, oldest first, and one-hot if they are discrete;
    4. the age and the value of the action that the env applied just before that reading.

    For training in hindsight, `info` has the flat observation without lags as `undelayed`, and the step's
    `applied_action`, which was sent `applied_age` steps earlier. It also has the `reading_age`. The end of an episode
    and the env's own `info` are not delayed.

    Args:
        env: its spaces may be of any kind that has a fixed size.
        action_lag, sensor_lag: the steps that a message takes to the env and back. Each is a whole number, the chances
            of the lags 0, 1, 2, …, a `range` of equally likely lags, or a `Lag`.
        stamps: if false, the observation leaves out the parts 2 and 4.
        initial_action: what the env applies until the first action arrives. The default is zero.
        rewards: with "with_reading", each reading brings the rewards since the one before, and the end brings the rest.
        action_memory: the number of sent actions in the observation. Give more than the lags need, so that one policy
            can run under longer lags too.

    Example:
        >>> env = Lagged(gym.make("Pendulum-v1"), action_lag=[0.2, 0.5, 0.3], sensor_lag=2)
        >>> observation, info = env.reset(seed=0)
        >>> observation.shape, info["undelayed"].shape
        ((10,), (3,))
    """

    def __init__(
        self,
        env: gym.Env,
        action_lag: ArrayLike | Lag = 0,
        sensor_lag: ArrayLike | Lag = 0,
        *,
        stamps: bool = True,
        initial_action: Any = None,
        rewards: Literal["immediate", "with_reading"] = "immediate",
        action_memory: int | None = None,
    ) -> None:
        keywords = {
            "action_lag": action_lag,
            "sensor_lag": sensor_lag,
            "stamps": stamps,
            "action_memory": action_memory,
        }
        self.keywords = json_value(keywords | {"initial_action": initial_action, "rewards": rewards})
        gym.utils.RecordConstructorArgs.__init__(self, **self.keywords)
        gym.Wrapper.__init__(self, env)
        self.added_lags = Lags.parse(action_lag, sensor_lag)
        spaces = env.observation_space, env.action_space
        memory = self.added_lags.checked_memory(action_memory)
        self._network = Network(*spaces, (), self.added_lags, memory, stamps, initial_action, rewards)
        self.observation_space, self.observation_layout = self._network.observation_space, self._network.layout
        self._is_paid_late = rewards != "immediate"
        self._generator: np.random.Generator | None = None
        while isinstance(env, gym.Wrapper):
            if isinstance(env, gym.wrappers.Autoreset):
                raise InvalidInputError("Lagged must see each reset, so put Autoreset around it.")
            env = env.env

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        if name in self.keywords:
            raise InvalidInputError(f"The {name} of Lagged is fixed. Wrap the env anew.")
        return super().set_wrapper_attr(name, value, force=force)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        if seed is not None:
            # The lags follow the env's own generator, as our envs' keywords do, unless that ignores the seed.
            self._generator = None if seed == self.np_random_seed else seeding.np_random(int(seed))[0]
        generator = self._generator or self.np_random
        return self._network.start(_ONLY, [generator], observation), info | self._network.hindsight()

    def step(self, action: Any) -> tuple[Array, Any, bool, bool, dict[str, Any]]:
        network = self._network
        observation, reward, terminated, truncated, info = self.env.step(network.send(action))
        if self._is_paid_late:
            reward = float(network.pay(reward, terminated or truncated))
        return network.report(observation), reward, terminated, truncated, info | network.hindsight()
