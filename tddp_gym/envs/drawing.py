"""What the plants' pictures share. The canvas spans 0 ≤ x ≤ 10 and |y| ≤ 3.4.

Matplotlib is slow to import, so pictures import it when they are drawn.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..system import Task
from ..validation import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

INK, ACCENT, STEEL, BRASS = "#33404d", "#d1495b", "#c9d3dc", "#edae49"


@dataclass(frozen=True, eq=False)
class Moment:
    """`reach` is each state's largest size so far, which the pictures are scaled to."""

    time: float
    window: Array
    inputs: Array
    reach: Array

    @property
    def now(self) -> Array:
        return self.window[-1]

    @property
    def shares(self) -> Array:
        """Each state as a share of its reach, from −1 to 1."""
        return self.now / self.reach


def draw_input(axes: Axes, x: float, y: float, share: float, label: str) -> None:
    """An arrow for an input that is `share` of its limit. The root keeps small inputs visible."""
    length = 1.1 * np.sign(share) * np.sqrt(abs(share))
    if length:
        head = min(0.25, abs(length))
        axes.arrow(x, y, length, 0, width=0.07, head_length=head, length_includes_head=True, color=ACCENT)
    axes.text(x, y + 0.3, label, ha="center", color=ACCENT, fontsize=9)


def draw_spring(axes: Axes, left: float, right: float, y: float) -> None:
    coils = np.array([0, 0, *[1, -1] * 4, 0, 0])
    axes.plot(np.linspace(left, right, len(coils)), 0.22 * coils + y, color=INK)


def draw_label(axes: Axes, x: float, y: float, text: str, colour: str = INK) -> None:
    axes.text(x, y, text, ha="center", va="center", color=colour, fontsize=9)


def draw_box(axes: Axes, x: float, y: float, width: float, height: float, colour: Any, text: str = "") -> None:
    """A box about the centre (x, y)."""
    from matplotlib.patches import Rectangle

    axes.add_patch(Rectangle((x - width / 2, y - height / 2), width, height, facecolor=colour, edgecolor=INK, zorder=2))
    draw_label(axes, x, y, text)


def tint(share: float) -> Any:
    """From a cold blue at −1 to a warm red at 1."""
    from matplotlib import colormaps

    return colormaps["coolwarm"](0.5 + 0.35 * share)


def draw_bars(axes: Axes, task: Task, names: Sequence[str], moment: Moment) -> None:
    """Each state against its largest size, with a tick at the window's oldest value, and each input."""
    from matplotlib.patches import Rectangle

    n, values = task.n_states, np.concatenate([moment.window[-1], moment.inputs])
    efforts = moment.inputs / task.max_input
    shares = np.concatenate([moment.window[-1] / moment.reach, np.sign(efforts) * np.sqrt(np.abs(efforts))])
    width = 9 / len(shares)
    axes.plot([0.3, 9.7], [0.4, 0.4], color=INK, linewidth=1)
    for index, name in enumerate(names):
        left, colour = 0.5 + width * (index + 0.25), f"C{index % 10}" if index < n else ACCENT
        axes.add_patch(Rectangle((left, 0.4), width / 2, 2.5 * shares[index], color=colour))
        if index < n:
            oldest = 0.4 + 2.5 * moment.window[0, index] / moment.reach[index]
            axes.plot([left, left + width / 2], [oldest, oldest], ":", color=INK)
        if len(shares) <= 10:
            axes.text(left + width / 4, -2.4, f"{name}\n{values[index]:.3g}", ha="center", va="top", fontsize=9)
