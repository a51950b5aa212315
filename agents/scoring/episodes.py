"""Running whole episodes, and keeping the account of their costs where no wrapper can touch it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from agents.common.analysis.runaways import runs_away
from tddp_gym.envs.base import DelayEnv
from tddp_gym.envs.vector import DelayVectorEnv
from tddp_gym.errors import InvalidInputError
from tddp_gym.specs import json_value
from tddp_gym.validation import Array

from .policies import Act


@dataclass(frozen=True, eq=False)
class Score:
    """The result of whole episodes.

    Attributes:
        costs: one for each episode, which is infinite if it diverged.
        profile: the mean cost of each step.
        collisions, runaways: the number of episodes with one.
        saturation: the share of the steps at which an input was at its limit.
    """

    costs: Array
    profile: Array
    collisions: int
    runaways: int
    saturation: float

    @classmethod
    def of(cls, step_costs: Array, saturated: np.ndarray, failed: np.ndarray, collided: np.ndarray) -> "Score":
        """The first two have a row for each step, and are zero after an episode has `failed`."""
        costs, runaways = np.where(failed, np.inf, step_costs.sum(0)), failed | runs_away(step_costs, saturated)
        return cls(costs, step_costs.mean(1), int(collided.sum()), int(runaways.sum()), float(saturated.mean()))

    def excess_over(self, reference: "Score") -> float:
        """Return J / J(reference) − 1, both summed over the episodes."""
        return float(self.costs.sum() / reference.costs.sum() - 1)

    def is_unstable(self, reference: "Score") -> bool:
        """Tell whether one ran away, or the last fifth costs more than the reference's first and 10× its last."""
        fifth = max(len(self.profile) // 5, 1)
        bound = max(reference.profile[:fifth].sum(), 10 * reference.profile[-fifth:].sum())
        return bool(self.runaways or self.profile[-fifth:].sum() > bound)


def run_plant(plant: DelayEnv, act: Act, count: int, seed: int) -> Score:
    """Run all episodes as one batch, with nothing between the plant and the agent."""
    envs = DelayVectorEnv(plant, count, AutoresetMode.NEXT_STEP)
    observations, _ = envs.reset(seed=seed)
    costs, saturated = np.zeros((plant.episode_steps, count)), np.zeros((plant.episode_steps, count), dtype=bool)
    failed, collided = np.zeros((2, count), dtype=bool)
    for step in range(plant.episode_steps):
        observations, rewards, _, _, info = envs.step(act(observations))
        costs[step], saturated[step] = np.where(failed, 0.0, -rewards), np.abs(envs.latest_action).max(1) >= 1
        collided |= info.get("collision", False) & ~failed
        if (failed := failed | info["diverged"]).all():
            break
    return Score.of(costs, saturated, failed, collided)


def _refusal(deed: str) -> InvalidInputError:
    return InvalidInputError(f"A wrapper {deed}, so the episode is not the reference's. Score without that wrapper.")


class Ledger(gym.Wrapper):
    """Lies under all wrappers, and lets them run whole episodes of `env` from the seeds that it is given.

    On an env that is not built on ours, the cost is minus the reward. If it has a `task`, its rewards are all costs, so
    an episode that terminates has failed.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._plant = env if isinstance(env, DelayEnv) else None
        self._keywords, self._has_costs = self._changed_keywords(), env.has_wrapper_attr("task")
        self.begin(0)

    def begin(self, seed: int) -> None:
        """Open the account of the episode that the next reset starts."""
        self._seed, self.finished, self.failed, self.collided = seed, False, False, False
        self.costs: list[float] = []
        self.saturated: list[bool] = []

    def _changed_keywords(self) -> str:
        return repr(self._plant and json_value(self._plant.changed_keywords))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        if self.finished:
            return self.env.reset(seed=seed, options=options)
        if self.costs:
            raise _refusal("starts the plant again before its episode ends")
        if options or self._changed_keywords() != self._keywords:
            raise _refusal("changes the plant or its start")
        return self.env.reset(seed=self._seed)

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        if not self.finished:
            if (plant := self._plant) is None:
                self.costs.append(-float(reward))
                self.failed = bool((terminated and self._has_costs) or info.get("diverged"))
                self.finished = bool(self.failed or terminated or truncated)
            else:
                self.costs.append(plant.latest_cost)
                if plant.elapsed_steps != len(self.costs):
                    raise _refusal("steps or resets the unwrapped env")
                self.failed = info["diverged"]
                self.finished = self.failed or len(self.costs) == plant.physical.episode_steps
            self.saturated.append(plant is not None and np.abs(plant.latest_action).max() >= 1)
            self.collided |= bool(info.get("collision"))
        return observation, reward, False, self.finished, info


class UntilFinished(gym.Wrapper):
    """Lies over one copy's wrappers, and goes on until the plant's episode ends, whatever they report."""

    def __init__(self, env: gym.Env, ledger: Ledger) -> None:
        super().__init__(env)
        self._ledger = ledger

    def step(self, action: Any) -> Any:
        ledger = self._ledger
        was_finished, steps = ledger.finished, len(ledger.costs)
        observation, reward, _, _, info = self.env.step(action)
        if not was_finished and len(ledger.costs) == steps:
            raise _refusal("takes a step without the plant")
        return observation, reward, False, ledger.finished, info


def run_wrapped(envs: VectorEnv, ledgers: Sequence[Ledger], acting: Callable[[], Act], count: int, seed: int) -> Score:
    """Run the episodes one after another in each copy, as the user's loop would, so that wrappers keep their state."""
    accounts = []
    for first in range(seed, seed + count, len(ledgers)):
        for member, ledger in enumerate(ledgers):
            ledger.begin(first + member)
        act, observations = acting(), envs.reset(seed=first)[0]
        while not all(ledger.finished for ledger in ledgers):
            steps = sum(len(ledger.costs) for ledger in ledgers)
            observations = envs.step(act(observations))[0]
            if sum(len(ledger.costs) for ledger in ledgers) == steps:
                raise _refusal("takes a step without the plant")
        accounts += [(ledger.costs, ledger.saturated, ledger.failed, ledger.collided) for ledger in ledgers]
    costs, saturated, failed, collided = zip(*accounts[:count], strict=True)
    by_step = (np.array(list(zip_longest(*rows, fillvalue=False))) for rows in (costs, saturated))
    return Score.of(*by_step, np.array(failed), np.array(collided))  # type: ignore[call-arg]
