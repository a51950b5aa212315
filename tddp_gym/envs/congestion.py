"""A router's queue under TCP, whose senders learn of a dropped packet one round trip later."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..histories import MotionHistory, RandomHistory
from ..system import DelaySystem
from .base import DelayEnv
from .drawing import ACCENT, BRASS, INK, STEEL, Axes, Moment, draw_box, draw_label


@dataclass(kw_only=True, eq=False, repr=False)
class CongestionEnv(DelayEnv):
    """Each flow's window W and the queue q, in packets, and the drop probability p, as deviations (Hollot et al. 2001).

        W' = −2 N / (R² C) W − R C² / (2 N²) p(t − R)
        q' = (N W − q) / R

    Other traffic disturbs both. Only q is measured.

    ## Arguments
    Those of `DelayEnv`, and `flows` N, `capacity` C in packets a second, and `round_trip` R.
    """

    parameter_names = ("flows", "capacity")
    named_states = ("tcp_window", "queue")
    named_inputs = ("drop_probability",)

    episode_duration: float = 50.0
    # A probability cannot fall below zero, and it is 0.0085 at the operating point.
    max_input: float = 0.008
    Q: ArrayLike = (0.0, 1.0)
    R: ArrayLike = 1e8
    outputs: Sequence[str] | ArrayLike | None = ("queue",)
    process_noise: ArrayLike = (0.5, 10.0)
    observation_noise: ArrayLike = 2.0
    flows: float = 60.0
    capacity: float = 3750.0
    round_trip: float = 0.246

    def build_system(self) -> DelaySystem:
        N, C, R = self.positive("flows", "capacity", "round_trip")
        return DelaySystem([[-2 * N / (R**2 * C), 0], [N / R, -1 / R]], B=[-R * C**2 / (2 * N**2), 0], input_delay=R)

    def random_history(self) -> RandomHistory:
        return MotionHistory.of_sizes([0.5, 30.0], sway=0.3, band=(0.5, 4.0))

    def draw(self, axes: Axes, moment: Moment) -> None:
        """The senders, and the buffer with its target of 175 packets."""
        for y in (-0.6, 0.8, 2.2):
            axes.plot([1, 3.2], [y, 0.8], INK, lw=1, zorder=0)
            draw_box(axes, 1, y, 1.5, 0.8, STEEL, "sender")
        axes.plot([8.2, 9.3, 9.3, 1, 1], [0.8, 0.8, -2.4, -2.4, -1], "--", color=INK, lw=1)
        draw_box(axes, 5.7, 0.8, 5, 1.5, "white")
        for packet in range(int(np.clip((175 + moment.now[0]) / 8.75, 0, 40))):
            draw_box(axes, 8.2 - 0.125 * (packet + 0.5), 0.8, 0.125, 1.5, BRASS)
        axes.plot([5.7, 5.7], [-0.3, 1.9], ":", color=INK, zorder=3)
        draw_label(axes, 5.7, 2.3, f"queue {175 + moment.now[0]:.0f} packets")
        draw_label(axes, 4.2, -0.8, f"drops {100 * (0.0085 + moment.inputs[0]):.2f}%", ACCENT)
        draw_label(axes, 5.2, -2.8, "acknowledgements, one round trip later")
