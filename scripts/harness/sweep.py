"""A benchmark along one keyword of an env: its points, its table and its figure."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain, cycle
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from agents.baselines.model_based import OptimalAgent
from agents.common.io.tables import markdown, write_csv, write_latex
from agents.env_spec import EnvSpec, parse_settings
from tddp_gym.errors import InvalidInputError, StabilityError
from tddp_gym.lags import Lag

from ..output.plots import as_text, new_figure, save_for_paper
from .comparison import optimum_label, reference_label
from .runs import SCORED_AT, TRAINED_AT, RunConfig, RunResult
from .store import write_results
from .suite import Table, agent_colours, agent_labels, excess_cell, reference_note, told_table

_LAGS = ("action_lag", "sensor_lag")
# In percent. The axis is linear below the first, so that it shows the optimum's zero.
_LINEAR_BELOW, _CEILING = 1.0, 1e4
_COLUMNS = ("place", "value", "agent", "seed", "excess", "unstable", "reference_cost", "return")

_Points = dict[float, dict[str, list[RunResult]]]


def _place(env: EnvSpec, keyword: str) -> float:
    """Where an env lies on the axis."""
    value = env.keywords[keyword]
    if isinstance(value, int | float):
        return float(value)
    if keyword not in _LAGS:
        raise InvalidInputError(f"Each value of {keyword} must be one number, got {value!r:.80}.")
    return Lag.parse(keyword, value).mean_age


def swept_keyword(env: EnvSpec, keyword: str, values: Sequence[str]) -> str:
    """Return the keyword under its current name. On Heater, a positive number as `sensor_lag` is a time constant."""
    if keyword != "sensor_lag" or not env.accepts("sensor_time_constant"):
        return keyword
    given = [parse_settings([f"{keyword}={value}"])[keyword] for value in values]
    are_constants = {isinstance(value, int | float) and value > 0 for value in given}
    if len(are_constants) > 1:
        raise InvalidInputError(
            f"On {env.name}, a positive number as sensor_lag is the sensor's time constant. Vary sensor_time_constant, "
            "or write every lag as chances or as Lag.fixed(2)."
        )
    return env.make().get_wrapper_attr("parameter_name")(keyword) if any(are_constants) else keyword


def sweep_envs(env: EnvSpec, keyword: str, values: Sequence[str]) -> list[EnvSpec]:
    """Each is checked first, so that no point fails after hours."""
    envs = [env.updated(**parse_settings([f"{keyword}={value}"])) for value in values]
    if len({_place(point, keyword) for point in envs}) < max(len(envs), 2):
        raise InvalidInputError("A sweep needs two values or more, and no two at the same place on the axis.")
    for point in envs:
        try:
            if optimum_label(point):
                OptimalAgent(point.make())
        except StabilityError as error:
            raise StabilityError(f"At {keyword}={point.keywords[keyword]}: {error}") from None
    return envs


def scored_along(configs: Sequence[RunConfig], envs: Sequence[EnvSpec], keyword: str) -> list[RunConfig]:
    """Return the configs, such that each agent is trained once and scored on all of the envs."""
    changes = [{keyword: env.keywords[keyword]} for env in envs]
    return [replace(config, options=config.options | {SCORED_AT: changes}) for config in configs]


def _labels(results: Sequence[RunResult], keyword: str) -> dict[str, str]:
    labels = agent_labels(results)
    for run in results:
        if trained := run.config.options.get(TRAINED_AT):
            labels[run.config.agent] = f"{run.label}, trained at {trained[keyword]}"
    return labels


def _axis_label(results: Sequence[RunResult], keyword: str) -> str:
    if keyword not in _LAGS:
        return keyword
    is_random = any(isinstance(run.config.env.keywords[keyword], list | dict) for run in results)
    return f"{keyword}: mean age of the newest message (steps)" if is_random else f"{keyword} (steps)"


def _optimal_cost(agents: dict[str, list[RunResult]]) -> float:
    return float(np.mean(next(iter(agents.values()))[0].reference_costs or np.nan))


def _is_flawed(run: RunResult) -> bool:
    return bool(run.reference_note) and not run.reference_is_bound


def _has_references(results: Sequence[RunResult]) -> bool:
    return all(run.reference_costs for run in results)


def _draw_agents(panel: Axes, results: Sequence[RunResult], keyword: str, value: Callable[[RunResult], float]) -> None:
    points, colours = _points(results, keyword), agent_colours(results)
    for (agent, label), marker in zip(_labels(results, keyword).items(), cycle("os^DvP")):
        runs = {place: agents[agent] for place, agents in points.items() if agent in agents}
        values, colour = [list(map(value, seeds)) for seeds in runs.values()], colours[agent]
        panel.plot([*runs], list(map(np.median, values)), color=colour, marker=marker, label=as_text(label))
        panel.fill_between([*runs], list(map(min, values)), list(map(max, values)), color=colour, alpha=0.12, lw=0)
    panel.set_title(as_text(f"{results[-1].config.env.name}: the median and the range of the seeds"), fontsize="medium")


def _returns_figure(results: Sequence[RunResult], keyword: str) -> Figure:
    figure, axes = new_figure(1, 1, 7.0, 4.5)
    _draw_agents(axes[0, 0], results, keyword, lambda run: -float(np.mean(run.costs)))
    axes[0, 0].set(xlabel=as_text(_axis_label(results, keyword)), ylabel="mean return")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def _excess_figure(results: Sequence[RunResult], keyword: str) -> Figure:
    figure, axes = new_figure(2, 1, 7.0, 3.0, sharex=True, height_ratios=[3, 1])
    (excess, cost), points, env = axes[:, 0], _points(results, keyword), results[-1].config.env
    _draw_agents(excess, results, keyword, lambda run: min(100 * run.excess(), _CEILING))
    flawed = [place for place, agents in points.items() if any(_is_flawed(run) for run in chain(*agents.values()))]
    reference = "Reference" if flawed else reference_label(env) or ""
    for place in flawed:
        cost.axvline(
            place, color="C3", linestyle=":", label="flawed reference; see the table" if place == flawed[0] else None
        )
    excess.axhline(0, color="0.2", linewidth=1, linestyle="--", label=reference)
    excess.set_yscale("symlog", linthresh=_LINEAR_BELOW, linscale=0.6)
    # The automatic margin was sized for a linear axis, and would fill half of this one.
    excess.autoscale_view()
    excess.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}%"))
    excess.set(ylabel=f"cost above the {reference.lower()}, up to {_CEILING:,.0f}%")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    cost.plot([*points], list(map(_optimal_cost, points.values())), "o--", color="0.2")
    cost.set(xlabel=as_text(_axis_label(results, keyword)), ylabel=f"cost of the\n{reference.lower()}")
    return figure


def sweep_figure(results: Sequence[RunResult], keyword: str) -> Figure:
    return _excess_figure(results, keyword) if _has_references(results) else _returns_figure(results, keyword)


def _points(results: Sequence[RunResult], keyword: str) -> _Points:
    points: _Points = {}
    for run in sorted(results, key=lambda run: _place(run.config.env, keyword)):
        points.setdefault(_place(run.config.env, keyword), {}).setdefault(run.config.agent, []).append(run)
    return points


def _table(results: Sequence[RunResult], keyword: str) -> Table:
    labels, rows = _labels(results, keyword), []
    for place, agents in _points(results, keyword).items():
        cost = [f"{float(f'{_optimal_cost(agents):.3g}'):,g}"] * _has_references(results)
        rows.append([f"{place:.3g}", *cost, *(excess_cell(agents[name]) if name in agents else "–" for name in labels)])
    return [_axis_label(results, keyword), *["Reference's cost"] * _has_references(results), *labels.values()], rows


def sweep_table(results: Sequence[RunResult], keyword: str) -> str:
    notes = {place: reference_note(chain(*agents.values())) for place, agents in _points(results, keyword).items()}
    table = markdown(*_table(results, keyword))
    return "\n\n".join([table, *(f"At {place:.3g}: {note}" for place, note in notes.items() if note)])


def write_sweep(folder: Path, results: Sequence[RunResult], keyword: str) -> None:
    """Write the figure, the table as LaTeX, and the runs as CSV and as JSON."""
    write_results(folder / "results.json", [replace(run, scalars={}) for run in results])
    rows = []
    for place, agents in _points(results, keyword).items():
        for run in chain(*agents.values()):
            value, figures = run.config.env.keywords[keyword], (run.excess(), run.unstable, _optimal_cost(agents))
            rows.append([place, str(value), run.label, run.config.seed, *figures, -float(np.mean(run.costs))])
    write_csv(folder / "sweep.csv", _COLUMNS, rows)
    write_latex(folder / "sweep.tex", {"Medians": _table(results, keyword), "Told": told_table(results)})
    save_for_paper(sweep_figure(results, keyword), folder / "sweep")
