"""Chatter in milling, where the force comes and goes with each tooth."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import validation
from ..basis import projected_history
from ..core.plant import Step
from ..core.step_map import Channels, StepMap
from ..errors import InvalidInputError
from ..histories import MotionHistory, RandomHistory
from ..system import DelaySystem
from ..theory.jump import ModePolicy, optimal_gains
from ..theory.periodic import periodic_steps
from ..validation import Array
from .base import DelayEnv
from .drawing import ACCENT, BRASS, INK, STEEL, Axes, Moment, draw_box, draw_input, draw_label, draw_spring

_STEPS_A_TOOTH = 20
_SUBSTEPS = 32


@dataclass(kw_only=True, eq=False, repr=False)
class MillingEnv(DelayEnv):
    """The deflection x of a cutter with two teeth, in SI units: after Insperger and Stépán.

        x'' + 2 ζ ω x' + ω² x = (u − w h(t) (x − x(t − τ))) / m,   τ = 30 / rpm

    h = sin φ (Kt cos φ + Kn sin φ) while a tooth's angle φ lies between arccos(2 a / D − 1) and π, and else zero.
    The observation ends with the cosine and sine of 2φ, which starts at zero. `system` has the mean of h.

    ## Arguments
    Those of `DelayEnv`, and `rpm`, `depth` w, `immersion` a / D, `mass` m, `natural_frequency` ω / 2π, `damping` ζ,
    `tangential` Kt and `normal` Kn. `dt` must divide τ, and defaults to a twentieth of it.
    """

    parameter_names = ("depth", "mass", "natural_frequency", "damping")
    named_states = ("position", "velocity")
    named_inputs = ("force",)
    is_linear = False
    forcing_reads_parameters = False
    n_phases = 2
    reference_label = "Optimum"
    training_steps = 60
    playback = 0.002

    dt: float | None = None  # type: ignore[assignment]
    episode_duration: float = 0.015
    max_input: float = 12.0
    Q: ArrayLike = (1e10, 0.0)
    R: ArrayLike = 0.1
    rpm: float = 20_000.0
    depth: float = 0.01
    immersion: float = 0.1
    mass: float = 0.03993
    natural_frequency: float = 922.0
    damping: float = 0.011
    tangential: float = 6e8
    normal: float = 2e8

    def __post_init__(self) -> None:
        rpm, immersion, _, _ = self.positive("rpm", "immersion", "tangential", "normal")
        if immersion > 1:
            raise InvalidInputError(f"immersion is a share of the diameter, so at most 1; got {immersion:g}.")
        self._period, self._entry = 30 / rpm, math.acos(2 * immersion - 1)
        self.dt = self._period / _STEPS_A_TOOTH if self.dt is None else self.positive("dt")[0]
        self._count = round(self._period / self.dt)
        if abs(self._count * self.dt / self._period - 1) > 1e-9:
            raise InvalidInputError(f"dt must divide the {self._period:g} s between two teeth, got {self.dt:g}.")
        self._mean = float(self._integral(self._period)) / self._period
        angles = 2 * np.pi * np.arange(self._count) / self._count
        self._circle = np.column_stack([np.cos(angles), np.sin(angles)])
        super().__post_init__()

    def _coefficient(self, time: float) -> float:
        """h, within the first period."""
        angle = math.pi * time / self._period
        cutting = self.tangential * math.cos(angle) + self.normal * math.sin(angle)
        return math.sin(angle) * cutting * (angle >= self._entry)

    def _integral(self, time: Array | float) -> Array:
        """Of h, from the start of the period."""

        def primitive(angle: Array | float) -> Array:
            return (self.tangential * np.sin(angle) ** 2 + self.normal * (angle - np.sin(2 * angle) / 2)) / 2

        angle = np.maximum(np.pi * time / self._period, self._entry)
        return (primitive(angle) - primitive(self._entry)) * self._period / np.pi

    def build_system(self) -> DelaySystem:
        mass, hertz = self.positive("mass", "natural_frequency")
        omega, zeta = 2 * np.pi * hertz, validation.number("damping", self.damping)
        cutting = validation.number("depth", self.depth) * self._mean / mass
        A = np.array([[0, 1], [-(omega**2) - cutting, -2 * zeta * omega]])
        return DelaySystem(A, cutting * np.eye(2, k=-1), [0, 1 / mass], self._period)

    def random_history(self) -> RandomHistory:
        omega = 2 * np.pi * self.parameter("natural_frequency").item()
        return MotionHistory.of_sizes([2e-6, None], sway=5.0, band=(0.8 * omega, 1.2 * omega))

    def channels(self) -> Channels:
        """The signal is x(t − τ) − x, and the forcing is that times what h has above its mean."""
        # No slope, since `forcing` already includes its own effect on the signal.
        return Channels(np.array([[[-1.0, 0]], [[1.0, 0]]]), np.array([[0], [self.depth / self.mass]]), slope=0.0)

    def constants(self, step_map: StepMap) -> tuple[Any, ...]:
        """Return each phase's matrix from the unforced signal to the forcing that agrees with the signal it causes."""
        times = len(step_map.times)
        edges = np.append(self.task.dt * np.arange(self._count)[:, None] + step_map.edges[:-1], self._period)
        # h jumps within a piece, and its projection keeps the force's integrals where its values would not.
        projected = projected_history(self._coefficient, edges, step_map.nodes, 1)
        gains = (projected - self._mean).reshape(self._count, times, 1) * np.eye(times)
        return (np.linalg.solve(np.eye(times) - gains @ step_map.matrices.feedback, gains)[..., None],)

    def forcing(self, step: Step, signals: Array) -> Array:
        (responses,), phases = step.constants, step.steps % self._count
        own = responses[phases, ..., np.arange(len(phases))] if responses.shape[-1] > 1 else responses[phases, ..., 0]
        return np.vecdot(own, signals.T[:, None]).T

    def phases(self, steps: Any) -> Array:
        return validation.look_up(self._circle, steps % self._count)

    def sampled_steps(self) -> tuple[Array, Array]:
        """See `periodic_steps`."""
        length = self.task.dt / _SUBSTEPS
        means = np.diff(self._integral(length * np.arange(self._count * _SUBSTEPS + 1))) / length
        stiffness = (means - self._mean) * self.parameter("depth") / self.parameter("mass")
        return periodic_steps(self.nominal_system, self.task, stiffness.reshape(self._count, -1))

    def reference(self) -> Callable[[Array], Array]:
        """A gain for each phase, which is exact as long as the input stays within its limit."""
        task, size = self.task, 2 * self._count + 2
        task.require_window_covers([self._period])
        reading = np.eye(size, task.window_size, 2 * task.n_samples - size)
        return ModePolicy(task, reading, optimal_gains(*self.sampled_steps(), self.lags, task.action_memory))

    def draw(self, axes: Axes, moment: Moment) -> None:
        """From above. A tooth turns red while it cuts."""
        from matplotlib.patches import Circle, Polygon

        centre, radius = 5 + 0.35 * moment.shares[0], 2.0
        arc = np.linspace(self._entry, np.pi, 20)
        cut = np.column_stack([5 + radius * np.sin(arc), 0.3 + radius * np.cos(arc)])
        outline = [(9.6, cut[0, 1]), *cut, (0.6, 0.3 - radius), (0.6, -3.2), (9.6, -3.2)]
        axes.add_patch(Polygon(outline, facecolor=STEEL, edgecolor=INK))
        axes.add_patch(Circle((centre, 0.3), 0.62 * radius, facecolor=BRASS, edgecolor=INK))
        for angle in (np.pi * moment.time / self._period + np.array([0, np.pi])) % (2 * np.pi):
            angles, radii = angle - np.array([0, 0, 0.8]), radius * np.array([0.6, 1, 0.6])
            tooth = np.column_stack([centre + radii * np.sin(angles), 0.3 + radii * np.cos(angles)])
            axes.add_patch(Polygon(tooth, facecolor=ACCENT if self._entry <= angle <= np.pi else BRASS, edgecolor=INK))
        draw_box(axes, 0.45, 0.3, 0.3, 2, STEEL)
        draw_spring(axes, 0.6, centre, 0.3)
        draw_label(axes, 8.4, 0.3, f"{1e6 * moment.now[0]:+.1f} µm")
        draw_input(axes, 5, 2.7, moment.inputs[0] / self.task.max_input, f"force {moment.inputs[0]:+.1f} N")
