"""Rewrites the tables of results in the pages from the stored results. `make tables` runs it.

A table follows a line `<!-- table: NAME -->`. NAME is one of `MADE`, or a CSV file in `results` without its suffix.
A sentence of `SENTENCES` follows a line `<!-- sentence: NAME -->`.
"""

import csv
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import gymnasium as gym
import numpy as np

from agents.common.io.tables import markdown
from tddp_gym.envs import named_plants, open_task_ids, plant_ids
from tddp_scripts.envs import envs_table
from tddp_scripts.harness.execution import execute
from tddp_scripts.harness.runs import RunConfig, RunResult
from tddp_scripts.harness.statistics import group, summarise
from tddp_scripts.harness.store import PUBLISHED, PUBLISHED_SUITE, read_results
from tddp_scripts.harness.suite import (
    best_known_table,
    budget_table,
    excess_cell,
    excess_table,
    overall_table,
    plant_name,
)
from tddp_scripts.harness.sweep import sweep_table
from tddp_scripts.studies.proof import read_outcomes, tallies

DOCS = Path(__file__).parent
RESULTS = DOCS / "results"
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]
_TABLE = re.compile(r"^<!-- table: (\S+) -->\n(?:\n(?:\|.*\n)+)?", re.MULTILINE)
_SENTENCE = re.compile(r"^<!-- sentence: (\S+) -->\n(?:.+\n)?", re.MULTILINE)
_stored = cache(read_results)


def _suite(agents: Sequence[str] = ()) -> list[RunResult]:
    return [run for run in _stored(PUBLISHED_SUITE) if not agents or run.config.agent in agents]


def _settings() -> str:
    def listed(values: np.ndarray) -> str:
        return ", ".join(f"{value:g}" for value in (values if np.ptp(values) else values[:1]))

    rows = []
    for name in named_plants():
        env = gym.make(name).unwrapped
        figures = np.diag(env.task.Q), np.diag(env.task.R), [env.task.max_input], env.disturbance, env.sensor_noise
        rows.append([plant_name(name), *map(listed, figures)])
    return markdown(["Plant", "Q", "R", "max_input", "Process noise", "Sensor noise"], rows)


def _paper_plants() -> str:
    rows: dict[str, list[str]] = {}
    header = ["Agent"]
    for env, agents in group(_stored(RESULTS / "linear" / "results.json")).items():
        header += [plant_name(env), "Steps to 1%"]
        for runs in agents.values():
            steps = f"{summarise(runs).steps_to_1_percent:,.0f}".replace("inf", "–")
            rows.setdefault(runs[0].label, []).extend([excess_cell(runs), steps])
    return markdown(header, ([label, *cells] for label, cells in rows.items()))


def _proof() -> str:
    rows = list(tallies(read_outcomes(RESULTS / "proof" / "proof-logs.csv")))
    return markdown(list(rows[0]), (list(row.values()) for row in rows))


def _open_bounds(runs: Sequence[RunResult]) -> str:
    rows = [
        [
            plant_name(run.config.env.name),
            f"{np.mean(run.costs):.4g}",
            excess_cell([run]) if run.reference_is_bound else "no bound",
        ]
        for run in runs
        if run.config.agent == "optimal"
    ]
    return markdown(["Task", "Cost of the best known", "Above the lower bound"], rows)


def _open_agents() -> str:
    """There are more agents than tasks, so each agent gets a row."""
    header, rows = best_known_table(_stored(PUBLISHED / "open.json"))
    (_, *tasks), *agents = zip(header, *rows, strict=True)
    return markdown(["Agent", *tasks], [list(cells) for cells in agents])


def _sweep(folder: Path, name: str) -> str:
    return sweep_table(_stored(folder / f"{name}.json"), "action_lag")


def _networked() -> str:
    runs = _stored(PUBLISHED / "networked.json")
    plants = {run.config.env.name for run in runs}
    return markdown(*excess_table([*(run for run in _suite(("adp", "ppo")) if run.config.env.name in plants), *runs]))


def _returns() -> str:
    rows: dict[str, list[str]] = {}
    header = ["Method"]
    for name in ("pendulum", "half-cheetah"):
        runs = _stored(PUBLISHED / f"{name}.json")
        header.append(f"{runs[0].config.env.name}, {runs[0].config.steps:,} steps")
        (agents,) = group(runs).values()
        for seeds in agents.values():
            returns = sorted(-np.mean(run.costs) for run in seeds)
            rows.setdefault(seeds[0].label, []).append(" / ".join(f"{value:,.0f}" for value in returns))
    return markdown(header, ([label, *cells] for label, cells in rows.items()))


MADE: dict[str, Callable[[], str]] = {
    "envs": partial(envs_table, plant_ids()),
    "open-envs": partial(envs_table, open_task_ids()),
    "settings": _settings,
    "suite": lambda: markdown(*excess_table(_suite())),
    "overall": lambda: markdown(*overall_table(_suite())),
    "budgets": lambda: markdown(*budget_table(_suite(("ppo", "ppo_lstm", "sac")))),
    "paper-plants": _paper_plants,
    "proof": _proof,
    "networked": _networked,
    "returns": _returns,
    "open-bounds": lambda: _open_bounds(_stored(PUBLISHED / "open.json")),
    "open": _open_agents,
    **{path.stem: partial(_sweep, PUBLISHED, path.stem) for path in PUBLISHED.glob("*-lag.json")},
    **{name: partial(_sweep, RESULTS / "delay-methods", name) for name in ("views-fixed-lag", "views-random-lag")},
}


def _safe_logs() -> str:
    *_, total = tallies(read_outcomes(RESULTS / "proof" / "proof-logs.csv"))
    unstable = total["Unstable"] if total["Unstable"] != "0" else "none"
    return (
        f"From {total['Logs']} simulated logs, many of them with faults, it handed out {total['Handed out']} "
        f"controllers, and {unstable} destabilised its plant. That is evidence, and no guarantee."
    )


@cache
def _price_of_holding(name: str) -> str:
    prices = []
    for agents in group(_stored(PUBLISHED / f"{name}.json")).values():
        held = agents["bpql"][0]
        optimum = execute(RunConfig(held.config.agents_env, "optimal", 0, 0))
        prices.append(excess_cell([replace(optimum, reference_costs=held.reference_costs)]))
    return f"Row by row, even the optimum of the held lags loses {', '.join(prices[:-1])} and {prices[-1]}."


SENTENCES = {
    "safe-logs": _safe_logs,
    "cutting-holding": partial(_price_of_holding, "cutting-random-lag"),
    "stick-holding": partial(_price_of_holding, "stick-random-lag"),
    "networked-holding": partial(_price_of_holding, "networked"),
}


def table(name: str) -> str:
    if name in MADE:
        return MADE[name]()
    with (RESULTS / f"{name}.csv").open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    return markdown(header, rows)


def refreshed(text: str) -> str:
    text = _SENTENCE.sub(lambda found: f"<!-- sentence: {found[1]} -->\n{SENTENCES[found[1]]()}\n", text)
    return _TABLE.sub(lambda found: f"<!-- table: {found[1]} -->\n\n{table(found[1])}\n", text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(refreshed(page.read_text(encoding="utf-8")), encoding="utf-8")
