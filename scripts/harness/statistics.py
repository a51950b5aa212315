"""What the seeds of one agent on one env add up to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import trim_mean

from .runs import RunResult

THRESHOLDS = (0.1, 0.01, 0.001)
_RESAMPLES = 2_000


@dataclass(frozen=True)
class Summary:
    """Medians over seeds. The interval is a 95% bootstrap of the excess; a threshold never held gives infinity.

    A count is NaN if it is unknown.
    """

    env: str
    agent: str
    told: str
    seeds: int
    cost: float
    excess: float
    excess_low: float
    excess_high: float
    unstable_share: float
    collision_share: float
    env_steps: float
    resets: float
    seconds: float
    steps_to_10_percent: float
    steps_to_1_percent: float
    steps_to_01_percent: float
    refused_share: float
    lowest_cost: float
    highest_cost: float


def group(results: Sequence[RunResult]) -> dict[str, dict[str, list[RunResult]]]:
    """By env, then by agent, in order of appearance."""
    groups: dict[str, dict[str, list[RunResult]]] = {}
    for run in results:
        groups.setdefault(str(run.config.env), {}).setdefault(run.config.agent, []).append(run)
    return groups


def bootstrap_interval(runs: Sequence[RunResult]) -> tuple[float, float]:
    """Of the median excess, resampling the seeds and, for all seeds alike, the evaluation histories."""
    if runs[0].reference_costs is None:
        return np.nan, np.nan
    random, costs = np.random.default_rng(0), np.array([run.costs for run in runs])
    histories = random.integers(costs.shape[1], size=(_RESAMPLES, costs.shape[1]))
    ratios = costs[:, histories].sum(-1) / np.array(runs[0].reference_costs)[histories].sum(-1)
    seeds = random.integers(len(runs), size=ratios.shape)
    medians = np.median(np.take_along_axis(ratios, seeds, axis=0), axis=0) - 1
    low, high = np.quantile(medians, [0.025, 0.975], method="nearest")
    return float(low), float(high)


def scores_by_env(results: Sequence[RunResult], agent: str) -> list[np.ndarray]:
    """J(reference) / J(agent) of each run: 1 at the reference, and 0 for a runaway."""
    runs = [agents[agent] for agents in group(results).values() if agent in agents]
    return [np.array([1 / (1 + run.excess()) for run in seeds]) for seeds in runs if seeds[0].reference_costs]


def interquartile_mean(scores: Sequence[np.ndarray]) -> tuple[float, float, float]:
    """Over all runs, and its 95% interval when each env's runs are resampled (Agarwal et al. 2021)."""
    random = np.random.default_rng(0)
    resampled = np.hstack([random.choice(runs, (_RESAMPLES, len(runs))) for runs in scores])
    low, high = np.quantile(trim_mean(resampled, 0.25, axis=1), [0.025, 0.975])
    return float(trim_mean(np.concatenate(scores), 0.25)), float(low), float(high)


def performance_profile(scores: Sequence[np.ndarray], levels: np.ndarray) -> np.ndarray:
    """The share of runs above each level, where each env counts alike."""
    return np.mean([np.mean(runs[:, None] > levels, axis=0) for runs in scores], axis=0)


def steps_to_reach(run: RunResult, threshold: float) -> float:
    """The first checkpoint from which the excess stays at or below `threshold`."""
    if run.has_unknown_steps:
        return np.nan
    reached = np.inf
    for steps, cost in reversed(run.curve):
        if not run.excess(cost) <= threshold:
            break
        reached = steps
    return reached


def summarise(runs: Sequence[RunResult]) -> Summary:
    def median(values: Sequence[float]) -> float:
        return float(np.median(values))

    first, costs = runs[0], [float(np.mean(run.costs)) for run in runs]
    to_10, to_1, to_01 = (median([steps_to_reach(run, threshold) for run in runs]) for threshold in THRESHOLDS)
    return Summary(
        str(first.config.env),
        first.label,
        first.told,
        len(runs),
        median(costs),
        median([run.excess() for run in runs]),
        *bootstrap_interval(runs),
        float(np.mean([run.unstable for run in runs])),
        float(np.mean([run.collisions / len(run.costs) for run in runs])),
        median([np.nan if run.has_unknown_steps else run.env_steps for run in runs]),
        median([run.resets or (np.nan if run.config.steps else 0) for run in runs]),
        median([run.seconds for run in runs]),
        to_10,
        to_1,
        to_01,
        float(np.mean([run.refused for run in runs])),
        min(costs),
        max(costs),
    )
