"""How often stiction is named, in simulated loops with and without it."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from agents import ADPAgent
from tddp_gym import TddpWarning
from tddp_gym.errors import LearningError

from .machines.loops import valve_log

# The search for a band was developed on lower seeds.
_FIRST_SEED, _LOOPS_A_SEED = 400_000, 10


@dataclass(frozen=True)
class Outcome:
    """`dead_time_ratio` is the fitted dead time over the true one, each with half of its second lag."""

    is_named: bool
    status: str = "failed"
    dead_time_ratio: float = np.nan
    true_peak: float = np.nan


def outcome(seed: int, sticks: bool, cycles: bool) -> Outcome:
    log = valve_log(seed, sticks, cycles)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TddpWarning)
        try:
            agent = ADPAgent.from_data(outputs=log.outputs, inputs=log.inputs, setpoints=log.setpoints, dt=1)
        except LearningError as error:
            return Outcome("stiction" in str(error))
    report, truth = agent.report, log.process
    # The controller moves between rows, which takes half a row from the dead time that a held input would show.
    ratio = np.nan if report.process is None else (report.process.apparent_dead_time + 0.5) / (truth.half_rule[1] - 0.5)
    peak = truth.plant.peak_sensitivity(agent.controller())
    return Outcome("stiction" in " ".join(report.problems), report.status, ratio, peak)


def sticky_valves(seeds: int) -> Iterator[dict[str, str]]:
    """Loops with set-point steps, and loops that cycle at a fixed set point."""
    for cycles, sticks in itertools.product((False, True), (True, False)):
        found = [outcome(_FIRST_SEED + case, sticks, cycles) for case in range(_LOOPS_A_SEED * seeds)]
        close = sum(each.is_named and 0.5 <= each.dead_time_ratio <= 2 for each in found)
        yield {
            "Log": "cycles at a fixed set point" if cycles else "set-point steps",
            "Valve": "sticks" if sticks else "sound",
            "Loops": str(len(found)),
            "Stiction named": str(sum(each.is_named for each in found)),
            "… with the dead time within a factor of two": "–" if cycles else str(close),
            "Controllers": str(sum(each.status != "failed" for each in found)),
            "Good": str(sum(each.status == "good" for each in found)),
            "Unstable": str(sum(each.true_peak == np.inf for each in found)),
        }
