"""A picture of each plant, on a canvas that spans 0 ≤ x ≤ 10 and |y| ≤ 3.4."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyArrow, FancyBboxPatch, Polygon, Rectangle

from ..validation import Array
from .base import DelayEnv
from .metal_cutting import MetalCuttingEnv
from .mixed_traffic import VehicleString

_INK, _ACCENT = "#33404d", "#d1495b"


@dataclass(frozen=True, eq=False)
class Moment:
    """`reach` is each state's largest size so far, which the pictures are scaled to."""

    time: float
    window: Array
    inputs: Array
    reach: Array


def draw_scene(axes: Axes, env: DelayEnv, moment: Moment) -> None:
    if isinstance(env, MetalCuttingEnv):
        _lathe(axes, env, moment)
    elif isinstance(env, VehicleString):
        _road(axes, env, moment)
    else:
        _bars(axes, env, moment)


def _push(axes: Axes, x: float, y: float, share: float, label: str) -> None:
    """An arrow for an input that is `share` of its limit. The root keeps small inputs visible."""
    length = 1.1 * np.sign(share) * np.sqrt(abs(share))
    if length:
        head = min(0.25, abs(length))
        axes.add_patch(
            FancyArrow(x, y, length, 0, width=0.07, head_length=head, length_includes_head=True, color=_ACCENT)
        )
    axes.text(x, y + 0.3, label, ha="center", color=_ACCENT, fontsize=9)


def _lathe(axes: Axes, env: MetalCuttingEnv, moment: Moment) -> None:
    """The rim of the workpiece is where the tool has been during the last revolution; dotted, a steady cut."""
    period, turn = env.tau or env.task.dt, np.linspace(0, 1, 240)
    theta = env.task.dt * np.arange(1 - len(moment.window), 1)
    radius = 2.2 + 0.3 * turn + 0.6 * np.interp(-turn * period, theta, moment.window[:, 0]) / moment.reach[0]
    rim = np.column_stack([3.1 + radius * np.cos(2 * np.pi * turn), -radius * np.sin(2 * np.pi * turn)])
    axes.add_patch(Polygon(rim, facecolor="#c9d3dc", edgecolor="C0", linewidth=1.8))
    steady = 2.2 + 0.3 * turn
    axes.plot(3.1 + steady * np.cos(2 * np.pi * turn), -steady * np.sin(2 * np.pi * turn), ":", color=_INK)
    angle = -2 * np.pi * moment.time / period
    axes.add_patch(Circle((3.1, 0), 0.18, color=_INK))
    axes.plot([3.1, 3.1 + 1.2 * np.cos(angle)], [0, 1.2 * np.sin(angle)], color=_INK)
    tip = rim[0, 0]
    tool = [(tip, 0), (tip + 2.2, 0), (tip + 2.2, -0.7), (tip + 0.6, -0.7)]
    axes.add_patch(Polygon(tool, facecolor="#edae49", edgecolor=_INK))
    coils = np.array([0, 0, *[1, -1] * 4, 0, 0])
    axes.plot(np.linspace(tip + 2.2, 9.6, len(coils)), 0.22 * coils - 0.35, color=_INK)
    axes.add_patch(Rectangle((9.6, -1.4), 0.3, 2.1, facecolor="none", edgecolor=_INK, hatch="////"))
    axes.text(tip + 1.4, -0.47, "tool", ha="center", fontsize=9)
    _push(axes, 7.6, 0.6, moment.inputs[0] / env.task.max_input, f"force {moment.inputs[0]:.3g}")


def _road(axes: Axes, env: VehicleString, moment: Moment) -> None:
    """Gaps are to scale where the env has a cruise headway; otherwise deviations are shrunk to fit."""
    headways, speeds = moment.window[-1, ::2], moment.window[-1, 1::2]
    unit = getattr(env, "cruise_headway", 1.2 * moment.reach[::2].max())
    length = 9 / (3.6 * len(headways) + 1.6)
    fronts = 9.7 - np.cumsum([0, *(length * (1 + 2.4 * (1 + np.clip(headways / unit, -1.2, 1))))])
    fronts += max(length + 0.2 - fronts[-1], 0) * np.linspace(0, 1, len(fronts))
    axes.add_patch(Rectangle((0, -1.1), 10, 2.9, color="#5b6670"))
    for left in np.arange(-2, 12, 2) - 3 * moment.time % 2:
        axes.plot([left, left + 1], [0.6, 0.6], color="white", linewidth=2)
    names = ["lead", *["human"] * env.n_drivers, "CAV"]
    for index, (front, name) in enumerate(zip(fronts, names, strict=True)):
        colour = {"lead": "#d8dde2", "human": "#edae49", "CAV": "#4fb0e8"}[name]
        body = (front - length, -0.3 - length / 4), length, length / 2
        axes.add_patch(FancyBboxPatch(*body, boxstyle=f"round,pad=0,rounding_size={length / 7}", color=colour))
        axes.add_patch(Rectangle((front - 0.42 * length, -0.3 - length / 5), length / 7, 0.4 * length, color=_INK))
        if env.n_drivers <= 5:
            label = f"{name}\nΔh {headways[index - 1]:.1f}\nΔv {speeds[index - 1]:.1f}" if index else name
            axes.text(front - length / 2, -1.3, label, ha="center", va="top", fontsize=9 - env.n_drivers // 2)
    _push(
        axes,
        max(fronts[-1] - length / 2, 1.2),
        2.2,
        moment.inputs[0] / env.task.max_input,
        f"u = {moment.inputs[0]:.3g}",
    )


def _bars(axes: Axes, env: DelayEnv, moment: Moment) -> None:
    """Each state against its largest size, with a tick at the window's oldest value, and each input."""
    n, values = env.task.n_states, np.concatenate([moment.window[-1], moment.inputs])
    efforts = moment.inputs / env.task.max_input
    shares = np.concatenate([moment.window[-1] / moment.reach, np.sign(efforts) * np.sqrt(np.abs(efforts))])
    width = 9 / len(shares)
    axes.plot([0.3, 9.7], [0.4, 0.4], color=_INK, linewidth=1)
    for index, name in enumerate([*env.state_names, *env.input_names]):
        left, colour = 0.5 + width * (index + 0.25), f"C{index % 10}" if index < n else _ACCENT
        axes.add_patch(Rectangle((left, 0.4), width / 2, 2.5 * shares[index], color=colour))
        if index < n:
            oldest = 0.4 + 2.5 * moment.window[0, index] / moment.reach[index]
            axes.plot([left, left + width / 2], [oldest, oldest], ":", color=_INK)
        if len(shares) <= 10:
            axes.text(left + width / 4, -2.4, f"{name}\n{values[index]:.3g}", ha="center", va="top", fontsize=9)
