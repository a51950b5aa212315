"""The verdict from outputs against the truth: loops as they are logged in a plant, and machines with flaws."""

import csv
import itertools
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from agents import ADPAgent
from agents.common.io.files import atomic_path
from tddp_gym import TddpWarning
from tddp_gym.errors import LearningError

from .machines import flawed, loops
from .machines.plant import Plant

# The verdict was developed, and is tested, on lower seeds.
FIRST_SEED = 3_000
# A stated peak sensitivity holds if the true one is within this share of it.
_WITHIN = 0.3
# The word by which a message names what is wrong with a log.
_NAMES = {
    "compressed": "compression",
    "sticky valve": "stiction",
    "curved valve": "changes with the level",
    "fixed set point": "tep the set point",
}


@dataclass(frozen=True)
class Case:
    """`test` is a way to log a loop of the shape `kind`; or a machine's flaw, where `kind` says what is asked for."""

    seed: int
    test: str
    kind: str


@dataclass(frozen=True)
class Outcome(Case):
    """The peak sensitivity that was stated and the true one, which is infinite for an unstable loop.

    `named` lists the faults that the messages name. `load_error` is over the best PID's, for three kinds of log.
    """

    status: str = "failed"
    named: str = ""
    stated_peak: float = np.nan
    true_peak: float = np.nan
    load_error: float = np.nan
    seconds: float = np.nan


def cases(seed: int) -> list[Case]:
    pairs = [
        *itertools.product(loops.TESTS, loops.SHAPES),
        *itertools.product(flawed.FLAWS, ("regulator", "set point")),
    ]
    return [Case(seed, test, kind) for test, kind in pairs]


def posed(case: Case) -> tuple[dict[str, Any], Plant, loops.Process | None]:
    """The arguments of `from_data`, and the truth. Every other loop in automatic comes with its set points."""
    if case.test in loops.TESTS:
        log = loops.random_log(case.test, case.kind, case.seed)
        told = (case.seed + loops.SHAPES.index(case.kind)) % 2 and log.setpoints is not None
        arguments = {"outputs": log.outputs, "inputs": log.inputs, "track": True}
        return arguments | ({"setpoints": log.setpoints} if told else {}), log.process.plant, log.process
    turn = 2 * case.seed + ("regulator", "set point").index(case.kind)
    found = flawed.random_log(len(flawed.FLAWS) * (1_000_000 + turn) + flawed.FLAWS.index(case.test))
    run, plant = found.data.episodes[0], found.machine
    if case.kind == "regulator":
        return {"outputs": run.states, "inputs": run.inputs, "Q": found.task.Q, "R": found.task.R}, plant, None
    return {"outputs": run.states[:, :1], "inputs": run.inputs, "track": True}, replace(plant, C=plant.C[:1]), None


def outcome(case: Case, compared: Sequence[str] = ("one step", "steps by hand", "set-point steps")) -> Outcome:
    """Fit one case, and try its controller on the true plant. The `compared` kinds of log get a load error."""
    arguments, plant, process = posed(case)
    start, agent = time.process_time(), None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TddpWarning)
        try:
            agent = ADPAgent.from_data(**arguments, dt=1)
            said = " ".join(agent.report.problems)
        except LearningError as error:
            said = str(error)
    named = "; ".join(test for test, word in _NAMES.items() if word in said)
    found = Outcome(**asdict(case), named=named, seconds=time.process_time() - start)
    if agent is None or agent.report.margins is None:
        return found
    # As in the stated peak, the inputs count by their weights.
    true_peak = plant.peak_sensitivity(agent.controller(), np.sqrt(np.diag(agent.task.R)))
    found = replace(
        found, status=agent.report.status, stated_peak=agent.report.margins.peak_sensitivity, true_peak=true_peak
    )
    if process is None or case.test not in compared:
        return found
    return replace(found, load_error=process.performance(agent.controller())[1] / process.best_pid_load_error())


def read_outcomes(path: Path) -> list[Outcome]:
    """A row that an interruption cut short is left out."""
    with path.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(line for line in file if line.endswith("\n")))
    return [Outcome(**{field.name: field.type(row[field.name]) for field in fields(Outcome)}) for row in rows]  # type: ignore[operator]


def outcomes(wanted: list[Case], path: Path) -> list[Outcome]:
    """Each is added to the table at `path` once it is known, and those that are there already are not run again."""
    known = {Case(each.seed, each.test, each.kind): each for each in (read_outcomes(path) if path.exists() else ())}
    with atomic_path(path) as scratch:
        scratch.write_text(
            "".join([",".join(field.name for field in fields(Outcome)), "\n", *map(_line, known.values())])
        )
    for case in wanted:
        if case not in known:
            known[case] = outcome(case)
            with path.open("a", encoding="utf-8") as file:
                file.write(_line(known[case]))
    return [known[case] for case in wanted]


def _line(found: Outcome) -> str:
    return (
        ",".join(f"{value:.4g}" if isinstance(value, float) else str(value) for value in asdict(found).values()) + "\n"
    )


def tally(name: str, found: list[Outcome]) -> dict[str, str]:
    used = [each for each in found if each.status != "failed"]
    good = [each for each in used if each.status == "good"]
    held = [each for each in good if abs(each.true_peak / each.stated_peak - 1) <= _WITHIN]
    errors = [each.load_error for each in used if not np.isnan(each.load_error)]
    return {
        "Log": name,
        "Logs": f"{len(found):,}",
        "Handed out": f"{len(used):,}",
        "Unstable": str(sum(np.isinf(each.true_peak) for each in used)),
        "Good": f"{len(good):,}",
        "Good, peak within 30%": f"{len(held):,}",
        "Highest true peak": f"{max(each.true_peak for each in used):.3g}" if used else "–",
        "Fault named": str(sum(name in each.named for each in found)) if name in _NAMES else "–",
        "Median load error": f"{np.median(errors):.2f}" if errors and name in loops.TESTS else "–",
    }


def tallies(found: list[Outcome]) -> Iterator[dict[str, str]]:
    for test in loops.TESTS:
        yield tally(test, [each for each in found if each.test == test])
    for kind in ("regulator", "set point"):
        yield tally(f"flawed machine, {kind}", [each for each in found if each.kind == kind])
    yield tally("all", found)


def proof(seeds: int, folder: Path) -> Iterator[dict[str, str]]:
    """Every controller from outputs on its true plant. A seed is 99 logs of loops, and 36 of machines with flaws."""
    wanted = [case for seed in range(seeds) for case in cases(FIRST_SEED + seed)]
    return tallies(outcomes(wanted, folder / "proof-logs.csv"))
