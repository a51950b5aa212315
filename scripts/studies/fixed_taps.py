"""How near a fixed linear controller comes on the plants that need more, searched for on the simulator itself."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import minimize

from agents import excess_cost
from agents.baselines.model_based import held_optimum
from agents.env_spec import EnvSpec
from agents.learning.linear_agent import LinearAgent
from tddp_gym.validation import Array

from ..output.numbers import percent

_HARD_PLANTS = ("tddp/Milling-v0", "tddp/PendulumSwingUp-v0", "tddp/MackeyGlass-v0")
_POPULATION, _GENERATIONS, _EPISODES = 32, 120, 32
_DESCENT_STEPS, _NUDGE = 60, 1e-3


def _costs(env: EnvSpec, candidates: int, episodes: int) -> Callable[[Array, int], Array]:
    """The logarithm of each candidate's mean cost. All meet the same starts, which a number chooses."""
    envs: Any = env.make_vec(candidates * episodes)
    task = envs.task

    def costs(taps: Array, draw: int) -> Array:
        observations, total = envs.reset(seed=[*range(draw * episodes, (draw + 1) * episodes)] * candidates)[0], 0.0
        for _ in range(envs.prototype.episode_steps):
            windows = observations[:, : task.window_size].reshape(candidates, episodes, -1)
            observations, rewards, *_ = envs.step((windows @ taps[:, :, None]).reshape(-1, 1) / -task.max_input)
            total -= rewards
        return np.log(np.reshape(total, (candidates, -1)).mean(1))

    return costs


def _evolved(env: EnvSpec, start: Array, directions: Array, seed: int) -> Array:
    """An evolution strategy that adapts its covariance. It needs no gradient, so it suits chaos and saturation."""
    costs, random, mean = _costs(env, _POPULATION, _EPISODES), np.random.default_rng(seed), start
    weights = np.log(_POPULATION / 2 + 0.5) - np.log(np.arange(1, _POPULATION // 2 + 1))
    weights, rate, shape = weights / weights.sum(), min(0.3, 3 / len(start)), np.eye(len(start))
    for generation in range(_GENERATIONS):
        moves = random.standard_normal((_POPULATION // 2, len(start))) @ np.linalg.cholesky(shape).T
        moves = np.vstack([moves, -moves])
        best = moves[costs(mean + moves @ directions, 1 + generation + _GENERATIONS * seed).argsort()[: len(weights)]]
        mean, shape = mean + weights @ best @ directions, (1 - rate) * shape + rate * best.T * weights @ best
    return mean


def _descended(env: EnvSpec, start: Array, directions: Array) -> Array:
    """BFGS on differences, which suits a smooth cost."""
    costs, nudges = _costs(env, len(start) + 1, 2 * _EPISODES), _NUDGE * np.eye(len(start) + 1, len(start), -1)

    def objective(move: Array) -> tuple[float, Array]:
        here, *nearby = costs(start + (move + nudges) @ directions, 0)
        return here, (nearby - here) / _NUDGE

    found = minimize(
        objective, 0 * start, jac=True, method="L-BFGS-B", options={"maxfun": _DESCENT_STEPS, "maxcor": 50}
    )
    return start + found.x @ directions


def linear_controllers(env: EnvSpec, seeds: int) -> dict[str, Array]:
    """The taps of the linearised optimum, and what each search finds. Every second one starts from no feedback."""
    plant: Any = env.make().unwrapped
    start = held_optimum(plant.system, plant.task)[1][0]
    envs: Any = env.make_vec(256)
    windows, random = [envs.reset(seed=0)[0]], np.random.default_rng(0)
    windows += [envs.step(random.uniform(-1, 1, (256, 1)))[0] for _ in range(2 * len(start))]
    signals = np.vstack(windows)[:, : len(start)]
    values, vectors = np.linalg.eigh(np.corrcoef(signals.T))
    # Each direction moves the input by about a third of its limit.
    directions = (vectors / np.sqrt(values + 1e-3)).T / signals.std(0) * plant.task.max_input / 3
    found = {"the linearised optimum": start, "descent": _descended(env, start, directions / 10)}
    for seed in range(seeds):
        found[f"evolution {seed + 1}"] = evolved = _evolved(env, start * (seed % 2 == 0), directions, seed)
        found[f"evolution {seed + 1} and descent"] = _descended(env, evolved, directions / 10)
    return found


def fixed_taps(seeds: int) -> Iterator[dict[str, str]]:
    """The excess cost of fixed linear controllers, clipped to the limit, on the plants that need more."""
    for env in map(EnvSpec, _HARD_PLANTS):
        agent, excess = LinearAgent(env.make()), {}
        for name, taps in linear_controllers(env, seeds).items():
            agent.use(taps)
            excess[name] = excess_cost(agent, env)
        best = min(excess, key=excess.__getitem__)
        yield {
            "Env": env.name,
            "Linearised optimum": percent(excess["the linearised optimum"]),
            "Best fixed taps": percent(excess[best]),
            "Found by": best,
        }
