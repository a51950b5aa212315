"""The suite's tables and figure: every agent on every plant, and one figure that sums up each agent."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import chain, cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.special import xlogy

from ..output.plots import as_text, new_figure
from .registry import NOTHING
from .runs import RunResult
from .statistics import group, interquartile_mean, performance_profile, scores_by_env

_FLOOR, _CEILING = 1e-3, 1e4
_MARKERS = "os^DvP*<>"
_COLOURS = {"adp": "C0", "adp-no-gain": "C9", "identified-lqr": "C2", "adp-rewards": "navy"}
_COLOURS |= {"adp-paper": "slateblue", "planning": "C6", "nothing": "black", "initial-gain": "0.5"}
_COLOURS |= {"ppo": "C1", "sac": "C3", "td3": "C4", "ars": "C8", "ppo_lstm": "C5"}
_COLOURS |= {"bpql": "seagreen", "ad-sac": "goldenrod", "dcac": "darkviolet", "dida": "deepskyblue"}
_SPARE_COLOURS = ("teal", "maroon", "darkgreen", "C7", "hotpink", "olive")

Table = tuple[list[str], list[list[str]]]


def resolution(runs: Sequence[RunResult]) -> float:
    """Two standard errors of a typical run's excess, from the scatter over the evaluation's histories."""
    errors = []
    for run in runs:
        if run.reference_costs is not None and np.isfinite(run.costs).all():
            misses = np.subtract(run.costs, np.multiply(run.reference_costs, 1 + run.excess()))
            errors.append(2 * misses.std() * math.sqrt(len(misses)) / sum(run.reference_costs))
    return float(np.median(errors)) if errors else 0.0


def supported(share: float, error: float) -> str:
    """Return a percentage of one or two digits, as `error` supports, or a bound if it cannot be told from zero."""
    value, error = 100 * share, 100 * error
    if not value < _CEILING:
        return "–" if math.isnan(value) else f"> {_CEILING:,.0f}%"
    # One runaway episode makes the error larger than the excess, but only upwards.
    # So the logarithm of the costs' ratio is compared with its own error, which is error / ratio.
    ratio = 1 + share
    if 100 * abs(xlogy(ratio, ratio)) <= max(error, _FLOOR - error):
        bound = max(abs(value) + error, _FLOOR)
        unit = 10.0 ** math.floor(math.log10(bound))
        return f"≤ {math.ceil(bound / unit) * unit:,.10g}%"
    precision = max(min(error, abs(value)), _FLOOR)
    places = min(1 - math.floor(math.log10(abs(value))), -math.floor(math.log10(precision)))
    return f"{round(value, places):,.{max(places, 0)}f}%"


def plant_name(env: str) -> str:
    return env.removeprefix("tddp/").replace("-v0", "")


def agent_labels(results: Sequence[RunResult]) -> dict[str, str]:
    return {run.config.agent: run.label for run in results}


def agent_colours(results: Sequence[RunResult]) -> dict[str, str]:
    spare = cycle(_SPARE_COLOURS)
    return {agent: _COLOURS.get(agent) or next(spare) for agent in agent_labels(results)}


def excess_cell(runs: Sequence[RunResult]) -> str:
    """Return the median excess with the count of flawed runs, or without a reference the median return."""
    if all(run.refused for run in runs):
        return "refused"
    counts = {
        "refused": [run for run in runs if run.refused],
        "unstable": [run for run in runs if run.unstable and not run.refused],
    }
    flaws = [f"{len(found)} {name}" for name, found in counts.items() if found and runs[0].config.agent != NOTHING]
    if runs[0].reference_costs is None:
        text = f"return {float(f'{-np.median([np.mean(run.costs) for run in runs]):.3g}'):,g}"
    else:
        text = supported(float(np.median([run.excess() for run in runs])), resolution(runs))
    return f"{text} ({', '.join(flaws)})" if flaws else text


def _budget_cell(runs: Sequence[RunResult]) -> str:
    return f"{len(runs)} × {runs[0].config.steps:,}"


def reference_note(runs: Iterable[RunResult]) -> str:
    """Return what must be said of the reference that the runs share. Any one of them may have beaten it."""
    return max((run.reference_note for run in runs), key=len, default="")


def _by_plant(results: Sequence[RunResult], cell: Callable[[Sequence[RunResult]], str]) -> Table:
    labels = agent_labels(results)
    rows = [
        [plant_name(env), *(cell(agents[agent]) if agent in agents else "–" for agent in labels)]
        for env, agents in group(results).items()
    ]
    return ["Plant", *labels.values()], rows


def excess_table(results: Sequence[RunResult]) -> Table:
    header, rows = _by_plant(results, excess_cell)
    notes = [reference_note(chain(*agents.values())) for agents in group(results).values()]
    return (
        ([*header, "Note"], [[*row, note] for row, note in zip(rows, notes, strict=True)])
        if any(notes)
        else (header, rows)
    )


def best_known_table(results: Sequence[RunResult]) -> Table:
    """Return the other agents' excess over the best known controller, on the envs where that has been run."""
    best = {
        str(run.config.env): run.costs for run in results if run.config.agent == "optimal" and run.label == "Best known"
    }
    others = [run for run in results if str(run.config.env) in best and run.config.agent != "optimal"]
    return _by_plant([replace(run, reference_costs=best[str(run.config.env)]) for run in others], excess_cell)


def budget_table(results: Sequence[RunResult]) -> Table:
    return _by_plant([run for run in results if run.config.steps], _budget_cell)


def overall_table(results: Sequence[RunResult]) -> Table:
    rows = []
    for agent, label in agent_labels(results).items():
        if scores := scores_by_env(results, agent):
            mean, low, high = interquartile_mean(scores)
            runs = [run for run in results if run.config.agent == agent and run.reference_costs]
            refused, unstable = sum(run.refused for run in runs), sum(run.unstable and not run.refused for run in runs)
            counts = len(scores), len(runs), refused, unstable
            rows.append([label, f"{mean:.2f}", f"{low:.2f} to {high:.2f}", *map(str, counts)])
    return ["Agent", "Interquartile mean", "95% interval", "Plants", "Runs", "Refused", "Unstable"], rows


def told_table(results: Sequence[RunResult]) -> Table:
    return ["Agent", "Told"], [list(pair) for pair in dict.fromkeys((run.label, run.told) for run in results)]


def suite_tables(results: Sequence[RunResult]) -> dict[str, Table]:
    """Return the tables that have rows, by title."""
    tables = {
        "Cost above the reference, as the median over seeds": excess_table(results),
        "Cost above the best known controller": best_known_table(results),
        "J(reference) / J(agent) over all runs": overall_table(results),
        "Seeds × steps": budget_table(results),
    }
    return {title: (header, rows) for title, (header, rows) in tables.items() if rows}


def _legend_label(results: Sequence[RunResult], agent: str, label: str) -> str:
    budgets = sorted({run.config.steps for run in results if run.config.agent == agent})
    steps = " to ".join(f"{count:,}" for count in dict.fromkeys((budgets[0], budgets[-1])))
    return as_text(f"{label}, {steps} steps" if budgets[-1] else label)


def _draw_runs(panel: Axes, results: Sequence[RunResult], styles: dict[str, dict[str, Any]]) -> None:
    """A row for each plant and a mark for each run."""
    groups, lanes = group(results), [agent for agent in styles if agent != NOTHING]
    for row, agents in enumerate(groups.values()):
        for run in (run for runs in agents.values() for run in runs):
            agent, excess = run.config.agent, np.clip(100 * run.excess(), _FLOOR, _CEILING)
            if agent == NOTHING:
                panel.plot(excess, row, markersize=18, markeredgewidth=1.5, **styles[agent])
                continue
            style = {**styles[agent], "fillstyle": "none" if run.unstable else "full"}
            if run.refused:
                style["marker"] = "x"
            panel.plot(excess, row + 0.7 * ((lanes.index(agent) + 0.5) / len(lanes) - 0.5), markersize=5, **style)
    for row in range(0, len(groups), 2):
        panel.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    panel.set(
        xscale="log", ylim=(len(groups) - 0.5, -0.5), xlabel="cost above the reference (%), clipped to 10⁻³ … 10⁴"
    )
    panel.set_yticks(range(len(groups)), [as_text(plant_name(env)) for env in groups])
    panel.grid(False, axis="y")


def _draw_profiles(panel: Axes, results: Sequence[RunResult], styles: dict[str, dict[str, Any]]) -> None:
    """Only of the agents that ran on every plant, since the others' curves would not compare."""
    levels, scores = np.linspace(0, 0.999, 400), {agent: scores_by_env(results, agent) for agent in styles}
    for agent, own in scores.items():
        if own and len(own) == max(map(len, scores.values())):
            panel.plot(levels, performance_profile(own, levels), color=styles[agent]["color"])
    panel.set(xlim=(0, 1), ylim=(0, 1.03), xlabel="J(reference) / J(agent)", ylabel="share of runs above it")


def suite_figure(results: Sequence[RunResult]) -> Figure:
    """Each run's excess, over each agent's performance profile."""
    labels, colours, height = agent_labels(results), agent_colours(results), 0.6 + 0.42 * len(group(results))
    figure, axes = new_figure(2, 1, 9.0, (height + 4.0) / 2)
    axes[0, 0].get_gridspec().set_height_ratios([height, 2.4])
    styles: dict[str, dict[str, Any]] = {
        agent: {"marker": "|" if agent == NOTHING else _MARKERS[index % len(_MARKERS)], "color": colours[agent]}
        for index, agent in enumerate(labels)
    }
    _draw_runs(axes[0, 0], results, styles)
    _draw_profiles(axes[1, 0], results, styles)
    entries = {_legend_label(results, agent, label): styles[agent] for agent, label in labels.items()}
    entries["unstable"] = {"marker": "o", "fillstyle": "none", "color": "0.3"}
    entries["refused"] = {"marker": "x", "color": "0.3"}
    marks = [Line2D([], [], linestyle="", **style) for style in entries.values()]
    figure.legend(marks, entries, loc="outside upper center", ncols=2, frameon=False)
    return figure
