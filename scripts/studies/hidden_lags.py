"""ADP under a lag that each episode draws and does not show."""

import warnings
from collections.abc import Iterator

import numpy as np

from agents import ADPAgent, OptimalAgent
from agents.env_spec import EnvSpec
from agents.evaluation import evaluate, optimal_score
from tddp_gym import DelaySystem, Lag, TddpWarning
from tddp_gym.errors import LearningError

from ..output.numbers import percent

# The method was developed on lower seeds.
_FIRST_SEED, _STEPS, _DT = 100_000, 20_000, 0.05
_CHANCES = (0, 0, 0.2, 0.2, 0.2, 0.2, 0.2)
_MIDDLE_LAG = 4


def unstable_plant(seed: int) -> EnvSpec:
    """Draw a plant of 2 to 4 states whose fastest mode grows at 1 to 3 a second. Its lag is 2 to 6 steps."""
    random = np.random.default_rng([seed, 2])
    n, m = int(random.integers(2, 5)), int(random.integers(1, 3))
    A, B = random.normal(0, 1.5, (n, n)), random.normal(0, 1, (n, m))
    A += (random.uniform(1, 3) - np.linalg.eigvals(A).real.max()) * np.eye(n)
    system = DelaySystem(A, random.normal(0, 0.3, (n, n)), B, 0.4) if seed % 3 == 0 else DelaySystem(A, B=B)
    lags = {"action_lag": Lag.per_episode(_CHANCES).to_json(), "stamps": False}
    keywords = {"R": 10 ** random.uniform(-2, -1), "max_input": 1e4, "process_noise": 0.05 * (seed % 2), "dt": _DT}
    return EnvSpec("tddp/LinearDelay-v0", {"system": system, **keywords, **lags})


def _middle_design(env: EnvSpec) -> object:
    """Return the optimum for the middle lag, which is shown stamps that say so."""
    agent = OptimalAgent(env.updated(action_lag=_MIDDLE_LAG, stamps=True, action_memory=len(_CHANCES) - 1).make())
    size, m = agent.task.undelayed_size, agent.task.n_inputs
    return lambda seen: agent.predict(np.pad(np.insert(seen, size, 0.0, axis=1), ((0, 0), (0, 1 + m))))[0]


def hidden_lags(seeds: int) -> Iterator[dict[str, str]]:
    """The cost above the optimum that is told each episode's lag, on random unstable plants."""
    for seed in range(_FIRST_SEED, _FIRST_SEED + seeds):
        env = unstable_plant(seed)
        agent, bound = ADPAgent(env.make_vec(8), seed=seed), optimal_score(env)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TddpWarning)
            try:
                excess = percent(evaluate(agent.learn(_STEPS), env).excess_over(bound))
            except LearningError:
                excess = "refused"
        yield {
            "Plant": str(seed - _FIRST_SEED + 1),
            "States, inputs": f"{agent.task.n_states}, {agent.task.n_inputs}",
            "Optimum for the middle lag": percent(evaluate(_middle_design(env), env).excess_over(bound)),
            "ADP": excess,
            "Its own estimate": percent(agent.report.estimated_excess) if excess != "refused" else "–",
            "Verdict": agent.report.status,
        }
