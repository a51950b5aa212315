"""A laboratory heating loop, whose pipes make six state delays and an input delay."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import validation
from ..histories import MotionHistory, RandomHistory
from ..system import DelaySystem
from .base import DelayEnv
from .drawing import Axes, Moment, draw_box, draw_input, tint


@dataclass(kw_only=True, eq=False, repr=False)
class HeatExchangerEnv(DelayEnv):
    """Temperatures, as deviations in kelvin, after the heater, after the exchanger, and before and after the cooler.

        14 x₁' = −x₁(t − 6.5) + 0.24 x₂(t − 40) + 0.39 u(t − 13.2)
         3 x₂' = x₁ − 2 x₂ + x₄(t − 13)
         3 x₃' = −x₃ + 0.94 x₂(t − 18)
        25 x₄' = −x₄(t − 9.2) + 0.81 x₃(t − 2.8)

    The model is that of Michiels and Zhou (2019).

    ## Arguments
    Those of `DelayEnv`, and `heater_gain` (0.39), `tau` (the six state delays, in the order above) and `input_delay`.
    """

    parameter_names = ("heater_gain", "tau")
    named_states = ("heater", "exchanger", "cooler_inlet", "cooler_outlet")
    named_inputs = ("heating",)
    training_steps = 100
    nodes = 3
    playback = 20.0

    dt: float = 1.0
    episode_duration: float = 400.0
    max_input: float = 40.0
    Q: ArrayLike = (1.0, 1.0, 1.0, 10.0)
    R: ArrayLike = 0.02
    process_noise: ArrayLike = (0.0, 0.0, 0.0, 0.002)
    heater_gain: float = 0.39
    tau: ArrayLike = (6.5, 40.0, 13.0, 18.0, 9.2, 2.8)
    input_delay: float = 13.2

    def build_system(self) -> DelaySystem:
        rates = 1 / np.array([[14.0], [3.0], [3.0], [25.0]])
        A, Ad = np.zeros((4, 4)), np.zeros((6, 4, 4))
        A[1, :2], A[2, 2] = (1, -2), -1
        Ad[range(6), [0, 0, 1, 2, 3, 3], [0, 1, 3, 1, 3, 2]] = -1, 0.24, 1, 0.94, -1, 0.81
        B = rates * np.eye(4, 1) * self.positive("heater_gain")
        return DelaySystem(rates * A, rates * Ad, B, validation.per_entry("tau", self.tau, 6), self.input_delay)

    def random_history(self) -> RandomHistory:
        return MotionHistory.of_sizes([3.0] * 4, sway=0.3, band=(0.03, 0.2))

    def draw(self, axes: Axes, moment: Moment) -> None:
        """The two circuits. A pipe is tinted by the temperatures that have entered it."""
        shares = moment.window / moment.reach.max()
        pipes = [(0, 1.5, 5, 1.8), (1, 5, 1.5, -1.8), (1, 5, 8.5, 1.8), (3, 8.5, 5, -1.8)]
        for state, start, end, y in pipes:
            edges, passed = np.linspace(start, end, 13), shares[np.linspace(-1, -len(shares), 12).astype(int), state]
            for index, share in enumerate(passed):
                axes.plot(edges[index : index + 2], [y, y], color=tint(share), lw=9, solid_capstyle="butt", zorder=1)
        for x, name, state in ((1.2, "heater", 0), (5, "exchanger", 1), (8.8, "cooler", 3)):
            draw_box(axes, x, 0, 1.9, 4.4, tint(shares[-1, state]), f"{name}\n{moment.now[state]:+.2f} K")
        draw_input(axes, 1.3, 2.55, moment.inputs[0] / self.task.max_input, f"heating {moment.inputs[0]:+.1f}")
