"""The present tuning, the proposed ones and the full controller, side by side."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from agents.common.io.tables import markdown
from agents.data import Trajectories
from agents.learning.learner import Learner
from agents.logs.deploy.controller import Controller
from agents.logs.deploy.pid import PIDController
from agents.logs.pid.proposal import PID, Tuning
from agents.logs.pid.single_loop import Performance
from agents.logs.usual_step import UsualStep
from tddp_gym import TddpWarning
from tddp_gym.errors import LearningError
from tddp_gym.validation import Array

from .plots import as_text, new_figure

_NONE = "–"
# A response is shown until it stays within this share of its largest error, and this much longer.
_SETTLED, _SHOWN_AFTER = 0.03, 1.3
# However slow the present tuning is, the proposed ones get this share of the axis.
_LEAST_SHARE = 0.25


def proposals(agent: Learner, dt: float | None) -> list[PID]:
    """The PI, unless none is confirmed as stable, and then the PID."""
    with warnings.catch_warnings():
        # The summary has their problems.
        warnings.simplefilter("ignore", TddpWarning)
        pid = agent.pid(dt=dt)
        try:
            return [agent.pid(derivative=False, dt=dt), pid]
        except LearningError:
            return [pid]


def _tunings(proposed: Sequence[PID]) -> dict[str, Tuning]:
    present = proposed[-1].present
    named = dict(zip(("PI", "PID")[-len(proposed) :], proposed, strict=True))
    best = {f"best {name}": tuning.best for name, tuning in named.items() if tuning.best is not None}
    return ({} if present is None else {"present": present}) | named | best


def _performances(proposed: Sequence[PID]) -> dict[str, Performance]:
    full = {} if proposed[-1].full is None else {"full controller": proposed[-1].full}
    return {name: tuning.performance for name, tuning in _tunings(proposed).items()} | full


def _number(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"


def _gain_rows(tunings: Sequence[Tuning], y: str, u: str) -> dict[str, list[str]]:
    def row(value: Callable[[Tuning], float]) -> list[str]:
        return [_number(value(tuning) + 0.0) for tuning in tunings]

    rows = {
        f"gain kp ({u} per {y})": row(lambda tuning: tuning.kp),
        "standard form: ti (s)": row(lambda tuning: tuning.ti),
        "standard form: td (s)": row(lambda tuning: tuning.td),
        f"parallel form: ki ({u} per {y} per s)": row(lambda tuning: tuning.ki),
        f"parallel form: kd ({u} s per {y})": row(lambda tuning: tuning.kd),
        "derivative filter (s)": row(lambda tuning: tuning.derivative_filter),
    }
    return rows | {"set-point weight": row(lambda tuning: round(tuning.setpoint_weight, 2))}


def _figures(performance: Performance, y: str, u: str) -> dict[str, str]:
    if (margins := performance.margins) is None or performance.responses is None:
        return {"peak sensitivity": "unstable"}
    return {
        f"error after a load of 1 ({y} s)": _number(performance.load_error),
        f"error after a set-point step of 1 ({y} s)": _number(performance.setpoint_error),
        "overshoot": f"{performance.overshoot:.0%}",
        f"largest move after that step ({u})": _number(np.abs(performance.responses[0, 1]).max()),
        f"jitter of the input ({u})": f"{performance.jitter:.2g}",
        "peak sensitivity": f"{margins.peak_sensitivity:.2f}",
        "gain margin": _number(margins.gain),
        "phase margin (deg)": f"{margins.phase:.0f}",
        "delay margin (s)": _number(margins.delay),
    }


def _compared(pid: PID) -> list[str]:
    lines = []
    present = None if pid.present is None else pid.present.performance
    for name, other in (("present tuning", present), ("full controller", pid.full)):
        if other is not None and other.margins is not None:
            load = pid.performance.load_error / other.load_error
            setpoint = pid.performance.setpoint_error / other.setpoint_error
            lines.append(
                f"The PID has {load:.2f} times the error of the {name} after a load, "
                f"and {setpoint:.2f} times after a step of the set point."
            )
    return lines


def pid_summary(proposed: Sequence[PID], log: Trajectories, known: Sequence[str]) -> str:
    """It leaves out the problems that are `known`. A signal whose unit the log does not give goes by its name."""
    pid = proposed[-1]
    y, u = (unit or name for unit, name in zip(log.units or ("", ""), log.signal_names, strict=True))
    tunings, performances = _tunings(proposed), _performances(proposed)
    figures = [_figures(performance, y, u) for performance in performances.values()]
    rows = _gain_rows(list(tunings.values()), y, u)
    rows |= {name: [column.get(name, _NONE) for column in figures] for name in _figures(pid.performance, y, u)}
    rows["verdict"] = [getattr(tuning, "status", _NONE) for tuning in tunings.values()]
    padded = ([name, *cells, *[_NONE] * (len(performances) - len(cells))] for name, cells in rows.items())
    lines = [f"Gains for a controller that runs every {pid.dt:g} s:", "", markdown(["", *performances], padded), ""]
    if any(tuning.best for tuning in proposed):
        lines.append(
            "Begin with the PI or the PID, which raise the present gains by at most a factor of two. If the loop then "
            "behaves as the figure shows, log it again, and go on towards the best."
        )
    lines += _compared(pid)
    if pid.setpoint_weight < 1:
        lines.append("Where a controller has no set-point weight, a step of the set point overshoots more; ramp it.")
    if not pid.td:
        lines.append("A derivative does not help here, so the PID is a PI.")
    if pid.kp < 0:
        lines.append("The gains are negative: where a controller takes their size, choose direct action.")
    if len(proposed) == 1:
        lines.append("No PI is confirmed as stable.")
    if log.episodes[0].setpoints is not None and pid.present is None:
        lines.append("No PID explains how the input moved, so the present tuning is not shown.")
    # Those of the exported tuning come first, and each is said once.
    said = {text.split(":")[0] for text in known}
    for name, tuning in zip(("PID", "PI"), proposed[::-1], strict=False):
        lines += [f"problem of the {name}: {text}" for text in tuning.problems if text.split(":")[0] not in said]
        said |= {text.split(":")[0] for text in tuning.problems}
    return "\n".join(lines)


def _duration(performance: Performance, test: int) -> float:
    assert performance.responses is not None
    errors = np.abs(performance.responses[test, 0] - (1, 0)[test])
    return _SHOWN_AFTER * performance.dt * (np.flatnonzero(errors >= _SETTLED * errors.max())[-1] + 1)


def _keep_scale(panel: Axes) -> None:
    """The full controller's first move can dwarf what is drawn so far."""
    low, high = panel.get_ylim()
    panel.set_ylim(low - (high - low) / 5, high + (high - low) / 5)


def _within(bounds: Mapping[str, Any], step: UsualStep, each: Performance, tuning: Tuning | None, steps: int) -> Array:
    """Return the output and the input (2, steps) after the usual step, for a tuning or else the full controller."""
    assert each.plant is not None
    assert each.controller is not None
    controller: Controller | PIDController
    if tuning is None:
        controller = Controller(-each.controller.control_law, each.dt, ("y", "u"), True, **bounds)
    else:
        gains = tuning.gains.at(each.dt)
        times = gains.ti if gains.ti > 0 else np.inf, gains.td, gains.derivative_filter
        controller = PIDController(
            gains.kp, *times, dt=each.dt, setpoint_weight=max(gains.setpoint_weight, 0), **bounds
        )
    return step.response(each.plant, controller, 0, steps).T


def pid_figure(proposed: Sequence[PID], step: UsualStep | None, bounds: Mapping[str, Any]) -> Figure:
    """Draw each controller's responses. With `bounds` on the input, the usual `step` is made within them."""
    stable = {name: each for name, each in _performances(proposed).items() if each.responses is not None}
    styles: Mapping[str, dict] = {
        "present": {"color": "0.45"},
        "PI": {"color": "C1"},
        "PID": {"color": "C0"},
        "best PI": {"color": "C1", "linestyle": ":"},
        "best PID": {"color": "C0", "linestyle": ":"},
        "full controller": {"color": "C2", "linestyle": "--", "linewidth": 1},
    }
    figure, axes = new_figure(2, 2, 4.6, 2.4, sharex="col")
    first = f"Set point up by {step.sizes[0]:g}, within the limits" if step and bounds else "Set point up by 1"
    for test, title in enumerate((first, "Load of 1 at the input")):
        longest = max(_duration(each, test) for each in stable.values())
        end = min(longest, _duration(proposed[0].performance, test) / _LEAST_SHARE)
        for name, each in stable.items():
            assert each.responses is not None
            if each is proposed[-1].full:
                _keep_scale(axes[1, test])
            # A response that has settled stays where it is.
            steps = np.arange(int(end / each.dt) + 1)
            curves = each.responses[test][:, steps.clip(max=each.responses.shape[2] - 1)]
            if step and bounds and not test:
                curves = _within(bounds, step, each, _tunings(proposed).get(name), len(steps))
            for panel, curve in zip(axes[:, test], curves, strict=True):
                panel.plot(each.dt * np.append(-1, steps), np.append(0, curve), label=name, **styles[name])
        axes[0, test].set_title(title, fontsize="medium")
    for panel, name in zip(axes[:, 0], proposed[0].names, strict=False):
        panel.set_ylabel(as_text(name))
    axes[0, 1].legend(fontsize="small")
    figure.supxlabel("time (s)", fontsize="medium")
    return figure
