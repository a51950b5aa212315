"""The paper's figures and tables, from our runs."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from agents.adp.algorithm1 import Result
from agents.baselines.model_based import OptimalAgent
from agents.common.interface.env_link import link_to
from agents.evaluation import EVALUATION_SEED, respond

from ..output.numbers import percent
from ..output.plots import new_figure, response_figure
from .errors import gain_errors
from .experiments import CUTTING, TRAFFIC, Example, Outcome, controller, cost, costs

_plain: Callable[[float], str] = "{:.3g}".format
_small: Callable[[float], str] = "{:.1e}".format


def _whole(value: float) -> str:
    return f"{value:,.0f}" if np.isfinite(value) else "diverged"


def _unless_refused(share: float) -> str:
    return percent(share) if np.isfinite(share) else "refused"


# The row's title, our number's name, the published value (Section V of the paper), and the format.
_ROWS = (
    ("Cutting: iterations to converge", "cutting iterations", 8, _whole),
    ("Cutting: J(initial)", "cutting initial", 5.8941e4, _whole),
    ("Cutting: J(learned)", "cutting learned", 3.0256e4, _whole),
    ("Cutting: J(initial) / J(learned)", "cutting ratio", 5.8941 / 3.0256, _plain),
    ("Cutting: excess cost of Algorithm 1", "cutting excess", None, percent),
    ("… from one run", "cutting excess, one run", None, percent),
    ("Cutting: DLQR over Algorithm 1", "dlqr loss", 3.2614 / 3.0256 - 1, percent),
    ("Cutting: discrete ADP over Algorithm 1", "discrete loss", 4.8203 / 3.0256 - 1, percent),
    ("… from one run", "discrete, one run loss", 4.8203 / 3.0256 - 1, percent),
    ("… with random exploration", "discrete, random loss", None, percent),
    ("Noise: iterations to converge", "noise iterations", 5, _whole),
    ("Noise: J(learned)", "noise", 3.3541e4, _whole),
    ("Noise: cost over the clean result", "noise loss", 3.3541 / 3.0256 - 1, percent),
    ("… with ten times longer intervals", "noise, long loss", None, percent),
    ("… with ADPAgent on the same data", "noise, default agent loss", None, _unless_refused),
    ("Traffic: iterations to converge", "traffic iterations", 10, _whole),
    ("Traffic: J(initial)", "traffic initial", 1.4627e5, _whole),
    ("Traffic: J(learned)", "traffic learned", 4.7288e4, _whole),
    ("Traffic: J(initial) / J(learned)", "traffic ratio", 14.627 / 4.7288, _plain),
    ("Traffic: excess cost of Algorithm 1", "traffic excess", None, percent),
    ("… from one run", "traffic excess, one run", None, percent),
    ("Traffic: error of K0", "K0", 8e-4, _small),
    ("… from one run", "K0, one run", 8e-4, _small),
    ("Traffic: error of K1", "K1", 1.37e-2, _small),
    ("… from one run", "K1, one run", 1.37e-2, _small),
)
_TABLE_ONE = (
    ("Algorithm 1", "cutting learned", 3.0256e4, _whole),
    ("Model-based DLQR", "dlqr", 3.2614e4, _whole),
    ("Discrete-time ADP", "discrete", 4.8203e4, _whole),
    ("… from one run", "discrete, one run", 4.8203e4, _whole),
    ("… with random exploration", "discrete, random", None, _whole),
)


def tables(outcomes: Sequence[Outcome]) -> dict[str, list[dict[str, str]]]:
    """Table I, and every published number beside ours."""

    def row(title: str, name: str, published: float | None, show: Callable[[float], str]) -> dict[str, str]:
        values = np.array([outcome.numbers[name] for outcome in outcomes])
        side = (
            ""
            if published is None
            else ("below", "within", "above")[int(published >= values.min()) + int(published > values.max())]
        )
        return {
            "Quantity": title,
            "Paper": "–" if published is None else show(published),
            "Median": show(float(np.median(values))),
            "Range over seeds": " to ".join(dict.fromkeys((show(values.min()), show(values.max())))),
            "Paper is": side,
        }

    return {"table_1": [row(*entry) for entry in _TABLE_ONE], "comparison": [row(*entry) for entry in _ROWS]}


def _iteration_figure(*labels: str) -> tuple[Figure, np.ndarray]:
    figure, axes = new_figure(1, len(labels))
    for panel, label in zip(axes.flat, labels, strict=True):
        panel.set(xlabel="iteration", ylabel=label)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure, axes[0]


def _plot(panel: np.ndarray, values: Sequence | np.ndarray, **style: object) -> None:
    panel.plot(np.arange(1, len(values) + 1), values, ".-", **style)  # type: ignore[attr-defined]


def figures(outcome: Outcome, seed: int) -> dict[str, Figure]:
    env, drawn = CUTTING.env, {}
    optimum = cost(OptimalAgent(env.make()), env, seed)
    drawn["cutting_iterations"], (weights, clean) = _iteration_figure("weights Υ", "cost J")
    drawn["cutting_noise"], (noisy,) = _iteration_figure("cost J")
    _plot(weights, outcome.cutting.weights, linewidth=0.8, markersize=3)
    for panel, result, label in ((clean, outcome.cutting, "clean data"), (noisy, outcome.noisy, "noisy data")):
        _plot(panel, costs(result.gains, env, seed), label=label)
        panel.axhline(optimum, color="0.3", linestyle="--", linewidth=1, label="optimum")
        panel.legend(frameon=False)

    drawn["traffic_gain_errors"], panels = _iteration_figure("|K0 − K0*| / |K0*|", "‖K1 − K1*‖∞ / ‖K1*‖∞")
    errors = np.array([gain_errors(gain, TRAFFIC.env.make()) for gain in outcome.traffic.gains])
    for panel, column, published in zip(panels, errors.T, (8e-4, 1.37e-2), strict=True):
        _plot(panel, column, label="ours")
        panel.axhline(published, color="0.3", linestyle="--", linewidth=1, label="paper, last iteration")
        panel.set_yscale("log")
        panel.legend(frameon=False)

    shown: tuple[tuple[str, Example, Result, tuple[int, ...]], ...] = (
        ("cutting", CUTTING, outcome.cutting, (0, 1)),
        ("traffic", TRAFFIC, outcome.traffic, (2, 3)),
    )
    for name, example, result, signals in shown:
        gains = {"ADP controller": result.gains[-1], "initial controller": result.gains[0]}
        responses = {
            k: respond(controller(example.env, g), example.env, EVALUATION_SEED + seed) for k, g in gains.items()
        }
        drawn[f"{name}_response"] = response_figure(responses, link_to(example.env.make()).names()[0], signals)
    return drawn
