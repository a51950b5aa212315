"""Running whole episodes side by side, and keeping the account of their costs where no wrapper can touch it."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import concatenate, create_empty_array

from tddp_gym.envs.base import DelayEnv
from tddp_gym.envs.vector import DelayVectorEnv
from tddp_gym.errors import InvalidInputError
from tddp_gym.specs import json_value
from tddp_gym.validation import Array

from .policies import Act


@dataclass(frozen=True, eq=False)
class Episodes:
    """`step_costs` (steps, episodes) are zero after an episode has `failed`."""

    step_costs: Array
    failed: np.ndarray
    collided: np.ndarray


def run_plant(plant: DelayEnv, act: Act, count: int, seed: int) -> Episodes:
    """With nothing between the plant and the agent, as one batch."""
    envs = DelayVectorEnv(plant, count, AutoresetMode.SAME_STEP)
    observations, _ = envs.reset(seed=seed)
    costs: list[Array] = []
    failed, collided = np.zeros((2, count), dtype=bool)
    while len(costs) < plant.episode_steps and not failed.all():
        observations, rewards, _, ended, info = envs.step(act(observations))
        # Where an episode has ended, `info` already speaks of the next.
        diverged, collision = (
            np.where(ended, info.get("final_info", {}).get(name, False), info.get(name, False))
            for name in ("diverged", "collision")
        )
        costs.append(np.where(failed, 0.0, -rewards))
        collided |= collision & ~failed
        failed |= diverged
    envs.close()
    return Episodes(np.array(costs), failed, collided)


def _refusal(deed: str) -> InvalidInputError:
    return InvalidInputError(f"A wrapper {deed}, so the episode is not the reference's. Score without that wrapper.")


class Ledger(gym.Wrapper):
    """Lies under all wrappers, and lets them run one whole episode of `env`, from `seed`.

    On an env that is not built on ours, the cost is minus the reward, and an episode that terminates has failed.
    """

    def __init__(self, env: gym.Env, plant: DelayEnv | None, seed: int) -> None:
        super().__init__(env)
        self._plant, self._seed = plant, seed
        self._keywords = self._changed_keywords()
        self.costs: list[float] = []
        self.finished = self.failed = self.collided = False

    def _changed_keywords(self) -> str:
        return repr(self._plant and json_value(self._plant.changed_keywords))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        if self.finished:
            return self.env.reset(seed=seed, options=options)
        if self.costs:
            raise _refusal("starts the plant again before its episode ends")
        if options or self._changed_keywords() != self._keywords:
            raise _refusal("changes the plant or its start")
        start = self.env.reset(seed=self._seed)
        if self._plant is not None:
            # The plant keeps the generator that it started with, so a wrapper's draws take nothing from its noise.
            self.env.np_random = np.random.default_rng([self._seed, 1])
        return start

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        if not self.finished:
            if (plant := self._plant) is None:
                self.costs.append(-float(reward))
                self.failed = bool(terminated or info.get("diverged"))
                self.finished = self.failed or bool(truncated)
            else:
                self.costs.append(plant.latest_cost)
                if plant.elapsed_steps != len(self.costs):
                    raise _refusal("steps or resets the unwrapped env")
                self.failed = info["diverged"]
                self.finished = self.failed or len(self.costs) == plant.physical.episode_steps
            self.collided |= bool(info.get("collision"))
        return observation, reward, False, self.finished, info


def run_wrapped(ledgers: list[Ledger], wrapped: Callable[[gym.Env], gym.Env], act: Act, seed: int) -> Episodes:
    """Each episode under wrappers of its own. It goes on until the plant's ends, whatever they report."""
    envs = [wrapped(ledger) for ledger in ledgers]
    space = envs[0].observation_space
    observations = [env.reset(seed=seed + member)[0] for member, env in enumerate(envs)]
    while not all(ledger.finished for ledger in ledgers):
        batch: Any = create_empty_array(space, len(envs))
        actions = act(concatenate(space, observations, batch))
        for member, (env, ledger) in enumerate(zip(envs, ledgers, strict=True)):
            if not ledger.finished:
                before = len(ledger.costs)
                observations[member] = env.step(actions[member])[0]
                if len(ledger.costs) == before:
                    raise _refusal("takes a step without the plant")
    for ledger in ledgers:
        ledger.close()
    costs = np.array(list(zip_longest(*(ledger.costs for ledger in ledgers), fillvalue=0.0)))
    failed, collided = np.array([(ledger.failed, ledger.collided) for ledger in ledgers]).T
    return Episodes(costs, failed, collided)
