"""The stable region of a plant over its delay and one other parameter."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from agents.common.io.progress import progress_bar
from agents.learning.linear_agent import LinearAgent
from tddp_gym import DelaySystem, theory
from tddp_gym.envs.base import DelayEnv
from tddp_gym.errors import InvalidInputError
from tddp_gym.theory.sampled import growth_rate
from tddp_gym.validation import Array

from ..output.plots import as_text, new_figure

# Beyond this the hold is so short that the continuous gain stands in for the taps, and is far quicker.
_LARGEST_SAMPLED_LOOP = 400
_MARGINAL = 1e-7
_REGIONS = {"stable": "#8ecae6", "marginal": "#dcdcdc", "unstable": "#f9dcc4"}


@dataclass(frozen=True, eq=False)
class Chart:
    """`rates[label][i, j]` is the fastest growth, per second, at `values[i]` and `delays[j]`."""

    parameter: str
    delays: Array
    values: Array
    nominal: tuple[float, float]
    rates: dict[str, Array]


def _growth(agent: LinearAgent | None) -> Callable[[DelaySystem], float]:
    if agent is not None and agent.task.outputs_only:
        raise InvalidInputError("A chart needs a controller that reads the whole state, and this one reads outputs.")
    if agent is not None and (agent.gain is None or agent.task.observation_size <= _LARGEST_SAMPLED_LOOP):
        return lambda system: growth_rate(system, agent.task, agent.taps)
    return lambda system: theory.characteristic_roots(system, agent.gain if agent else None, count=1)[0].real


def stability_chart(
    env: DelayEnv,
    parameter: str,
    delays: tuple[float, float] | None,
    values: tuple[float, float] | None,
    points: int,
    loops: Mapping[str, LinearAgent | None],
) -> Chart:
    """A parameter that is an array is multiplied by the values, and several delays keep their ratios."""
    base, taus = env.parameter(parameter), env.parameter("tau")
    if parameter == "tau":
        raise InvalidInputError("The delay is the chart's first axis; choose another parameter for the second.")
    nominal = float(taus.max()), 1.0 if base.ndim else float(base)
    axes = []
    for name, given, centre, factor in (("delays", delays, nominal[0], 3), ("values", values, nominal[1], 4)):
        low, high = given or (0.02 * (centre or 1), factor * (centre or 1))
        if not (np.isfinite([low, high]).all() and low < high):
            raise InvalidInputError(f"{name} must be two finite numbers, the lower first; got {low} and {high}.")
        axes.append(np.linspace(low, high, points))
    rates = {label: np.zeros((points, points)) for label in loops}
    with progress_bar("chart", points**2) as advance:
        for row, column in np.ndindex(points, points):
            tau = axes[0][column] * (taus / nominal[0] if nominal[0] else np.ones_like(taus))
            system = env.system_with({"tau": tau, parameter: axes[1][row] * (base if base.ndim else 1)})
            for label, agent in loops.items():
                rates[label][row, column] = _growth(agent)(system)
            advance(1)
    return Chart(f"factor on {parameter}" if base.ndim else parameter, axes[0], axes[1], nominal, rates)


def chart_figure(chart: Chart, time_unit: str = "s") -> Figure:
    figure, axes = new_figure(1, len(chart.rates), 5.0, 4.0, sharey=True)
    for panel, rates, title in zip(axes.flat, chart.rates.values(), ("open loop", "closed loop"), strict=False):
        bound = np.abs(rates).max() + 1
        levels = [-bound, -_MARGINAL, _MARGINAL, bound]
        panel.contourf(chart.delays, chart.values, rates, levels, colors=list(_REGIONS.values()))
        if rates.min() < _MARGINAL < rates.max():
            panel.contour(chart.delays, chart.values, rates, [_MARGINAL], colors="k", linewidths=1)
        (marker,) = panel.plot(*chart.nominal, "k+", markersize=10, scalex=False, scaley=False)
        panel.set(title=title, xlabel=f"delay τ ({time_unit})")
    axes[0, 0].set_ylabel(as_text(chart.parameter.replace("_", " ")))
    handles = [*(Patch(color=colour) for colour in _REGIONS.values()), marker]
    figure.legend(handles, [*_REGIONS, "nominal plant"], loc="outside lower center", ncols=4, frameon=False)
    return figure


def stable_share(rates: Array) -> float:
    return float((rates < -_MARGINAL).mean())
