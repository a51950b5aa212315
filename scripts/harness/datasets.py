"""Minari data sets of any agent on any env, with the optimum as their reference score."""

import copy
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from agents.baselines.model_based import OptimalAgent
from agents.env_spec import EnvSpec
from agents.evaluation import EVALUATION_SEED
from agents.scoring import Testbed
from tddp_gym.errors import InvalidInputError, MissingExtraError

from .comparison import optimum_label

try:
    import minari
    from minari.data_collector import EpisodeBuffer
    from minari.dataset.minari_dataset import DATASET_ID_RE
    from minari.storage import get_dataset_path
except ImportError:
    raise MissingExtraError.naming("offline", "Writing a Minari data set") from None

REFERENCE_EPISODES = 100
# The medium agent costs this many times the optimum, unless random actions cost less than its square.
_MEDIUM_COST = 2.0
_BISECTIONS, _TRIAL_EPISODES = 10, 10


class RandomAgent:
    """Draws each action from the env's action space."""

    def __init__(self, space: gym.Space, seed: int) -> None:
        self._space = copy.deepcopy(space)
        self._space.seed(seed)

    def predict(self, observations: Any) -> np.ndarray:
        return np.array([self._space.sample() for _ in observations])


class NoisyAgent:
    """Mixes an agent's actions with a share of uniform random ones."""

    def __init__(self, agent: OptimalAgent, share: float, seed: int) -> None:
        self.agent, self.share, self.task = agent, share, agent.task
        self._random = np.random.default_rng(seed)

    def predict(self, observations: Any, **memory: Any) -> tuple[np.ndarray, Any]:
        actions, state = self.agent.predict(observations, **memory)
        return (1 - self.share) * actions + self.share * self._random.uniform(-1, 1, actions.shape), state


def expert(env: EnvSpec) -> OptimalAgent:
    if optimum_label(env) is None:
        raise InvalidInputError(f"{env} has no known optimum, so no medium or expert agent. Name one with --agents.")
    return OptimalAgent(env.make())


def medium(env: EnvSpec, seed: int) -> NoisyAgent:
    """Return the optimum with as large a share of random actions as doubles its cost."""
    optimum = expert(env)

    def cost(share: float) -> float:
        return -mean_return(NoisyAgent(optimum, share, seed), env, _TRIAL_EPISODES)

    least, low, high = cost(0.0), 0.0, 1.0
    wanted = min(_MEDIUM_COST * least, math.sqrt(least * cost(1.0)))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if cost(middle) < wanted else (low, middle)
    return NoisyAgent(optimum, (low + high) / 2, seed)


def _stacked(space: gym.Space, elements: list[Any]) -> Any:
    return concatenate(space, elements, create_empty_array(space, len(elements)))  # type: ignore[arg-type]


def _episode(env: gym.Env, act: Callable[[Any], Any], seed: int, most_steps: float) -> EpisodeBuffer:
    space, observations = env.action_space, [env.reset(seed=seed)[0]]
    actions, rewards, terminated, truncated = [], [], False, False
    while not (terminated or truncated):
        action = act(observations[-1])
        if isinstance(space, gym.spaces.Box):
            # The env gets exactly what the data set stores.
            action = np.clip(action, space.low, space.high).astype(space.dtype)
        observation, reward, terminated, truncated, _ = env.step(action)
        observations.append(copy.deepcopy(observation))
        actions.append(action)
        rewards.append(float(reward))
        truncated = truncated or len(rewards) >= most_steps
    earlier = [False] * (len(rewards) - 1)
    return EpisodeBuffer(
        seed=seed,
        observations=_stacked(env.observation_space, observations),
        actions=_stacked(space, actions),
        rewards=rewards,
        terminations=[*earlier, bool(terminated)],
        truncations=[*earlier, bool(truncated)],
    )


def episodes(agent: Any, spec: EnvSpec, seed: int, steps: float = math.inf) -> Iterator[EpisodeBuffer]:
    """Run episodes with the seeds `seed`, `seed` + 1, …, and cut the last one short at `steps` in all."""
    env, testbed = spec.make(), Testbed(spec, sensor_noise=True)
    for episode_seed in itertools.count(seed):
        if steps <= 0:
            return
        episode = _episode(env, testbed.adapted(agent, to_env=True), episode_seed, steps)
        steps -= len(episode.rewards)
        yield episode


def mean_return(agent: Any, env: EnvSpec, count: int = REFERENCE_EPISODES) -> float:
    """Return the mean sum of the env's own rewards, over the episodes on which agents are scored."""
    runs = itertools.islice(episodes(agent, env, EVALUATION_SEED), count)
    return float(np.mean([sum(run.rewards) for run in runs]))


def reference_scores(env: EnvSpec) -> dict[str, float]:
    """Return Minari's keywords for the returns of random actions and of the optimum, if one is known."""
    if optimum_label(env) is None:
        return {}
    random = RandomAgent(env.make().action_space, EVALUATION_SEED)
    return {"ref_min_score": mean_return(random, env), "ref_max_score": mean_return(expert(env), env)}


def require_new(dataset_id: str) -> None:
    if not DATASET_ID_RE.fullmatch(dataset_id):
        raise InvalidInputError(f"{dataset_id} is no Minari id. Use letters, digits, - and _, and two or more of them.")
    if (path := get_dataset_path(dataset_id)).exists():
        raise InvalidInputError(f"The Minari data set {dataset_id} exists in {path}. Choose another name.")


def write(dataset_id: str, runs: list[EpisodeBuffer], spec: EnvSpec, label: str, scores: dict[str, float]) -> None:
    about = f"{label} on {spec}." + (f" The top reference score is that of: {optimum_label(spec)}." if scores else "")
    with warnings.catch_warnings():
        # Minari asks for an author and a link, which only the user can give.
        warnings.filterwarnings("ignore", "`(author|author_email|code_permalink|eval_env)` is set to None")
        minari.create_dataset_from_buffers(
            dataset_id,
            runs,
            spec.make(),
            algorithm_name=label,
            description=about,
            num_episodes_average_score=REFERENCE_EPISODES,
            jpeg_encoding=False,
            **scores,
        )
