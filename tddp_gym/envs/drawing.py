"""What the plants' pictures share. The canvas spans 0 ≤ x ≤ 10 and |y| ≤ 3.4.

Matplotlib is slow to import, so pictures import it when they are drawn.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..system import Task
from ..validation import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK, _ACCENT = "#33404d", "#d1495b"


@dataclass(frozen=True, eq=False)
class Moment:
    """`reach` is each state's largest size so far, which the pictures are scaled to."""

    time: float
    window: Array
    inputs: Array
    reach: Array


def draw_input(axes: "Axes", x: float, y: float, share: float, label: str) -> None:
    """An arrow for an input that is `share` of its limit. The root keeps small inputs visible."""
    length = 1.1 * np.sign(share) * np.sqrt(abs(share))
    if length:
        head = min(0.25, abs(length))
        axes.arrow(x, y, length, 0, width=0.07, head_length=head, length_includes_head=True, color=_ACCENT)
    axes.text(x, y + 0.3, label, ha="center", color=_ACCENT, fontsize=9)


def draw_bars(axes: "Axes", task: Task, names: Sequence[str], moment: Moment) -> None:
    """Each state against its largest size, with a tick at the window's oldest value, and each input."""
    from matplotlib.patches import Rectangle

    n, values = task.n_states, np.concatenate([moment.window[-1], moment.inputs])
    efforts = moment.inputs / task.max_input
    shares = np.concatenate([moment.window[-1] / moment.reach, np.sign(efforts) * np.sqrt(np.abs(efforts))])
    width = 9 / len(shares)
    axes.plot([0.3, 9.7], [0.4, 0.4], color=INK, linewidth=1)
    for index, name in enumerate(names):
        left, colour = 0.5 + width * (index + 0.25), f"C{index % 10}" if index < n else _ACCENT
        axes.add_patch(Rectangle((left, 0.4), width / 2, 2.5 * shares[index], color=colour))
        if index < n:
            oldest = 0.4 + 2.5 * moment.window[0, index] / moment.reach[index]
            axes.plot([left, left + width / 2], [oldest, oldest], ":", color=INK)
        if len(shares) <= 10:
            axes.text(left + width / 4, -2.4, f"{name}\n{values[index]:.3g}", ha="center", va="top", fontsize=9)
