"""Scoring agents on the true quadratic cost, over the same histories."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from tddp_gym import validation
from tddp_gym.basis import History
from tddp_gym.validation import Array

from .baselines.model_based import OptimalAgent
from .env_spec import EnvSpec

EVALUATION_SEED = 1_000_000


class Policy(Protocol):
    def predict(self, observation: Any, *, deterministic: bool = ...) -> tuple[np.ndarray, Any]: ...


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


def evaluate(agent: Policy, env: EnvSpec | str, episodes: int = 100, seed: int = EVALUATION_SEED) -> Score:
    """Run episodes with the seeds `seed`, `seed` + 1, … on the env without observation noise."""
    spec = EnvSpec(env) if isinstance(env, str) else env
    envs = spec.without_observation_noise().make_vec(validation.count("episodes", episodes))
    observations, _ = envs.reset(seed=validation.count("seed", seed, 0))
    costs, profile = np.zeros(episodes), []
    running, collided = np.ones(episodes, dtype=bool), np.zeros(episodes, dtype=bool)
    while running.any():
        observations, rewards, terminated, truncated, info = envs.step(
            agent.predict(observations, deterministic=True)[0]
        )
        costs[running] -= rewards[running]
        profile.append(-rewards[running].sum() / episodes)
        for flags in (info, info.get("final_info", {})):
            costs[running & flags.get("diverged", False)] = np.inf
            collided |= running & flags.get("collision", False)
        running &= ~(terminated | truncated)
    envs.close()
    return Score(costs, np.array(profile), int(collided.sum()))


def optimal_score(env: EnvSpec, episodes: int = 100, seed: int = EVALUATION_SEED) -> Score:
    return evaluate(OptimalAgent(env.make()), env, episodes, seed)


def excess_cost(agent: Policy, env: EnvSpec | str, episodes: int = 100, seed: int = EVALUATION_SEED) -> float:
    """J / J(OptimalAgent) − 1 over the same histories."""
    spec = EnvSpec(env) if isinstance(env, str) else env
    return evaluate(agent, spec, episodes, seed).excess_over(optimal_score(spec, episodes, seed))


@dataclass(frozen=True, eq=False)
class Response:
    """One episode. `inputs[k]` is held from `times[k]` on."""

    times: Array
    states: Array
    inputs: Array


def respond(agent: Policy, env: EnvSpec, seed: int, history: History | None = None) -> Response:
    plant = env.without_observation_noise().make()
    task = plant.get_wrapper_attr("task")
    observation, _ = plant.reset(seed=seed, options=None if history is None else {"history": history})
    states, actions, ended = [task.split(observation)[0][-1]], [], False
    while not ended:
        actions.append(agent.predict(observation, deterministic=True)[0])
        observation, _, terminated, truncated, _ = plant.step(actions[-1])
        states.append(task.split(observation)[0][-1].copy())
        ended = terminated or truncated
    return Response(task.dt * np.arange(len(states)), np.array(states), task.max_input * np.clip(actions, -1, 1))


def speed_amplification(agent: Policy, env: EnvSpec, seed: int) -> Array:
    """Each follower's root-mean-square speed deviation over the lead's, starting from uniform flow."""
    plant: Any = env.make().unwrapped
    response = respond(agent, env, seed, np.zeros(plant.task.n_states))
    lead = np.linalg.norm(plant.lead_deviation(response.times))
    return np.linalg.norm(response.states[:, 1::2], axis=0) / (lead or np.nan)
