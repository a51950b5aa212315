"""A benchmark along one keyword of an env: its points, its table and its figure."""

from collections.abc import Sequence
from itertools import chain, cycle
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from agents.baselines.model_based import OptimalAgent
from agents.env_spec import EnvSpec, parse_settings
from agents.io.tables import markdown, write_csv
from tddp_gym.errors import InvalidInputError, StabilityError
from tddp_gym.lags import Lag

from ..output.plots import as_text, new_figure, save_figure
from .comparison import reference_label
from .runs import RunResult
from .store import write_results
from .suite import agent_labels, excess_cell, reference_note

_LAGS = ("action_lag", "sensor_lag")
# In percent. The axis is linear below the first, so that it shows the optimum's zero.
_LINEAR_BELOW, _CEILING = 1.0, 1e4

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
        if reference_label(point) is None:
            raise InvalidInputError(f"{point} has no reference, so there is no excess cost to draw.")
        try:
            OptimalAgent(point.make())
        except StabilityError as error:
            raise StabilityError(f"At {keyword}={point.keywords[keyword]}: {error}") from None
    return envs


def _axis_label(results: Sequence[RunResult], keyword: str) -> str:
    if keyword not in _LAGS:
        return keyword
    is_random = any(isinstance(run.config.env.keywords[keyword], list) for run in results)
    return f"{keyword}: mean age of the newest message (steps)" if is_random else f"{keyword} (steps)"


def _optimal_cost(agents: dict[str, list[RunResult]]) -> float:
    return float(np.mean(next(iter(agents.values()))[0].reference_costs or np.nan))


def _is_flawed(run: RunResult) -> bool:
    return bool(run.reference_note) and not run.reference_is_bound


def _figure(points: _Points, labels: dict[str, str], axis: str, env: EnvSpec) -> Figure:
    figure, axes = new_figure(2, 1, 7.0, 3.0, sharex=True, height_ratios=[3, 1])
    excess, cost = axes[:, 0]
    for (agent, label), marker in zip(labels.items(), cycle("os^DvP")):
        runs = {place: agents[agent] for place, agents in points.items() if agent in agents}
        values = [[min(100 * run.excess(), _CEILING) for run in seeds] for seeds in runs.values()]
        (line,) = excess.plot([*runs], list(map(np.median, values)), marker=marker, label=as_text(label), clip_on=False)
        excess.fill_between([*runs], list(map(min, values)), list(map(max, values)), color=line.get_color(), alpha=0.15)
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
    excess.set_title(as_text(f"{env.name}: the median and the range of the seeds"), fontsize="medium")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    cost.plot([*points], list(map(_optimal_cost, points.values())), "o--", color="0.2")
    cost.set(xlabel=as_text(axis), ylabel=f"cost of the\n{reference.lower()}")
    return figure


def _points(results: Sequence[RunResult], keyword: str) -> _Points:
    points: _Points = {}
    for run in sorted(results, key=lambda run: _place(run.config.env, keyword)):
        points.setdefault(_place(run.config.env, keyword), {}).setdefault(run.config.agent, []).append(run)
    return points


def sweep_table(results: Sequence[RunResult], keyword: str) -> str:
    labels = agent_labels(results)
    rows = [
        [
            f"{place:.3g}",
            f"{float(f'{_optimal_cost(agents):.3g}'):,g}",
            *(excess_cell(agents[name]) if name in agents else "–" for name in labels),
        ]
        for place, agents in _points(results, keyword).items()
    ]
    notes = {place: reference_note(chain(*agents.values())) for place, agents in _points(results, keyword).items()}
    table = markdown([_axis_label(results, keyword), "Reference's cost", *labels.values()], rows)
    return "\n\n".join([table, *(f"At {place:.3g}: {note}" for place, note in notes.items() if note)])


def write_sweep(folder: Path, results: Sequence[RunResult], keyword: str) -> None:
    """The figure, and the runs as CSV and as JSON."""
    points = _points(results, keyword)
    write_results(folder / "results.json", results)
    write_csv(
        folder / "sweep.csv",
        ["place", "value", "agent", "seed", "excess", "unstable", "reference_cost"],
        (
            [place, str(run.config.env.keywords[keyword]), run.label, run.config.seed, run.excess(), run.unstable, cost]
            for place, cost in zip(points, map(_optimal_cost, points.values()), strict=True)
            for runs in points[place].values()
            for run in runs
        ),
    )
    figure = _figure(points, agent_labels(results), _axis_label(results, keyword), results[-1].config.env)
    save_figure(figure, folder / "sweep.png")
