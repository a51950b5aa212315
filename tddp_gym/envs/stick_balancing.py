"""A stick on a fingertip, moved by someone who reacts late."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..histories import MotionHistory, RandomHistory
from ..system import DelaySystem
from ..validation import Array
from .base import DelayEnv
from .drawing import BRASS, STEEL, Axes, Moment, draw_box, draw_input, draw_label

_FALLEN_BEYOND = np.array([[np.radians(20)], [np.inf], [0.335], [np.inf]])
# A product with this is `any(axis=0)` in a third of the time.
_ANY = np.ones(4, bool)


@dataclass(kw_only=True, eq=False, repr=False)
class StickBalancingEnv(DelayEnv):
    """The stick's angle φ and the fingertip's position x under a force u, in SI units (Milton et al. 2016).

        m c φ'' + (m + m₀) x'' = u(t − input_delay)
        (m L² / 12 + m c²) φ'' + m c x'' = m g c φ,   c = L / 2

    `info["fallen"]` says that φ is beyond 20° or x beyond 0.335 m; the episode goes on.

    ## Arguments
    Those of `DelayEnv`, and `length` L, `stick_mass` m, `hand_mass` m₀ and `input_delay`.
    """

    parameter_names = ("length", "stick_mass", "hand_mass")
    named_states = ("angle", "angular_velocity", "position", "velocity")
    named_inputs = ("force",)
    training_steps = 80
    playback = 0.5

    dt: float = 0.01
    episode_duration: float = 4.0
    max_input: float = 5.0
    Q: ArrayLike = (100.0, 0.0, 10.0, 0.0)
    R: ArrayLike = 0.1
    process_noise: ArrayLike = (0.0, 5e-4, 0.0, 0.0)
    length: float = 0.56
    stick_mass: float = 0.013832
    hand_mass: float = 1.2
    input_delay: float = 0.23

    def build_system(self) -> DelaySystem:
        length, stick, hand = self.positive("length", "stick_mass", "hand_mass")
        lever = stick * length / 2
        inverse = np.linalg.inv([[stick * length**2 / 3, lever], [lever, stick + hand]])
        A, B = np.diag([1.0, 0.0, 1.0], 1), np.zeros(4)
        A[1::2, 0], B[1::2] = 9.81 * lever * inverse[:, 0], inverse[:, 1]
        return DelaySystem(A, B=B, input_delay=self.input_delay)

    def random_history(self) -> RandomHistory:
        return MotionHistory.of_sizes([0.012, None, 0.05, None], sway=0.3, band=(1.0, 5.0))

    def events(self, states: Array) -> dict[str, np.ndarray]:
        return {"fallen": _ANY @ (np.abs(states) > _FALLEN_BEYOND)}

    def draw(self, axes: Axes, moment: Moment) -> None:
        """To scale, with the arm's reach marked."""
        angle, x = moment.now[0], 5 + np.clip(9 * moment.now[2], -4.4, 4.4)
        axes.plot([2, 8], [-2.75, -2.75], "|-", color=STEEL, ms=10)
        axes.plot([x, x], [-2.1, 3], ":", color=STEEL)
        axes.plot([x, x + 5 * np.sin(angle)], [-2.1, 5 * np.cos(angle) - 2.1], color="#8a5a2b", lw=4)
        draw_box(axes, x, -2.4, 1.1, 0.6, BRASS, "hand")
        draw_label(axes, 8.6, 2.6, f"{np.degrees(angle):+.1f}°")
        draw_input(axes, 1.6, -1.2, moment.inputs[0] / self.task.max_input, f"force {moment.inputs[0]:+.2f} N")
