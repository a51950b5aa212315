"""Lags on a vector env."""

from typing import Any, Literal

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space, iterate
from numpy.typing import ArrayLike

from ..core.state import Restorable
from ..lags import Lag, Lags
from ..validation import Array
from .network import Network


class VectorLagged(Restorable, gym.vector.VectorWrapper):
    """Delays the actions and the observations of each copy of a vector env, as `Lagged` does, in any autoreset mode.

    Args:
        env: any Gymnasium vector env. Each copy draws its own lags.
        action_lag, sensor_lag, stamps, initial_action, rewards, action_memory: as for `Lagged`.

    Example:
        >>> envs = VectorLagged(gym.make_vec("CartPole-v1", 64), action_lag=2)
        >>> envs.reset(seed=0)[0].shape
        (64, 12)
    """

    def __init__(
        self,
        env: VectorEnv,
        action_lag: ArrayLike | Lag = 0,
        sensor_lag: ArrayLike | Lag = 0,
        *,
        stamps: bool = True,
        initial_action: Any = None,
        rewards: Literal["immediate", "with_reading"] = "immediate",
        action_memory: int | None = None,
    ) -> None:
        gym.vector.VectorWrapper.__init__(self, env)
        self.keywords = {"stamps": stamps, "initial_action": initial_action, "rewards": rewards}
        self.added_lags = lags = Lags.parse(action_lag, sensor_lag)
        spaces, memory = (env.single_observation_space, env.single_action_space), lags.checked_memory(action_memory)
        self._network = Network(*spaces, (env.num_envs,), lags, memory, stamps, initial_action, rewards)
        self.single_observation_space, self.observation_layout = self._network.observation_space, self._network.layout
        self.observation_space = batch_space(self.single_observation_space, env.num_envs)
        # Gymnasium's own vector envs can share one `metadata`, so their attribute is the safer source.
        self._mode = AutoresetMode(
            getattr(env.unwrapped, "autoreset_mode", env.metadata.get("autoreset_mode", "NextStep"))
        )
        self._generators: dict[int, np.random.Generator] = {}
        self._ended = np.zeros(env.num_envs, dtype=bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        mask = np.array((options or {}).get("reset_mask", np.ones(self.num_envs)), dtype=bool)
        observations, info = self.env.reset(seed=seed, options=options)
        seeds: Any = seed if np.iterable(seed) else [None if seed is None else seed + i for i in range(self.num_envs)]
        if unseeded := [i for i in np.flatnonzero(mask).tolist() if seeds[i] is not None or i not in self._generators]:
            own: Any = self.np_random, self.np_random_seed
            for member in unseeded:
                # As in `Lagged`, the lags follow a copy's own generator, if it has one that follows the seed.
                follows = isinstance(own[0], tuple) and seeds[member] in (None, own[1][member])
                self._generators[member] = own[0][member] if follows else seeding.np_random(_whole(seeds[member]))[0]
        return self._restart(mask, observations), info | self._hindsight(mask)

    def _restart(self, mask: np.ndarray, observations: Any) -> Array:
        members, self._ended = np.flatnonzero(mask), self._ended & ~mask
        return self._network.start(members, [self._generators[member] for member in members.tolist()], observations)

    def _hindsight(self, mask: np.ndarray) -> dict[str, Any]:
        entries = self._network.hindsight()
        if not isinstance(entries["applied_action"], np.ndarray):
            entries["applied_action"] = np.fromiter(iterate(self.action_space, entries["applied_action"]), object)
        return entries | {f"_{name}": mask.copy() for name in entries}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        network, waiting = self._network, self._ended & (self._mode is AutoresetMode.NEXT_STEP)
        network.stop(np.flatnonzero(waiting))
        observations, rewards, terminated, truncated, info = self.env.step(network.send(actions))
        self._ended = ended = np.logical_or(terminated, truncated)
        rewards = network.pay(rewards, ended | waiting)
        restarted = ended if self._mode is AutoresetMode.SAME_STEP else waiting
        finals = {i: info["final_obs"][i] for i in np.flatnonzero(restarted & ended).tolist()}
        seen = network.report(observations, finals)
        if finals:
            rows = np.fromiter((row if is_last else None for row, is_last in zip(seen, ended, strict=True)), object)
            info = info | {"final_obs": rows, "final_info": info.get("final_info", {}) | self._hindsight(ended)}
        if restarted.any():
            seen = self._restart(restarted, observations)
        return seen, rewards, terminated, truncated, info | self._hindsight(np.ones_like(ended))


def _whole(seed: Any) -> int | None:
    return None if seed is None else int(seed)
