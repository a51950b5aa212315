"""Scoring agents on the true quadratic cost, over the same histories."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from tddp_gym import validation
from tddp_gym.basis import History
from tddp_gym.errors import StabilityError, TddpWarning
from tddp_gym.validation import Array

from .env_spec import EnvSpec
from .scoring import Policy, Score, Testbed
from .scoring.reference import Reference, reference_score

EVALUATION_SEED = 1_000_000


def _checked(episodes: int, seed: int) -> tuple[int, int]:
    return validation.count("episodes", episodes), validation.count("seed", seed, 0)


def evaluate(
    agent: Any, env: Any, episodes: int = 100, seed: int = EVALUATION_SEED, *, sensor_noise: bool = False
) -> Score:
    """Run whole episodes with the seeds `seed`, `seed` + 1, …; see `excess_cost`."""
    return Testbed(env, sensor_noise).run(agent, *_checked(episodes, seed))


def optimal_score(
    env: Any, episodes: int = 100, seed: int = EVALUATION_SEED, *, sensor_noise: bool = False
) -> Reference:
    """Run the reference on the same episodes."""
    return reference_score(Testbed(env, sensor_noise), *_checked(episodes, seed))


def excess_cost(
    agent: Any, env: Any, episodes: int = 100, seed: int = EVALUATION_SEED, *, sensor_noise: bool = False
) -> float:
    """Score an agent on the plant's own cost J, over the same whole episodes as the reference.

    Args:
        agent: anything with a batched `predict`, as SB3's and d3rlpy's models have, or a function or a torch module
            from a batch of observations to a batch of actions.
        env: an id, an `EnvSpec`, an env, a vector env or an SB3 `VecEnv`. An env object is copied, not stepped. The
            agent acts through its wrappers, and in its units unless the agent tells its own. Time limits do not count.
        episodes: how many to run.
        seed: that of the first episode. The others count on from it.
        sensor_noise: whether the agent meets the env's `observation_noise`. The reference still sees the true state.
            Where only outputs are measured, both always meet it.

    Returns:
        J / J(reference) − 1, which is infinite if an episode diverges. The reference is `OptimalAgent`, which is told
        each episode's plant and lags where those are hidden. A warning says if it runs away or can be beaten.

    Example:
        >>> damper = lambda observations: -0.04 * observations[:, -1:]
        >>> 0 < excess_cost(damper, "tddp/MetalCutting-v0") < 1
        True
    """
    testbed, run = Testbed(env, sensor_noise), _checked(episodes, seed)
    reference = reference_score(testbed, *run)
    if not 0 < reference.costs.sum() < np.inf:
        raise StabilityError("The reference costs nothing or fails on this env, so there is no excess over it.")
    score = testbed.run(agent, *run)
    if flaw := reference.beaten_by(score, "this agent").flaw:
        warnings.warn(flaw, TddpWarning, stacklevel=2)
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
