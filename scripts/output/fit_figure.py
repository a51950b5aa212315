"""The figure of a fit from outputs: how well it predicts, and what its controller is expected to do."""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from agents.data import Episode, Trajectories
from agents.learning.outputs.arx import Arx, fit_arx
from agents.learning.outputs.design import Design
from agents.learning.outputs.timescale import most_lags
from agents.learning.outputs.tracking import step_responses
from tddp_gym.validation import Array

from .plots import as_text, new_figure

_DRAWS = 40
_MOST_SHOWN = 600


def predict_ahead(arx: Arx, run: Episode, first: int, horizon: int) -> Array:
    """The outputs from row `first` on, each from the outputs `horizon` rows before it and the inputs in between."""
    lags, p = arx.weights.shape[:2]
    signals = np.pad(np.hstack([run.states, run.inputs]) - arx.origin, ((lags + horizon, 0), (0, 0)), "edge")
    stretches = signals[np.arange(first + 1, len(run.states) + 1)[:, None] + np.arange(lags + horizon)]
    for row in range(lags, lags + horizon):
        stretches[:, row, :p] = arx.offset + np.tensordot(
            stretches[:, row - lags : row], arx.weights[::-1], ((1, 2), (0, 2))
        )
    return stretches[:, -1, :p] + arx.origin[:p]


def _draw_held_out(panels: list[Axes], data: Trajectories, lags: int, horizon: int) -> None:
    """A second fit leaves out the last quarter of the longest run."""
    run = max(data.episodes, key=lambda run: len(run.states))
    cut = len(run.states) - max(run.usable_steps(0) // 4, 1)
    early = Episode(run.states[:cut], run.inputs[:cut], run.lead_in)
    known = replace(data, episodes=tuple(early if other is run else other for other in data.episodes))
    if not np.ptp(known.stacked(), axis=0).all():
        panels[0].set_title("Too little moves early in the log to hold its end out", fontsize="medium")
        return
    shown = Episode(run.states[: cut + _MOST_SHOWN], run.inputs[: cut + _MOST_SHOWN])
    predicted = predict_ahead(fit_arx(known, min(lags, most_lags(known))), shown, cut, horizon)
    times = data.dt * (np.arange(cut, len(shown.states)) - run.lead_in)
    for panel, measured, expected in zip(panels, shown.states[cut:].T, predicted.T, strict=False):
        panel.plot(times, measured, color="0.55", linewidth=1, label="measured")
        panel.plot(times, expected, label=f"predicted {horizon * data.dt:.3g} s ahead")
    for panel, inputs in zip(panels[data.n_states :], shown.inputs[cut:].T, strict=True):
        panel.step(times, inputs, color="0.55", linewidth=1, where="post")
    panels[0].set_title("Held-out data", fontsize="medium")
    panels[0].legend(fontsize="small")


def _settling_steps(responses: Array, p: int) -> int:
    errors = np.abs(responses[:, :p] - responses[-1, :p]).max(1)
    return max(int(1.3 * np.flatnonzero((errors >= 0.03 * errors.max(0)).any(1))[-1]), 20)


def fit_figure(design: Design, track: bool) -> Figure:
    """A row for each signal. The bands hold nine in ten of the plants that the data leave possible."""
    arx, law, data = design.arx, design.law, design.data
    assert arx is not None and law is not None and data is not None  # noqa: PT018
    names, p = data.signal_names, data.n_states
    figure, axes = new_figure(len(names), 2 + track, 4.6, 2.4, sharex="col")
    length = 6 * len(law) + 256
    responses = np.array([step_responses(arx.plant(draw), law, length) for draw in (None, *range(_DRAWS))])
    groups = {"Set point up by 1": slice(p)} if track else {}
    for panels, (title, sources) in zip(
        axes.T[1:], (groups | {"Load of 1 at the input": slice(p, None)}).items(), strict=True
    ):
        steps = min(_settling_steps(responses[0, :, :, sources], p), length)
        times, shown = data.dt * np.arange(-1, steps), np.insert(responses[:, :steps, :, sources], 0, 0.0, axis=1)
        for panel, curves in zip(panels, shown.transpose(2, 3, 0, 1), strict=True):
            for name, curve in zip(names[sources], curves, strict=True):
                (line,) = panel.plot(times, curve[0], label=as_text(name))
                panel.fill_between(
                    times,
                    *np.quantile(curve[1:], [0.05, 0.95], axis=0),
                    color=line.get_color(),
                    alpha=0.25,
                    linewidth=0,
                )
        panels[0].set_title(f"{title}, with a 90% band", fontsize="medium")
        if shown.shape[-1] > 1:
            panels[0].legend(title="step in", fontsize="small")
    # A controller must see as far ahead as a load takes to do its worst.
    worst = int((np.abs(responses[0, :, :p, p:]) / arx.sizes[:p, None] * arx.sizes[p:]).max(axis=(1, 2)).argmax())
    _draw_held_out(list(axes[:, 0]), data, len(arx.weights), int(np.clip(worst, 1, len(arx.weights))))
    for panel, name in zip(axes[:, 0], names, strict=True):
        panel.set_ylabel(as_text(name))
    figure.supxlabel("time (s)", fontsize="medium")
    return figure
