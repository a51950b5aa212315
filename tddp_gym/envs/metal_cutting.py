"""Regenerative chatter: the tool cuts the waves that it left one revolution ago."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import validation
from ..core.plant import Step
from ..core.step_map import Channels
from ..errors import InvalidInputError
from ..histories import MotionHistory, RandomHistory, SineHistory
from ..system import DelaySystem, Task
from ..validation import Array
from .base import DelayEnv
from .drawing import BRASS, INK, STEEL, Axes, Moment, draw_input, draw_spring


def draw_lathe(axes: Axes, task: Task, revolution: float, moment: Moment) -> None:
    """The rim of the workpiece is where the tool has been during the last revolution; dotted, a steady cut."""
    from matplotlib.patches import Circle, Polygon, Rectangle

    period, turn = revolution or task.dt, np.linspace(0, 1, 240)
    theta = task.dt * np.arange(1 - len(moment.window), 1)
    radius = 2.2 + 0.3 * turn + 0.6 * np.interp(-turn * period, theta, moment.window[:, 0]) / moment.reach[0]
    rim = np.column_stack([3.1 + radius * np.cos(2 * np.pi * turn), -radius * np.sin(2 * np.pi * turn)])
    axes.add_patch(Polygon(rim, facecolor=STEEL, edgecolor="C0", linewidth=1.8))
    steady = 2.2 + 0.3 * turn
    axes.plot(3.1 + steady * np.cos(2 * np.pi * turn), -steady * np.sin(2 * np.pi * turn), ":", color=INK)
    angle = -2 * np.pi * moment.time / period
    axes.add_patch(Circle((3.1, 0), 0.18, color=INK))
    axes.plot([3.1, 3.1 + 1.2 * np.cos(angle)], [0, 1.2 * np.sin(angle)], color=INK)
    tip = rim[0, 0]
    tool = [(tip, 0), (tip + 2.2, 0), (tip + 2.2, -0.7), (tip + 0.6, -0.7)]
    axes.add_patch(Polygon(tool, facecolor=BRASS, edgecolor=INK))
    draw_spring(axes, tip + 2.2, 9.6, -0.35)
    axes.add_patch(Rectangle((9.6, -1.4), 0.3, 2.1, facecolor="none", edgecolor=INK, hatch="////"))
    axes.text(tip + 1.4, -0.47, "tool", ha="center", fontsize=9)
    draw_input(axes, 7.6, 0.6, moment.inputs[0] / task.max_input, f"force {moment.inputs[0]:.3g}")


@dataclass(kw_only=True, eq=False, repr=False)
class MetalCuttingEnv(DelayEnv):
    """The tool's position p and velocity under a control force u:

        p'' = −k p − (c / m) p' + (F / m) (p(t − τ) − p) + u / m

    This is the model as Cui, Pang and Jiang print it, with A₂₁ = −(k + F / m). Newton's law would
    give −(k + F) / m, a plant that is already stable; the printed one chatters.

    ## Spaces, reward and end
    As in `DelayEnv`, with x = (p, p').

    ## Start
    Each state is 10 Σ₅₀ sin(w θ) + χ, with w and χ uniform in [−10, 10].

    ## Arguments
    Those of `DelayEnv`, and `mass` m, `damping` c, `stiffness` k, `cutting_stiffness` F and `tau`.
    """

    parameter_names = ("cutting_stiffness", "mass", "damping", "stiffness", "tau")
    named_states = ("position", "velocity")
    named_inputs = ("force",)

    max_input: float = 250.0
    Q: ArrayLike = (100.0, 100.0)
    initial_gain: ArrayLike | None = (1.7417, 3.9239)
    mass: float = 2.0
    damping: float = 0.2
    stiffness: float = 10.0
    cutting_stiffness: float = 1.0
    tau: float = 1.3

    def build_system(self) -> DelaySystem:
        mass = validation.number("mass", self.mass, positive=True)
        cutting = validation.number("cutting_stiffness", self.cutting_stiffness) / mass
        spring = validation.number("stiffness", self.stiffness)
        damping = validation.number("damping", self.damping) / mass
        return DelaySystem(
            A=[[0.0, 1.0], [-(spring + cutting), -damping]],
            Ad=[[0.0, 0.0], [cutting, 0.0]],
            B=[[0.0], [1 / mass]],
            tau=validation.number("The delay tau", self.tau),
        )

    def random_history(self) -> RandomHistory:
        return SineHistory(amplitude=np.full(2, 10.0), offset=np.full(2, 10.0), terms=50, bandwidth=10.0)

    def draw(self, axes: Axes, moment: Moment) -> None:
        draw_lathe(axes, self.task, self.tau, moment)


@dataclass(kw_only=True, eq=False, repr=False)
class MetalCuttingNonlinearEnv(MetalCuttingEnv):
    """Cutting with a power-law force that vanishes when the tool leaves the cut.

    The chip is h = feed + p(t − τ) − p. The linear force F (h − feed) becomes
    (F · feed / exponent) ((max(h, 0) / feed)^exponent − 1), which has the same slope at h = feed.

    ## Spaces, reward and end
    As in `MetalCuttingEnv`. `system` is the linearisation.

    ## Start
    A vibration of 1.5 to 5 rad/s with a root mean square of 0.8 feeds, and its derivative.

    ## Arguments
    Those of `MetalCuttingEnv`, and `feed` and `exponent`.
    """

    is_linear = False
    forcing_reads_parameters = False

    feed: float = 5.0
    exponent: float = 0.75

    def __post_init__(self) -> None:
        self.feed = validation.number("feed", self.feed, positive=True)
        if validation.number("exponent", self.exponent, positive=True) > 1:
            raise InvalidInputError(f"exponent must lie in (0, 1], got {self.exponent}.")
        super().__post_init__()

    @property
    def resolution(self) -> float:
        # The force has a corner where the tool leaves the cut, which only short pieces resolve.
        return 40.0

    def random_history(self) -> RandomHistory:
        return MotionHistory(np.eye(2, 1), np.eye(2, 1, -1), sway=0.8 * self.feed, offset=0.0, band=(1.5, 5.0))

    def nonlinear_term(self, states: Array, external: Array) -> Array:
        channels = MetalCuttingNonlinearEnv.channels(self)
        return channels.effects @ self._surplus(channels.signals(states))

    def channels(self) -> Channels:
        """The signal is the chip's thickness above the feed, in feeds."""
        size = self.cutting_stiffness / self.mass * self.feed / self.exponent
        return Channels(np.array([[[-1.0, 0.0]], [[1.0, 0.0]]]) / self.feed, np.array([[0.0], [size]]))

    def forcing(self, step: Step, signals: Array) -> Array:
        return self._surplus(signals)

    def _surplus(self, signals: Array) -> Array:
        """Return what the power law has above its tangent."""
        force = signals + 1.0
        np.maximum(force, 0.0, out=force)
        if self.exponent == 0.75:
            # Two roots take a fraction of the time of one power.
            force *= np.sqrt(force)
            np.sqrt(force, out=force)
        else:
            force **= self.exponent
        force -= 1.0
        force -= self.exponent * signals
        return force
