"""A benchmark's outputs: tables, the figure, LaTeX, CSV, JSON, one HTML page and TensorBoard runs."""

import base64
import itertools
import shutil
from collections.abc import Iterable, Sequence
from dataclasses import asdict, astuple, fields, replace
from html import escape
from pathlib import Path
from string import Template

import numpy as np
from matplotlib.figure import Figure

from agents.common.interface.logger import Logger
from agents.common.io.files import atomic_path
from agents.common.io.tables import markdown, write_csv, write_latex

from ..output.numbers import percent
from ..output.plots import as_text, new_figure, save_for_paper
from .runs import RunResult
from .statistics import Summary, group, summarise
from .store import file_name, write_results
from .suite import agent_colours, reference_note, suite_figure, suite_tables, told_table

_FLOOR, _CEILING = 1e-5, 1e5
_MARKER = ".tddp-benchmark"
_NOT_A_BOUND = (
    "Excess cost is measured against a reference that is no bound here: the best known, or the nominal linear optimum."
)
_MIXED_TIMES = "The runs were not all timed on one kind of processor, so their times are only in results.csv."


def _steps(count: float) -> str:
    return "unknown" if np.isnan(count) else f"{count:,.0f}" if np.isfinite(count) else "–"


def _score_cells(summary: Summary) -> dict[str, str]:
    if np.isnan(summary.excess):
        seeds = f"{-summary.highest_cost:.6g} to {-summary.lowest_cost:.6g}"
        return {"Mean return": f"{-summary.cost:.6g}", "Range of the seeds": seeds}
    interval = f"{percent(summary.excess_low)} to {percent(summary.excess_high)}"
    return {"Excess cost": percent(summary.excess), "95% interval": interval}


def _thresholds_cell(summary: Summary) -> dict[str, str]:
    steps = summary.steps_to_10_percent, summary.steps_to_1_percent, summary.steps_to_01_percent
    text = "unknown" if np.isnan(steps).all() else " / ".join(map(_steps, steps))
    return {} if np.isnan(summary.excess) else {"Steps to 10% / 1% / 0.1%": text}


def _time_heading(runs: Iterable[RunResult]) -> str | None:
    """None if the times do not compare. A run that names no processor was timed by the wall clock."""
    processors = {run.versions.get("processor") for run in runs}
    if len(processors) > 1:
        return None
    return "CPU time (s)" if processors.pop() else "Time (s)"


def table(summaries: Sequence[Summary], time_heading: str | None) -> tuple[list[str], list[list[str]]]:
    """The header and rows for one env."""
    any_refused = any(s.refused_share for s in summaries)
    rows = [
        {
            "Agent": s.agent,
            **_score_cells(s),
            "Unstable": f"{round(s.unstable_share * s.seeds)}/{s.seeds}",
            **({"Refused": f"{round(s.refused_share * s.seeds)}/{s.seeds}"} if any_refused else {}),
            **({"Collisions": f"{s.collision_share:.0%}"} if any(t.collision_share for t in summaries) else {}),
            "Steps": _steps(s.env_steps),
            "Resets": _steps(s.resets),
            **({time_heading: f"{s.seconds:.{2 if s.seconds < 10 else 0}f}"} if time_heading else {}),
            **_thresholds_cell(s),
        }
        for s in summaries
    ]
    return list(rows[0]), [list(row.values()) for row in rows]


def curves_figure(results: Sequence[RunResult]) -> Figure:
    """Excess cost or return against env steps: the median over seeds, and their range."""
    groups = group(results)
    columns = min(len(groups), 2)
    figure, axes = new_figure(-(-len(groups) // columns), columns, 5.4, 4.0)
    for panel in axes.flat[len(groups) :]:
        panel.set_visible(False)
    colours = agent_colours(results)
    entries, flaws = {}, {}
    for panel, (env, agents) in zip(axes.flat, groups.items(), strict=False):
        relative = next(iter(agents.values()))[0].reference_costs is not None
        for agent, runs in agents.items():
            if agent == "optimal":
                continue
            length = min(len(run.curve) for run in runs)
            steps = np.median([[step for step, _ in run.curve[-length:]] for run in runs], axis=0)
            values = np.array([[100 * r.excess(c) if relative else -c for _, c in r.curve[-length:]] for r in runs])
            values = np.clip(values, _FLOOR, _CEILING) if relative else values
            if steps[-1] == 0:
                line = panel.axhline(values[0, 0], color=colours[agent], linestyle="--", linewidth=1)
            else:
                # The two ADP curves often coincide.
                style = ":" if agent == "adp-no-gain" else ".-"
                (line,) = panel.plot(steps, np.median(values, axis=0), style, color=colours[agent])
                panel.fill_between(steps, values.min(0), values.max(0), color=colours[agent], alpha=0.15, linewidth=0)
                for run, end in zip(runs, values[:, -1], strict=True):
                    if run.refused or run.unstable:
                        flaw, marker = ("refused", "x") if run.refused else ("unstable", "o")
                        (flaws[flaw],) = panel.plot(steps[-1], end, marker, color="black", fillstyle="none")
            entries[as_text(runs[0].label)] = line
        panel.set(
            title=as_text(env),
            xlabel="env steps",
            ylabel="excess cost (%), clipped" if relative else "mean return",
        )
        if panel.lines:
            panel.set(xscale="log", yscale="log" if relative else "linear")
    if entries := entries | flaws:
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=2 * columns + 1, frameon=False)
    return figure


def _write_tensorboard(folder: Path, results: Sequence[RunResult]) -> None:
    """Written from the stored results, since the workers may be on other machines."""
    # Only folders that an earlier report wrote are cleared; others may be the user's own.
    for marker in list(folder.glob(f"*/*/{_MARKER}")):
        shutil.rmtree(marker.parent)
    for env, agents in group(results).items():
        horizon = max(run.env_steps for runs in agents.values() for run in runs)
        for run in (run for runs in agents.values() for run in runs):
            target = folder / file_name(env.removeprefix("tddp/")) / f"{file_name(run.config.agent)}_{run.config.seed}"
            target.mkdir(parents=True, exist_ok=True)
            (target / _MARKER).touch()
            logger = Logger(target)
            # A controller that takes no steps is drawn as a level line.
            curve = run.curve if run.env_steps else [(step, run.curve[-1][1]) for step in (0, horizon)]
            scalars = {**run.scalars, "eval/mean_reward": [(step, -cost) for step, cost in curve]}
            if run.reference_costs is not None:
                scalars["eval/excess_cost"] = [(step, run.excess(cost)) for step, cost in curve]
            events = [(step, tag, float(value)) for tag, points in scalars.items() for step, value in points]
            for step, tag, value in sorted(events):
                logger.write(step, {tag: value})
            logger.close()


def _html_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return f"<div><table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table></div>"


def write_report(folder: Path, results: Sequence[RunResult], notes: Sequence[str], suite: bool = False) -> str:
    """Write every output into `folder`, and return the tables as text. `notes` go below them.

    A `suite` has its tables and one figure for all envs, and leaves the rest to the page.
    """
    groups = group(results)
    summaries = {env: [summarise(runs) for runs in agents.values()] for env, agents in groups.items()}
    flat = [summary for entries in summaries.values() for summary in entries]
    sections = []
    for env, agents in groups.items():
        first = next(iter(agents.values()))[0]
        heading = _time_heading(run for runs in agents.values() for run in runs)
        caveats = [] if first.reference_is_bound or first.reference_costs is None else [_NOT_A_BOUND]
        caveats = [note] if (note := reference_note(itertools.chain(*agents.values()))) else caveats
        caveats += [] if heading else [_MIXED_TIMES]
        sections.append((env, table(summaries[env], heading), " ".join(caveats)))
    sections.append(("What each agent is told", told_table(results), ""))
    overview = [(title, rows, "") for title, rows in suite_tables(results).items()] if suite else []
    sections = [*overview, *sections]
    printed = list(notes)
    notes = [
        *notes,
        *(f"{run.config}: {warning}" for run in results for warning in run.warnings if warning != run.reference_note),
    ]

    write_csv(folder / "results.csv", [field.name for field in fields(Summary)], map(astuple, flat))
    raw = [replace(run, scalars={}) for run in results]
    write_results(folder / "results.json", raw, notes=notes, summary=[asdict(summary) for summary in flat])
    save_for_paper(suite_figure(results) if suite else curves_figure(results), folder / "excess_cost")
    write_latex(folder / "tables.tex", {title: rows for title, rows, _ in sections})
    _write_tensorboard(folder / "tensorboard", results)
    page = Template(Path(__file__).with_name("report.html").read_text(encoding="utf-8")).substitute(
        figure=base64.b64encode((folder / "excess_cost.png").read_bytes()).decode(),
        sections="\n".join(f"<h2>{escape(t)}</h2>{_html_table(*rows)}<p>{escape(c)}</p>" for t, rows, c in sections),
        notes="".join(f"<li>{escape(note)}</li>" for note in notes),
        versions=escape(", ".join(sorted({" ".join(pair) for run in results for pair in run.versions.items()}))),
    )
    with atomic_path(folder / "report.html") as scratch:
        scratch.write_text(page, encoding="utf-8")
    sections, notes = (overview, printed) if suite else (sections, notes)
    blocks = [block for title, rows, caveat in sections for block in (title, markdown(*rows), caveat) if block]
    return "\n\n".join([*blocks, *notes])
