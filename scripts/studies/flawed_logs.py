"""The verdict against the truth, on logs of machines that break the learners' assumptions."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from agents import ADPAgent, IdentifiedLQRAgent
from agents.common.analysis.report import DEFAULT_TOLERANCE, Report
from agents.common.objective import Objective
from agents.common.result import Result
from agents.learning.fitting import fit
from agents.learning.learner import Learner
from agents.logs.preparation import prepare
from tddp_gym import TddpWarning
from tddp_gym.errors import LearningError

from .machines.flawed import FLAWS, Log, random_log

_LOGS_PER_SEED = 3 * len(FLAWS)
# The verdict was developed, and is tested, on lower seeds.
_FIRST_SEED = 400_000 * len(FLAWS)
_NEAR_THE_BEST, _MISS = 0.25, 2e-3


@dataclass(frozen=True)
class Outcome:
    """The verdict on a log, and the true excess of the learner's controller, whether it was handed out or not.

    An excess is infinite for an unstable loop, and NaN without a controller. `steady_excess` is that under a load.
    """

    flaw: str
    report: Report
    excess: float
    steady_excess: float


def fit_log(log: Log, kind: type[Learner]) -> Result:
    """What `from_data` finds, even if it would refuse to hand it out."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TddpWarning)
        try:
            task, data = prepare(log.data, log.task, {"window": None}, delay=None, input_delay=0.0)
        except LearningError as error:
            return Result(log.task, Report("failed", (str(error),)))
    return fit(data, Objective(task, DEFAULT_TOLERANCE), kind(None, task=task)._method)


def outcome(log: Log, kind: type[Learner]) -> Outcome:
    result = fit_log(log, kind)
    report, taps = result.report, result.taps
    if taps is None:
        return Outcome(log.flaws[0], report, np.nan, np.nan)
    excess = log.excess(taps)
    loaded = np.isfinite(excess) and {"load", "drift"} & set(log.flaws)
    return Outcome(log.flaws[0], report, excess, log.steady_excess(taps) if loaded else np.nan)


def tally(name: str, outcomes: Sequence[Outcome]) -> dict[str, str]:
    excess, steady, estimate = np.array([(o.excess, o.steady_excess, o.report.estimated_excess) for o in outcomes]).T
    status = np.array([o.report.status for o in outcomes])
    used, good, bound = status != "failed", status == "good", 3 * estimate + 1e-3

    def among(some: np.ndarray, every: np.ndarray) -> str:
        return f"{(some & every).sum()}/{every.sum()}"

    return {
        "Flaw": name,
        "Logs": str(len(outcomes)),
        "Unstable": str(np.isinf(excess).sum()),
        "Unstable of handed out": among(np.isinf(excess), used),
        "Unstable of good": among(np.isinf(excess), good),
        "Misses of good": among(excess > _MISS, good),
        "Handed out of near best": among(used, excess <= _NEAR_THE_BEST),
        "Estimate holds": among(excess <= bound, used),
        "Holds under load": among(steady <= bound, used & np.isfinite(steady)),
    }


def flawed_logs(seeds: int) -> Iterator[dict[str, str]]:
    """Three logs a seed of machines with each flaw, fitted by ADP and by identification in turn."""
    outcomes = []
    for index, flaw in enumerate(FLAWS):
        for turn, seed in enumerate(range(index, seeds * _LOGS_PER_SEED, len(FLAWS))):
            outcomes.append(outcome(random_log(_FIRST_SEED + seed), (ADPAgent, IdentifiedLQRAgent)[turn % 2]))
        yield tally(flaw, [outcome for outcome in outcomes if outcome.flaw == flaw])
    yield tally("all", outcomes)
