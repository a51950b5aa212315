"""Helpers that several test files share."""

import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np

import tddp_gym
from agents import OptimalAgent
from agents.data import read_log
from tddp_gym.envs import plant_ids

CUTTING, TRAFFIC, LINEAR = "tddp/MetalCutting-v0", "tddp/MixedTraffic-v0", "tddp/LinearDelay-v0"
CUTTING_NONLINEAR, TRAFFIC_NONLINEAR = "tddp/MetalCuttingNonlinear-v0", "tddp/MixedTrafficNonlinear-v0"
ALL_ENVS = [name for name in gym.registry if name.startswith("tddp/")]
PLANTS = plant_ids()
ROOT = Path(__file__).parent.parent
SAMPLES = ROOT / "tests" / "samples"
NOISE = 0.2**0.5
STICK = "tddp/StickBalancing-v0"
LAGS = {"action_lag": [0.2, 0.3, 0.0, 0.3], "sensor_lag": [0.4, 0.3, 0.2]}
NETWORK_LAGS = [
    tddp_gym.Lag.outages(2, begin=0.1, end=0.3),
    tddp_gym.Lag.per_episode([0, 0.5, 0, 0.5]),
    tddp_gym.Lag.trace([1, 1, 2, None, 5, 3, 0]),
]
FALLING = {"system": tddp_gym.DelaySystem([[0, 1], [9, 0]], B=[0, 1]), "Q": [10, 1], "R": 0.01, "max_input": 1e4}


def linear_env(*system, **keywords):
    return gym.make(LINEAR, system=tddp_gym.DelaySystem(*system), **keywords)


def problem(env_id, **keywords):
    env = gym.make(env_id, **keywords).unwrapped
    return env.system, env.task.Q, env.task.R


def play(env, inputs, **reset):
    """The state after each of the held inputs, and the total cost."""
    task = env.unwrapped.task
    env.reset(**reset)
    steps = [env.step(u * np.ones(task.n_inputs) / task.max_input) for u in np.asarray(inputs, dtype=float)]
    return np.array([task.split(step[0])[0][-1] for step in steps]), -sum(step[1] for step in steps)


def episode_cost(env, act, **reset):
    observation, total, ended = env.reset(**reset)[0], 0.0, False
    while not ended:
        observation, reward, _, ended, _ = env.step(act(observation))
        total -= reward
    return total


def acting(agent, max_input):
    """In double precision, and whatever input limit the agent was made for."""
    return lambda observation: -agent.taps @ observation / max_input


def relative(value, truth):
    return np.abs(np.subtract(value, truth)).max() / np.abs(truth).max()


def cutting_log(rows=1500, seed=0):
    """One run from rest under a smooth force: rows of time, position, velocity and force."""
    random, times = np.random.default_rng(seed), 0.05 * np.arange(rows)
    force = 6 * np.sin(np.outer(times, random.uniform(0, 10, 30)) + random.uniform(0, 7, 30)).sum(1)
    states, _ = play(gym.make(CUTTING, episode_duration=1e4), force[:-1], options={"history": [0, 0]})
    return np.column_stack([times, np.vstack([[0, 0], states]), force])


def excess_on_own_histories(agent):
    """The excess cost on the cutting plant from histories that the plant itself has produced."""
    env, totals = gym.make(CUTTING).unwrapped, np.zeros(2)
    for index, controller in enumerate((agent, OptimalAgent(env))):
        for seed in range(4):
            play(env, np.random.default_rng(seed).normal(0, 40 * (seed % 2), 40), seed=seed)
            for _ in range(150):
                totals[index] -= env.step(acting(controller, 250)(env.latest_observation))[1]
    return totals[0] / totals[1] - 1


def read_with_notices(path, content, states="y", inputs="u", **options):
    """What `read_log` makes of a file with this text, and its notices as one string."""
    path.write_text(content, encoding="utf-8")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tddp_gym.TddpWarning)
        data = read_log(path, states, inputs, **options)
    return data, " ".join(str(warning.message) for warning in caught)
