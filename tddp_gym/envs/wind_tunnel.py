"""The Mach number in a wind tunnel, which follows the guide vanes once the air has gone round."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import validation
from ..histories import MotionHistory, RandomHistory
from ..system import DelaySystem
from .base import DelayEnv
from .drawing import ACCENT, INK, STEEL, Axes, Moment, draw_box, draw_label, tint


@dataclass(kw_only=True, eq=False, repr=False)
class WindTunnelEnv(DelayEnv):
    """The Mach number M and the vanes' angle θ, in degrees, as deviations. u commands the angle (Manitius 1984).

        T M' = −M + k θ(t − τ)
        θ''  = ω² (u − θ) − 2 ζ ω θ'

    ## Arguments
    Those of `DelayEnv`, and `time_constant` T, `sensitivity` −k, `frequency` ω, `damping` ζ and `tau`.
    """

    parameter_names = ("sensitivity", "time_constant", "frequency", "damping", "tau")
    named_states = ("mach", "vane_angle", "vane_rate")
    named_inputs = ("command",)

    episode_duration: float = 6.0
    max_input: float = 25.0
    Q: ArrayLike = (4e6, 0.0, 0.0)
    process_noise: ArrayLike = (2e-5, 0.0, 0.0)
    time_constant: float = 1.964
    sensitivity: float = 0.0117
    frequency: float = 6.0
    damping: float = 0.8
    tau: float = 0.33

    def build_system(self) -> DelaySystem:
        T, k, omega, zeta = self.positive("time_constant", "sensitivity", "frequency", "damping")
        A = np.array([[-1 / T, 0, 0], [0, 0, 1], [0, -(omega**2), -2 * zeta * omega]])
        Ad = np.array([[0, -k / T, 0], [0, 0, 0], [0, 0, 0]])
        return DelaySystem(A, Ad, [0, 0, omega**2], validation.number("The delay tau", self.tau))

    def random_history(self) -> RandomHistory:
        return MotionHistory.of_sizes([0.005, 3.0, None], sway=0.3, band=(1.0, 6.0))

    def draw(self, axes: Axes, moment: Moment) -> None:
        """The closed circuit from above. The air in the test section is tinted by its speed."""
        from matplotlib.patches import FancyBboxPatch, Polygon

        for inset, colour in ((0.0, STEEL), (1.5, "white")):
            corner, size = (0.4 + inset, inset - 2.6), (9.2 - 2 * inset, 5.2 - 2 * inset)
            style = f"round,pad=0,rounding_size={1.9 - inset}"
            axes.add_patch(FancyBboxPatch(corner, *size, boxstyle=style, facecolor=colour, edgecolor=INK))
        draw_box(axes, 5, -1.85, 3.6, 1.5, tint(moment.shares[0]))
        axes.add_patch(Polygon([(4.3, -1.85), (5.4, -1.8), (5.8, -1.4), (5.7, -1.95)], color=INK, zorder=3))
        for x in 2.2 + (np.arange(6) + 2 * moment.time % 1) * 0.9:
            axes.plot([x, x + 0.3, np.nan, x, x + 0.3], [-1.3, -1.3, np.nan, -2.35, -2.35], color="white", zorder=3)
        angle, ends = np.radians(moment.now[1]), np.array([-0.4, 0.4])
        for y in (1.35, 1.85, 2.35):
            axes.plot(6.4 + np.cos(angle) * ends, y + np.sin(angle) * ends, ACCENT, lw=3)
        axes.plot([4.6, 4.6], 1.85 + 1.6 * np.cos(7 * moment.time) * ends, INK, lw=5)
        draw_label(axes, 4.6, 2.95, "fan")
        draw_label(axes, 6.6, 2.95, f"vanes {moment.now[1]:+.1f}°", ACCENT)
        draw_label(axes, 5, -3, f"test section, Mach {moment.now[0]:+.4f}")
