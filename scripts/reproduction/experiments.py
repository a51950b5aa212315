"""The paper's two examples, for one seed. The constants here are what the paper leaves open."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agents.adp.agent import ADPAgent
from agents.adp.algorithm1 import Result, algorithm1
from agents.baselines.discrete_adp import discrete_policy_iteration
from agents.baselines.model_based import DLQRAgent, OptimalAgent
from agents.common.interface.env_link import link_to
from agents.data import Episode, Trajectories
from agents.env_spec import EnvSpec
from agents.evaluation import EVALUATION_SEED, evaluate
from agents.learning.exploration import collect
from agents.learning.linear_agent import LinearAgent
from tddp_gym import Gain, TddpWarning
from tddp_gym.errors import LearningError
from tddp_gym.validation import Array

from .errors import gain_errors

DT = 0.005
DURATION = 100.0
RESTARTS = 100
INTERVAL = 0.02
LONG_INTERVAL = 0.2
NOISE = 0.2**0.5
COARSE_DT = 0.1
CHOICES = (
    f"Where the paper is silent: samples every {DT} s; {DURATION:g} s of data, as {RESTARTS} runs from fresh histories "
    f"or as one run; intervals of {INTERVAL} s; noise of deviation √0.2; no input limit; costs over 10 s (cutting) and "
    "50 s (traffic), from a new random history for each seed."
)


@dataclass(frozen=True)
class Example:
    """A plant and its exploration, `amplitude` times a sum of `sines` sines with frequencies up to `bandwidth`."""

    env: EnvSpec
    amplitude: float
    sines: int
    bandwidth: float


_UNLIMITED = {"dt": DT, "max_input": 1e6}
CUTTING = Example(EnvSpec("tddp/MetalCutting-v0", _UNLIMITED), 20.0, 50, 10.0)
TRAFFIC = Example(EnvSpec("tddp/MixedTraffic-v0", _UNLIMITED), 1.0, 200, 100.0)


def explore(example: Example, seed: int, runs: int, **changes: float) -> Trajectories:
    """u = u₁ + the paper's sines, for `DURATION` seconds in all."""
    envs = example.env.updated(**changes, episode_duration=2 * DURATION).make_vec(runs)
    task = link_to(envs).task()
    times = task.dt * np.arange(round(DURATION / task.dt)).reshape(runs, -1).T
    frequencies = np.random.default_rng([seed, 1]).uniform(-example.bandwidth, example.bandwidth, example.sines)
    first = envs.reset(seed=seed * RESTARTS)[0]
    states, inputs = [task.split(first)[0][:, -1]], []
    for signal in example.amplitude * np.sin(times[..., None] * frequencies).sum(-1, keepdims=True):
        inputs.append(np.clip(signal - states[-1] @ task.behaviour_gain.T, -task.max_input, task.max_input))
        states.append(task.split(envs.step(inputs[-1] / task.max_input)[0])[0][:, -1].copy())
    return Trajectories(tuple(Episode.from_lockstep(task, first, states[1:], inputs)), task.dt, task=task)


def controller(env: EnvSpec, control_law: Gain | Array) -> LinearAgent:
    agent = LinearAgent(env.make())
    agent.use(control_law)
    return agent


def cost(agent: LinearAgent, env: EnvSpec, seed: int) -> float:
    """Infinite for an unstable loop, whose cost over a finite time says nothing."""
    score = evaluate(agent, env, 1, EVALUATION_SEED + seed)
    return np.inf if score.profile[-1] > 0.1 * score.profile[: len(score.profile) // 5].max() else float(score.costs[0])


def costs(gains: Sequence[Gain], env: EnvSpec, seed: int) -> list[float]:
    return [cost(controller(env, gain), env, seed) for gain in gains]


def _learn(data: Trajectories, interval: float = INTERVAL) -> Result:
    assert data.task is not None
    return algorithm1(data.task, data, round(interval / DT))


def _default_agent_cost(data: Trajectories, env: EnvSpec, seed: int) -> float:
    """Infinite if the agent refuses to give a controller."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TddpWarning)
        try:
            return cost(ADPAgent.from_data(data), env, seed)
        except LearningError:
            return np.inf


@dataclass(frozen=True, eq=False)
class Outcome:
    """The runs that the figures draw, and the numbers for the table by name."""

    cutting: Result
    noisy: Result
    traffic: Result
    numbers: dict[str, float]


def run_seed(seed: int) -> Outcome:
    numbers: dict[str, float] = {}
    results = {}
    for name, example in (("cutting", CUTTING), ("traffic", TRAFFIC)):
        env, data = example.env, explore(example, seed, RESTARTS)
        results[name], single = _learn(data), _learn(explore(example, seed, 1))
        initial, learned, from_one = costs(
            [results[name].gains[0], results[name].gains[-1], single.gains[-1]], env, seed
        )
        optimal = cost(OptimalAgent(env.make()), env, seed)
        numbers |= {
            f"{name} iterations": len(results[name].gains) if results[name].converged else np.inf,
            f"{name} initial": initial,
            f"{name} learned": learned,
            f"{name} ratio": initial / learned,
            f"{name} excess": learned / optimal - 1,
            f"{name} excess, one run": from_one / optimal - 1,
        }
    plant = TRAFFIC.env.make()
    for label, gain in (("", results["traffic"].gains[-1]), (", one run", single.gains[-1])):
        numbers[f"K0{label}"], numbers[f"K1{label}"] = gain_errors(gain, plant)

    env, learned = CUTTING.env, numbers["cutting learned"]
    data = explore(CUTTING, seed, RESTARTS, observation_noise=NOISE)
    noisy = _learn(data)
    numbers["noise iterations"] = len(noisy.gains) if noisy.converged else np.inf
    numbers["noise"] = costs(noisy.gains[-1:], env, seed)[0]
    numbers["noise, long"] = costs(_learn(data, LONG_INTERVAL).gains[-1:], env, seed)[0]
    numbers["noise, default agent"] = _default_agent_cost(data, env, seed)
    coarse = env.updated(dt=COARSE_DT)
    numbers["dlqr"] = cost(DLQRAgent(coarse.make()), coarse, seed)
    sampled = {
        "discrete": explore(CUTTING, seed, RESTARTS, dt=COARSE_DT),
        "discrete, one run": explore(CUTTING, seed, 1, dt=COARSE_DT),
        "discrete, random": collect(link_to(coarse.make()), round(DURATION / COARSE_DT), seed),
    }
    for label, data in sampled.items():
        taps = discrete_policy_iteration(link_to(coarse.make()).task(), data).taps
        numbers[label] = np.inf if taps is None else cost(controller(coarse, taps), coarse, seed)
    for label in ("noise", "noise, long", "noise, default agent", "dlqr", *sampled):
        numbers[f"{label} loss"] = numbers[label] / learned - 1
    return Outcome(results["cutting"], noisy, results["traffic"], numbers)
