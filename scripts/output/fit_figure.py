"""The figure of a fit from outputs: how well it predicts, and what its controller is expected to do."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from agents.common.analysis.loop import step_responses
from agents.common.data import Trajectories
from agents.common.result import Result
from agents.logs.cleaning.averaging import averaged
from agents.logs.deploy.controller import Controller
from agents.logs.replay import Replay
from agents.logs.usual_step import UsualStep
from agents.outputs.models import Models
from agents.outputs.process_model import MOST_PATHS, ProcessModel
from agents.outputs.ranking import HeldOut
from tddp_gym.validation import Array

from .plots import as_text, new_figure

_DRAWS, _LIMITED_DRAWS = 40, 8
_MOST_SHOWN = 600
# Of more outputs or inputs only the first are drawn, which is as many as a process model can have.
_MOST_SIGNALS = MOST_PATHS
# A response has settled once it stays within this share of its largest error, and is shown this much longer.
_SETTLED, _SHOWN_AFTER = 0.03, 1.3
# In inches: a panel with its share of the gaps, the room for ticks beside it, for a name or title, and between rows.
_WIDTH, _HEIGHT, _TICKS, _TEXT, _GAP = 4.2, 2.4, 0.7, 0.3, 0.2
_MEASURED: dict[str, Any] = {"color": "0.55", "linewidth": 1}


def _draw_held_out(panels: list[Axes], held_out: HeldOut | None, dt: float, horizon: int) -> None:
    if held_out is None:
        panels[0].set_title("Too little moves early in the log to hold its end out", fontsize="medium")
        return
    run, predicted = held_out.run, held_out.predicted(horizon)[:_MOST_SHOWN]
    rows = held_out.first + np.arange(len(predicted))
    times, p = dt * (rows - run.lead_in), min(predicted.shape[1], _MOST_SIGNALS)
    for panel, measured, expected in zip(panels[:p], run.states[rows].T, predicted.T, strict=False):
        panel.plot(times, measured, label="measured", **_MEASURED)
        panel.plot(times, expected, label=f"predicted {horizon * dt:.3g} s ahead")
    for panel, inputs, span in zip(panels[p:], run.inputs[rows].T, np.ptp(run.inputs, axis=0), strict=False):
        panel.step(times, inputs, where="post", **_MEASURED)
        # An input that stands still here would be magnified until its rounding shows.
        panel.update_datalim([(times[0], inputs.mean() - span / 10), (times[0], inputs.mean() + span / 10)])
    panels[0].set_title("Held-out data", fontsize="medium")
    panels[0].legend(fontsize="small")


def _draw_replay(panels: list[Axes], log: Trajectories, models: Models, replay: Replay) -> None:
    """Draw the whole log beside what the best model does under the controller that ran."""
    data, starts = models.data, np.cumsum([0, *(len(run.states) for run in models.data.episodes)])
    told = averaged(log, models.stride).episodes
    for index, (run, misses, first) in enumerate(zip(data.episodes, replay.misses, starts, strict=False)):
        times = data.dt * (first + np.arange(len(run.states)))
        labels = (None, None, None) if index else ("set point", "logged", "replayed")
        # A faulty actuator's position has taken the place of its input, so the log's own is drawn.
        logged = np.column_stack([run.states, told[index].inputs])
        if run.setpoints is not None:
            panels[0].plot(times, run.setpoints, ":", color="black", linewidth=1, label=labels[0])
        for panel, signal, missed in zip(panels, logged.T, misses.T, strict=True):
            panel.plot(times, signal, label=labels[1], **_MEASURED)
            panel.plot(times, signal - missed, color="C0", linewidth=1, label=labels[2])
    panels[0].set_title("The log, replayed through the model", fontsize="medium")
    panels[0].legend(fontsize="small")


def _settling_steps(responses: Array, p: int) -> int:
    errors = np.abs(responses[:, :p] - responses[-1, :p]).max(1)
    return max(int(_SHOWN_AFTER * np.flatnonzero((errors >= _SETTLED * errors.max(0)).any(1))[-1]), 20)


def _draw_responses(panels: list[Axes], responses: Array, names: tuple[str, ...], dt: float, title: str) -> None:
    """`responses` (plants, steps, signals, sources) start with the likeliest plant's. `names` are the sources'."""
    times, shown = dt * np.arange(-1, responses.shape[1]), np.insert(responses, 0, 0.0, axis=1)
    for panel, curves in zip(panels, shown.transpose(2, 3, 0, 1), strict=True):
        for name, curve in zip(names, curves, strict=True):
            (line,) = panel.plot(times, curve[0], label=as_text(name))
            low, high = np.quantile(curve, [0.05, 0.95], axis=0)
            panel.fill_between(times, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    panels[0].set_title(title, fontsize="medium")
    if len(names) > 1:
        panels[0].legend(title="step in", fontsize="small")


def _draw_process(panels: list[Axes], models: Models, process: ProcessModel) -> None:
    """The open loop's response to a step of each input. The ARX model's is dashed."""
    data, p, paths = models.data, models.data.n_states, models.in_log_time(process.paths)
    duration = np.clip(max(path.settling_time for row in paths for path in row), 5 * data.dt, data.steps * data.dt)
    fine, rows = duration / _MOST_SHOWN, max(int(duration / data.dt), 2)
    regression = models.arx.step_responses(rows)
    for output, (panel, row) in enumerate(zip(panels[:p], paths, strict=True)):
        for source, path in enumerate(row):
            curve = path.step_response(fine, _MOST_SHOWN)
            (line,) = panel.plot(fine * np.arange(_MOST_SHOWN), curve, label=as_text(f"{path.input}, process model"))
            times = data.dt * np.arange(rows) - models.averaging_lag
            label = "ARX model" if source == len(row) - 1 else None
            panel.plot(times, regression[:, output, source], "--", color=line.get_color(), linewidth=1, label=label)
    for panel in panels[p:]:
        panel.plot([0, 0, duration], [0, 1, 1], **_MEASURED)
    panels[0].set_title("Input up by 1, in manual", fontsize="medium")
    panels[0].legend(fontsize="small")


def _panels(rows: int, columns: int) -> tuple[Figure, Any]:
    """With fixed margins, since a layout engine measures every tick many times over and doubles the time to draw."""
    figure, axes = new_figure(rows, columns, _WIDTH, _HEIGHT, sharex="col")
    figure.set_layout_engine(None)
    width, height = figure.get_size_inches()
    figure.subplots_adjust(
        left=(_TEXT + _TICKS) / width,
        right=1 - _TEXT / width,
        bottom=2 * _TEXT / height,
        top=1 - _TEXT / height,
        wspace=_TICKS / (_WIDTH - _TICKS),
        hspace=_GAP / (_HEIGHT - _GAP),
    )
    for panel in axes.flat:
        # Left to themselves, these too would measure the ticks.
        panel.set_title("", y=1)
        panel.xaxis.set_label_coords(0.5, 0)
        panel.yaxis.set_label_coords(-_TICKS / (_WIDTH - _TICKS), 0.5)
        # The times of a long log have many digits.
        panel.xaxis.set_major_locator(MaxNLocator(4))
        panel.locator_params("y", nbins=5)
    return figure, axes


def _within(bounds: Mapping[str, Any], step: UsualStep, models: Models, control_law: Array, steps: int) -> Array:
    """Return the responses (plants, steps, signals, set points) to each set point's usual step, within the bounds."""
    controller = Controller(-control_law, models.data.dt, models.data.signal_names, True, **bounds)
    plants, outputs = (
        (models.best.plant(), *models.best.draws(_LIMITED_DRAWS)),
        range(min(len(step.sizes), _MOST_SIGNALS)),
    )
    responses = [[step.response(plant, controller, output, steps) for output in outputs] for plant in plants]
    return np.transpose(responses, (0, 2, 3, 1))


def fit_figure(result: Result, log: Trajectories, track: bool, bounds: Mapping[str, Any]) -> Figure:
    """A row for each signal. The bands hold nine in ten of the plants that the data leave possible.

    With `bounds` on the inputs, the set points make their usual steps within them.
    """
    models, control_law = result.models, result.control_law
    assert models is not None
    assert control_law is not None
    data, dt = models.data, models.data.dt
    p, m = min(data.n_states, _MOST_SIGNALS), min(data.n_inputs, _MOST_SIGNALS)
    drawn = np.append(np.arange(p), data.n_states + np.arange(m))
    names, sizes = tuple(data.signal_names[signal] for signal in drawn), models.sizes[drawn]
    steps = {"Set point up by 1": slice(p)} if track else {}
    steps["Load of 1 at the input"] = slice(p, None)
    figure, axes = _panels(len(names), len(steps) + (2 if models.process else 1))
    plants = (models.best.plant(), *models.best.draws(_DRAWS))
    steps_of_all = (step_responses(plant, control_law, 6 * len(control_law) + 256) for plant in plants)
    responses = np.array([each[:, drawn[:, None], drawn] for each in steps_of_all])
    for panels, (title, sources) in zip(axes.T[-len(steps) :], steps.items(), strict=True):
        shown = responses[:, : _settling_steps(responses[0, :, :, sources], p), :, sources]
        if bounds and sources.stop == p:
            step = UsualStep.of(log)
            shown = _within(bounds, step, models, control_law, 2 * shown.shape[1])[:, :, drawn]
            title = f"Set point up by {', '.join(f'{size:g}' for size in step.sizes[:p])}, within the limits"
        else:
            title = f"{title}, with a 90% band"
        _draw_responses(panels, shown, names[sources], dt, title)
    if models.process is not None:
        _draw_process(list(axes[:, 1]), models, models.process)
    # A controller must see as far ahead as a load takes to do its worst.
    errors = np.abs(responses[0, :, :p, p:]) / sizes[:p, None] * sizes[p:]
    if result.replay is None:
        _draw_held_out(list(axes[:, 0]), models.held_out, dt, max(int(errors.max(axis=(1, 2)).argmax()), 1))
    else:
        _draw_replay(list(axes[:, 0]), log, models, result.replay)
    for panel, name in zip(axes[:, 0], names, strict=True):
        panel.set_ylabel(as_text(name))
    figure.supxlabel("time (s)", y=_GAP / 2 / figure.get_figheight(), fontsize="medium")
    return figure
