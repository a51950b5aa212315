"""The frequency of a power area, held by a steam plant and by electric vehicles that hear the command late."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import validation
from ..histories import MotionHistory, RandomHistory
from ..system import DelaySystem
from .base import DelayEnv
from .drawing import ACCENT, INK, Axes, Moment, draw_box, draw_input, draw_label, tint


@dataclass(kw_only=True, eq=False, repr=False)
class LoadFrequencyEnv(DelayEnv):
    """The frequency f and the powers, as deviations per unit, after Naveed et al. The load Pd fades in 10 s.

        (M s + D) f = Pg + Pev − Pd
        Pg  = (1 + Fp Tr s) / ((1 + Tg s)(1 + Tc s)(1 + Tr s)) · ((1 − a) u − f / R)
        Pev = a / (1 + Tev s) · u(t − input_delay)

    ## Arguments
    Those of `DelayEnv`, and `inertia` M, `damping` D, `droop` R, `vehicle_share` a and `input_delay`.
    """

    parameter_names = ("vehicle_share", "inertia", "damping", "droop")
    named_states = ("frequency", "valve", "steam_chest", "reheater", "vehicles", "load")
    named_inputs = ("command",)
    training_steps = 80
    playback = 2.0

    dt: float = 0.1
    episode_duration: float = 30.0
    max_input: float = 0.3
    Q: ArrayLike = (1e4, 0.0, 0.0, 0.0, 0.0, 0.0)
    process_noise: ArrayLike = (0.0, 0.0, 0.0, 0.0, 0.0, 1e-4)
    inertia: float = 8.8
    damping: float = 1.0
    droop: float = 1 / 11
    vehicle_share: float = 0.2
    input_delay: float = 1.0

    def build_system(self) -> DelaySystem:
        M, D, droop, share = self.positive("inertia", "damping", "droop", "vehicle_share")
        # M, Tg, Tc, Tr, Tev, and the load's time constant.
        rates, Fp = 1 / np.array([[M], [0.2], [0.3], [12.0], [0.1], [10.0]]), 1 / 6
        A = -np.eye(6)
        A[0] = -D, 0, Fp, 1 - Fp, 1, -1
        A[[1, 2, 3], [0, 1, 2]] = -1 / droop, 1, 1
        B = [rates * np.eye(6, 1, -1) * (1 - share), rates * np.eye(6, 1, -4) * share]
        return DelaySystem(rates * A, B=B, input_delay=[0.0, validation.number("input_delay", self.input_delay)])

    def random_history(self) -> RandomHistory:
        return MotionHistory.of_sizes([5e-4, 0.005, 0.005, 0.005, 0.002, 0.02], sway=0.1, band=(0.3, 2.0))

    def draw(self, axes: Axes, moment: Moment) -> None:
        """The three powers on one bus, and a frequency meter."""
        _, _, chest, reheater, vehicles, load = moment.now
        scale = moment.reach[2:].max()
        axes.plot([5, 5], [-2.9, 0.9], INK, lw=5)
        feeders = [(1.5, 0.3, "steam plant", (chest + 5 * reheater) / 6), (1.5, -2, "vehicles", vehicles)]
        for x, y, name, power in [*feeders, (8.5, -0.9, "load", load)]:
            axes.plot([x, 5], [y, y], INK, lw=1, zorder=0)
            draw_box(axes, x, y, 2.4, 1.4, tint(power / scale), f"{name}\n{100 * power:+.2f}%")
            draw_input(axes, (x + 5) / 2 + 0.5 * np.sign(5 - x), y, power / scale, "")
        arc, needle = np.linspace(-1.2, 1.2, 41), 1.2 * moment.shares[0]
        axes.plot(5 + 1.6 * np.sin(arc), 1.5 + 1.6 * np.cos(arc), INK, marker=".", markevery=10)
        axes.plot([5, 5 + 1.5 * np.sin(needle)], [1.5, 1.5 + 1.5 * np.cos(needle)], ACCENT, lw=2.5)
        draw_label(axes, 8.2, 2.3, f"{50 * (1 + moment.now[0]):.3f} Hz")
