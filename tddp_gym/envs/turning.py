"""Chatter on a lathe at its real scale: a tool of 250 Hz, sampled at 10 kHz."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import validation
from ..histories import MotionHistory, RandomHistory
from ..system import DelaySystem
from .base import DelayEnv
from .drawing import Axes, Moment
from .metal_cutting import draw_lathe


@dataclass(kw_only=True, eq=False, repr=False)
class TurningEnv(DelayEnv):
    """The tool's deflection y under a control force u, in SI units. A revolution takes τ = 60 / rpm.

        y'' + 2 ζ ω y' + ω² y = (ω² / k) (Kf a (y(t − τ) − y) + u)

    ## Arguments
    Those of `DelayEnv`, and the `depth` of cut a, `natural_frequency` ω / 2π, `damping` ζ, `stiffness` k,
    `cutting_coefficient` Kf and `tau`.
    """

    parameter_names = ("depth", "natural_frequency", "damping", "stiffness", "cutting_coefficient", "tau")
    named_states = ("position", "velocity")
    named_inputs = ("force",)
    playback = 0.005

    dt: float = 1e-4
    episode_duration: float = 0.08
    max_input: float = 1500.0
    Q: ArrayLike = (1e12, 0.0)
    R: ArrayLike = 1e-3
    process_noise: ArrayLike = (0.0, 1e-3)
    depth: float = 0.025
    natural_frequency: float = 250.0
    damping: float = 0.012
    stiffness: float = 2.26e8 / 0.75
    cutting_coefficient: float = 1e9
    tau: float = 60 / 5515.83

    def build_system(self) -> DelaySystem:
        hertz, k, coefficient = self.positive("natural_frequency", "stiffness", "cutting_coefficient")
        omega, zeta = 2 * np.pi * hertz, validation.number("damping", self.damping)
        cutting = omega**2 * coefficient * validation.number("depth", self.depth) / k
        A = np.array([[0, 1], [-(omega**2) - cutting, -2 * zeta * omega]])
        return DelaySystem(
            A, cutting * np.eye(2, k=-1), [0, omega**2 / k], validation.number("The delay tau", self.tau)
        )

    def random_history(self) -> RandomHistory:
        omega = 2 * np.pi * self.parameter("natural_frequency").item()
        return MotionHistory.of_sizes([2e-6, None], sway=5.0, band=(0.7 * omega, 1.3 * omega))

    def draw(self, axes: Axes, moment: Moment) -> None:
        draw_lathe(axes, self.task, self.tau, moment)
