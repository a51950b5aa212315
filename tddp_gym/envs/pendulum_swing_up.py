"""Gymnasium's pendulum in continuous time, with a weak motor that acts late."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .. import validation
from ..core.plant import Step
from ..core.step_map import Channels
from ..errors import StabilityError
from ..histories import MotionHistory, RandomHistory
from ..system import DelaySystem
from ..theory.lag_prediction import predicted_over_lags
from ..theory.oscillator import SampledOscillator
from ..theory.planning import Planner, run
from ..validation import Array
from .base import DelayEnv
from .drawing import BRASS, INK, STEEL, Axes, Moment, draw_input, draw_label
from .linear_loop import linear_policy

# Gravity's torque, as a share of its largest. Its slope at the top is one.
_PULL = np.sin
# This is a share of the largest angle that the motor can hold.
_NEAR_THE_TOP = 0.75


@dataclass(kw_only=True, eq=False, repr=False)
class PendulumSwingUpEnv(DelayEnv):
    """The angle θ from upright, in radians, under a torque u that is too weak to lift the rod:

        θ'' = 3 g / (2 l) sin θ + 3 / (m l²) u(t − input_delay)

    The numbers, the weights and the starts are those of `Pendulum-v1`. Unlike there, the speed is not clipped, and
    the angle is not wrapped: a full turn has to be undone. `system` is the linearisation at the top.

    ## Arguments
    Those of `DelayEnv`, and `gravity` g, `mass` m, `length` l and `input_delay`.
    """

    parameter_names = ("mass", "length", "gravity")
    named_states = ("angle", "angular_velocity")
    named_inputs = ("torque",)
    is_linear = False
    forcing_reads_parameters = False
    reference_label = "Best known"
    training_steps = 100

    max_input: float = 2.0
    Q: ArrayLike = (1.0, 0.1)
    R: ArrayLike = 0.001
    gravity: float = 10.0
    mass: float = 1.0
    length: float = 1.0
    input_delay: float = 0.2

    def build_system(self) -> DelaySystem:
        g, m, length = self.positive("gravity", "mass", "length")
        delay = validation.number("input_delay", self.input_delay)
        return DelaySystem([[0.0, 1.0], [1.5 * g / length, 0.0]], B=[0, 3 / (m * length**2)], input_delay=delay)

    def random_history(self) -> RandomHistory:
        return MotionHistory.of_sizes([np.pi, 1.0], sway=0.0, band=(0.0, 0.0))

    def channels(self) -> Channels:
        return Channels(np.array([[[1.0, 0]], [[0, 0]]]), self.system.A[:, :1], slope=2.0)

    def forcing(self, step: Step, signals: Array) -> Array:
        return _PULL(signals) - signals

    def sampled(self) -> SampledOscillator:
        task, system = self.task, self.nominal_system
        return SampledOscillator(
            _PULL,
            system.A[1, 0],
            system.B[1, 0],
            task.dt,
            task.dt * self.state_weight,
            task.dt * task.R,
            task.max_input,
        )

    def predicted(self, observations: Array) -> Array:
        """The state at which the next input arrives."""
        task, model = self.task, self.sampled()
        (states, in_flight), (delay,) = task.split(observations), task.input_delays
        state, count = states[:, -1], validation.steps_covering(delay, task.dt)
        for index in range(count):
            duration = task.dt if index else delay - (count - 1) * task.dt
            state = model.step(state, in_flight[:, index - count], duration)
        return predicted_over_lags(model.step, state, task.messages(observations), self.lags.action)

    def reference(self) -> Callable[[Array], Array]:
        """Dynamic programming on the predicted state chooses the swings, and iterative LQR refines them."""
        model, steps = self.sampled(), min(self.episode_steps, 400) + 20
        if not self.lags.are_fixed:
            # The linear optimum exists unless so many messages are lost that nothing holds the rod.
            with suppress(StabilityError):
                return self._cautious_reference(model, steps)
        grid = model.grid_policy(steps)
        tolerance = 0.01 if self.lags.action.is_fixed else 0.5
        planner = Planner(model, lambda starts: run(model, starts, lambda _, now: grid(now), steps), tolerance)
        return lambda observations: planner(self.predicted(observations))

    def _cautious_reference(self, model: SampledOscillator, steps: int) -> Callable[[Array], Array]:
        """Under random lags, a brisk controller drops the rod. So swing gently, and hold it by the linear optimum."""
        holding, heaviest = linear_policy(self), min(model.limit * model.motor / model.gravity, 1.0)
        # The full torque costs at least as much as the largest angle that it can hold.
        gentle = np.maximum(model.R, model.Q[0, 0] * (heaviest / model.limit) ** 2)
        swinging = replace(model, R=gentle).grid_policy(steps)

        def inputs(observations: Array) -> Array:
            states = self.predicted(observations)
            return np.where(np.abs(states[:, :1]) < _NEAR_THE_TOP * heaviest, holding(observations), swinging(states))

        return inputs

    def draw(self, axes: Axes, moment: Moment) -> None:
        angle = moment.now[0]
        axes.plot([5, 5], [0, 3.2], ":", color=STEEL)
        axes.plot([5, 5 + 2.8 * np.sin(angle)], [0, 2.8 * np.cos(angle)], BRASS, lw=14, solid_capstyle="round")
        axes.plot(5, 0, "o", color=INK)
        draw_label(axes, 8.9, 2.6, f"{np.degrees(angle):+.0f}°")
        draw_input(axes, 1.2, 2.4, moment.inputs[0] / self.task.max_input, f"torque {moment.inputs[0]:+.2f}")
