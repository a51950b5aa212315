"""The Wood–Berry column: two compositions, two flows, and a dead time between each pair."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import validation
from ..errors import InvalidInputError
from ..histories import MotionHistory, RandomHistory
from ..system import DelaySystem
from .base import DelayEnv
from .drawing import INK, STEEL, Axes, Moment, draw_box, draw_input, draw_label, tint


@dataclass(kw_only=True, eq=False, repr=False)
class DistillationEnv(DelayEnv):
    """The top and bottom compositions, in percent, under the reflux, the steam and the feed, in pounds a minute.

        yᵢ = Σⱼ Kᵢⱼ e^{−Lᵢⱼ s} / (Tᵢⱼ s + 1) uⱼ

    The numbers are those of Wood and Berry (1973), and time is in minutes. The feed is a disturbance that fades in
    30 minutes. Only the compositions are measured; the other states are the parts of them that steam and feed cause.

    ## Arguments
    Those of `DelayEnv`, and `gains` K and `time_constants` T, with a column each for reflux, steam and feed.
    """

    parameter_names = ("gains", "time_constants")
    named_states = ("top", "bottom", "top_by_steam", "bottom_by_steam", "top_by_feed", "bottom_by_feed", "feed")
    named_inputs = ("reflux", "steam")
    time_unit = "min"
    nodes = 3
    playback = 20.0

    dt: float = 1.0
    episode_duration: float = 1000.0
    max_input: float = 0.15
    Q: ArrayLike = (1.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    R: ArrayLike = 10.0
    outputs: Sequence[str] | ArrayLike | None = ("top", "bottom")
    process_noise: ArrayLike = (0.02, 0.02, 0.0, 0.0, 0.0, 0.0, 0.03)
    observation_noise: ArrayLike = 0.05
    gains: ArrayLike = ((12.8, -18.9, 3.8), (6.6, -19.4, 4.9))
    time_constants: ArrayLike = ((16.7, 21.0, 14.9), (10.9, 14.4, 13.2))

    def build_system(self) -> DelaySystem:
        K, T = (validation.matrix(name, getattr(self, name), (2, 3)).T.ravel() for name in self.parameter_names)
        if not (T > 0).all():
            raise InvalidInputError(f"time_constants must be positive, got {self.time_constants}.")
        # First with one lag a state, and the feed last.
        A, Ad, B = np.diag(-1 / np.append(T, 30.0)), np.zeros((2, 7, 7)), np.zeros((3, 7, 2))
        B[[0, 2, 1, 1], range(4), [0, 0, 1, 1]] = (K / T)[:4]
        Ad[[0, 1], [4, 5], 6] = (K / T)[4:]
        sums = np.eye(7)
        sums[:2, :6] = np.tile(np.eye(2), 3)
        parts = 2 * np.eye(7) - sums
        return DelaySystem(sums @ A @ parts, sums @ Ad @ parts, sums @ B, [8.1, 3.4], [1.0, 3.0, 7.0])

    def random_history(self) -> RandomHistory:
        return MotionHistory.of_sizes([0.5, 0.5, 0.2, 0.2, 0.2, 0.2, 0.1], sway=0.2, band=(0.03, 0.3))

    def draw(self, axes: Axes, moment: Moment) -> None:
        """The trays are tinted from the bottom's deviation to the top's."""
        for tray, share in enumerate(np.linspace(moment.shares[1], moment.shares[0], 8)):
            draw_box(axes, 3.2, 0.65 * tray - 2.275, 1.5, 0.65, tint(share))
        axes.plot([0.8, 2.5], [0, 0], INK, zorder=0)
        draw_label(axes, 1.3, 0.35, "feed")
        for index, (side, vessel) in enumerate(((1, "condenser"), (-1, "reboiler"))):
            axes.plot([3.2, 3.2, 6, 6, 3.9], side * np.array([2.6, 3.1, 3.1, 1.3, 1.3]), INK, zorder=0)
            axes.plot([6, 9.7], [2.3 * side] * 2, INK, zorder=0)
            draw_box(axes, 6, 2.3 * side, 2.1, 0.8, STEEL, vessel)
            draw_label(axes, 8.6, 2.3 * side + 0.35, f"{self.state_names[index]} {moment.now[index]:+.2f}%")
            flow = moment.inputs[index]
            draw_input(axes, 7.6, side - 0.2, flow / self.task.max_input, f"{self.input_names[index]} {flow:+.3f}")
