"""How well the delays and the timing of the input are found, on simulated machines."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from agents.common.identify.delay import estimate_delay, estimate_input_delay
from agents.data import load_data
from agents.logs.cleaning.input_timing import check_input_timing
from agents.logs.cleaning.spikes import without_spikes
from tddp_gym.errors import LearningError

from .machines.delayed import INPUTS, NOISES, PLANTS, WINDOW, Log, machine


def _machines(kind: str, seeds: int, prompt: bool = False) -> Iterator[Log]:
    """Three machines a seed, one for each drive, with the noise levels in turn."""
    for seed in range(seeds):
        for index, drive in enumerate(INPUTS):
            yield machine(kind, drive, NOISES[(seed + index) % len(NOISES)], 100 + seed, prompt=prompt)


def _delay_errors(log: Log) -> tuple[float, float]:
    task, data = log.posed("estimate")
    try:
        input_delay, _ = estimate_input_delay(task, data, WINDOW)
    except LearningError:
        return np.inf, np.inf
    delay, _ = estimate_delay(replace(task, input_delay=input_delay), data)
    return abs(input_delay - log.input_delay), abs(delay - log.delay)


def dead_times(seeds: int) -> Iterator[dict[str, str]]:
    """Both delays estimated at once from 2,000 rows, with a window of 40 steps. Errors are in steps."""
    for kind in PLANTS:
        dead, state = np.transpose([_delay_errors(log) for log in _machines(kind, seeds)])
        yield {
            "Plant": kind,
            "Dead time within a step": f"{(dead <= 1).sum()}/{len(dead)}",
            "Median error": f"{np.median(dead):.2f}",
            "Worst error": f"{dead.max():.2f}",
            "State delay within a step": f"{(state <= 1).sum()}/{len(state)}",
        }


def _timing_noticed(log: Log) -> bool:
    try:
        return bool(check_input_timing(*log.posed(log.delay)))
    except LearningError:
        return True


def log_faults(seeds: int) -> Iterator[dict[str, str]]:
    """Misplaced inputs, and spikes of 5 deviations in 6 of 2,000 rows, on machines with no dead time."""
    for kind in PLANTS:
        counts, logs = np.zeros(4, int), list(_machines(kind, seeds, prompt=True))
        for seed, log in enumerate(logs):
            random, spiked = np.random.default_rng(seed), log.states.copy()
            rows = 1 + random.choice(len(spiked) - 2, 6, replace=False)
            spiked[rows, 0] += 5 * log.states[:, 0].std() * random.choice([-1, 1], 6)
            repaired = without_spikes(load_data(spiked, log.inputs, dt=1))[0].episodes[0].states
            touched = without_spikes(log.posed(0)[1])[1]
            found = (repaired != spiked)[rows, 0].sum()
            counts += [_timing_noticed(log.misplaced()), _timing_noticed(log), found, bool(touched)]
        names = ("Misplaced inputs noticed", "False alarms", "Spikes replaced", "Clean logs changed")
        totals = len(logs) * np.array([1, 1, 6, 1])
        yield {"Plant": kind} | {name: f"{a}/{b}" for name, a, b in zip(names, counts, totals, strict=True)}
