"""Scoring agents on the true quadratic cost, over the same histories."""

import contextlib
import json
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from tddp_gym import validation
from tddp_gym.basis import History
from tddp_gym.envs import plant_ids
from tddp_gym.errors import StabilityError
from tddp_gym.validation import Array

from .baselines.model_based import OptimalAgent
from .env_spec import EnvSpec
from .testbed import Policy, Testbed

EVALUATION_SEED = 1_000_000


@dataclass(frozen=True, eq=False)
class Score:
    """`costs` has one entry an episode, infinite where it diverged. `profile` is the mean cost of each step."""

    costs: Array
    profile: Array
    collisions: int

    def excess_over(self, reference: "Score") -> float:
        """J / J(reference) − 1, both summed over the episodes."""
        return float(self.costs.sum() / reference.costs.sum() - 1)

    def is_unstable(self, reference: "Score") -> bool:
        """Whether an episode diverged, or the last fifth costs more than the reference's first and 10× its last."""
        fifth = max(len(self.profile) // 5, 1)
        bound = max(reference.profile[:fifth].sum(), 10 * reference.profile[-fifth:].sum())
        return bool(np.isinf(self.costs).any() or self.profile[-fifth:].sum() > bound)


def evaluate(agent: Any, env: Any, episodes: int = 100, seed: int = EVALUATION_SEED) -> Score:
    """Run whole episodes with the seeds `seed`, `seed` + 1, …; see `excess_cost`."""
    return _score(agent, Testbed(env), episodes, seed)


def _score(agent: Any, testbed: Testbed, episodes: int, seed: int) -> Score:
    run = testbed.run(agent, validation.count("episodes", episodes), validation.count("seed", seed, 0))
    costs = np.where(run.failed, np.inf, run.step_costs.sum(0))
    return Score(costs, run.step_costs.mean(1), int(run.collided.sum()))


def optimal_score(env: Any, episodes: int = 100, seed: int = EVALUATION_SEED) -> Score:
    spec = EnvSpec(env) if isinstance(env, str) else env
    # A user's plant can be registered again under the same id.
    if isinstance(spec, EnvSpec) and spec.physical().name in plant_ids():
        with contextlib.suppress(TypeError):
            return _remembered_score(json.dumps(spec.physical().to_dict()), episodes, seed)
    return _optimal_score(env, episodes, seed)


@lru_cache(maxsize=32)
def _remembered_score(spec: str, episodes: int, seed: int) -> Score:
    """A reference that plans takes seconds, and every score of the same env needs it."""
    return _optimal_score(EnvSpec(**json.loads(spec)), episodes, seed)


def _optimal_score(env: Any, episodes: int, seed: int) -> Score:
    testbed = Testbed(env).for_reference()
    return _score(OptimalAgent(testbed.single()), testbed, episodes, seed)


def excess_cost(agent: Any, env: Any, episodes: int = 100, seed: int = EVALUATION_SEED) -> float:
    """Score an agent on the plant's own cost J, over the same whole episodes as the reference.

    Args:
        agent: anything with SB3's `predict`, or a function or a torch module from a batch of observations to a batch of
            actions.
        env: an id, an `EnvSpec`, an env, a vector env or an SB3 `VecEnv`. An env object is copied, not stepped. The
            agent acts through its wrappers, and in its units unless the agent tells its own. Time limits do not count.
        episodes: how many to run.
        seed: that of the first episode. The others count on from it.

    Returns:
        J / J(`OptimalAgent`) − 1. It is infinite if an episode diverges.

    Example:
        >>> damper = lambda observations: -0.04 * observations[:, -1:]
        >>> 0 < excess_cost(damper, "tddp/MetalCutting-v0") < 1
        True
    """
    reference, score = optimal_score(env, episodes, seed), evaluate(agent, env, episodes, seed)
    if not 0 < reference.costs.sum() < np.inf:
        raise StabilityError("The reference costs nothing or fails on this env, so there is no excess over it.")
    return score.excess_over(reference)


@dataclass(frozen=True, eq=False)
class Response:
    """One whole episode in physical units. `inputs[k]` is held from `times[k]` on."""

    times: Array
    states: Array
    inputs: Array


def respond(agent: Policy, env: EnvSpec, seed: int, history: History | None = None) -> Response:
    testbed = Testbed(env)
    act, plant = testbed.adapted(agent), testbed.single()
    task = plant.get_wrapper_attr("task")
    observation, _ = plant.reset(seed=seed, options=None if history is None else {"history": history})
    states, actions, ended = [task.split(observation)[0][-1]], [], False
    while not ended:
        actions.append(act(observation))
        observation, _, terminated, truncated, _ = plant.step(actions[-1])
        states.append(task.split(observation)[0][-1].copy())
        ended = terminated or truncated
    return Response(task.dt * np.arange(len(states)), np.array(states), task.max_input * np.clip(actions, -1, 1))


def speed_amplification(agent: Policy, env: EnvSpec, seed: int) -> Array:
    """Each follower's root-mean-square speed deviation over the lead's, starting from uniform flow."""
    plant: Any = env.physical().make().unwrapped
    response = respond(agent, env, seed, np.zeros(plant.task.n_states))
    lead = np.linalg.norm(plant.lead_deviation(response.times))
    return np.linalg.norm(response.states[:, 1::2], axis=0) / (lead or np.nan)
