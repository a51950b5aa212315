"""The suite's one table and one figure: every agent's excess cost on every plant."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..output.plots import as_text, new_figure
from .runs import RunResult
from .statistics import group

_FLOOR, _CEILING = 1e-3, 1e4


def resolution(runs: Sequence[RunResult]) -> float:
    """Two standard errors of a typical run's excess, from the scatter over the evaluation's histories."""
    errors = []
    for run in runs:
        if run.reference_costs is not None and np.isfinite(run.costs).all():
            misses = np.subtract(run.costs, np.multiply(run.reference_costs, 1 + run.excess()))
            errors.append(2 * misses.std() * math.sqrt(len(misses)) / sum(run.reference_costs))
    return float(np.median(errors)) if errors else 0.0


def supported(share: float, error: float) -> str:
    """A percentage without the digits that `error` leaves open, and with at most two."""
    value, error = 100 * share, 100 * error
    if not value < _CEILING:
        return "–" if math.isnan(value) else f"> {_CEILING:,.0f}%"
    if abs(value) <= max(error, _FLOOR - error):
        bound = max(abs(value) + error, _FLOOR)
        unit = 10.0 ** math.floor(math.log10(bound))
        return f"≤ {math.ceil(bound / unit) * unit:,.10g}%"
    places = min(1 - math.floor(math.log10(abs(value))), -math.floor(math.log10(max(error, _FLOOR))))
    return f"{round(value, places):,.{max(places, 0)}f}%"


def _plant(env: str) -> str:
    return env.removeprefix("tddp/").replace("-v0", "")


def _cell(runs: Sequence[RunResult]) -> str:
    text = supported(float(np.median([run.excess() for run in runs])), resolution(runs))
    refused = sum(run.refused for run in runs)
    return text + f" ({refused} refused)" * bool(refused)


def suite_table(results: Sequence[RunResult]) -> tuple[list[str], list[list[str]]]:
    """Medians over the seeds."""
    labels = {run.config.agent: run.label for run in results}
    rows = [
        [_plant(env), *(_cell(agents[agent]) if agent in agents else "–" for agent in labels)]
        for env, agents in group(results).items()
    ]
    return ["Plant", *labels.values()], rows


def suite_figure(results: Sequence[RunResult], colours: dict[str, str]) -> Figure:
    """A row for each plant and a mark for each run."""
    groups, labels = group(results), {run.config.agent: run.label for run in results}
    figure, axes = new_figure(1, 1, 9.0, 1.3 + 0.42 * len(groups))
    panel = axes[0, 0]
    for index, (agent, label) in enumerate(labels.items()):
        marks = [(run.excess(), row) for row, agents in enumerate(groups.values()) for run in agents.get(agent, ())]
        excess, rows = np.transpose(marks)
        heights = rows + 0.6 * ((index + 0.5) / len(labels) - 0.5)
        style = {"marker": "os^Dv"[index % 5], "color": colours.get(agent), "alpha": 0.8, "markersize": 5}
        panel.plot(np.clip(100 * excess, _FLOOR, _CEILING), heights, linestyle="", label=as_text(label), **style)
    for row in range(0, len(groups), 2):
        panel.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    panel.set(
        xscale="log", ylim=(len(groups) - 0.5, -0.5), xlabel="cost above the reference (%), clipped to 10⁻³ … 10⁴"
    )
    panel.set_yticks(range(len(groups)), [as_text(_plant(env)) for env in groups])
    panel.grid(False, axis="y")
    figure.legend(loc="outside upper center", ncols=len(labels), frameon=False)
    return figure
