"""Chaos from a delay: the Mackey–Glass model of blood cells, to be calmed by a small input."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ..core.plant import Step
from ..core.step_map import Channels, StepMap
from ..errors import InvalidInputError
from ..histories import RandomHistory
from ..system import DelaySystem
from ..theory.delayed_feedback import SampledFeedback
from ..theory.lag_prediction import predicted_over_lags
from ..theory.planning import Planner, derivative
from ..validation import Array
from .base import DelayEnv
from .drawing import INK, STEEL, Axes, Moment, draw_input, draw_label

# The starts are drawn from this many delays of the free motion, sampled so many times a delay.
_SETTLING, _LASTING, _SAMPLES = 20, 100, 200


def production(level: Array) -> Array:
    square = level * level
    eighth = square * square
    eighth *= eighth
    return level / (1 + eighth * square)


def equilibrium(beta: float, gamma: float) -> float:
    return (beta / gamma - 1) ** 0.1


def _feedback(beta: Any, gamma: Any, rest: Any, deviation: Array) -> Array:
    """Return how much more is produced than at rest, from the delayed deviation."""
    return beta * production(rest + deviation) - gamma * rest


@lru_cache(maxsize=8)
def _free_motion(beta: float, gamma: float, tau: float) -> Array:
    """The level without an input, a delay at a time. Each step is the trapezoid rule on the delayed term."""
    step = tau / _SAMPLES
    decay = np.exp(-gamma * step * np.arange(_SAMPLES + 1))
    weights = np.tril(decay[np.abs(np.subtract.outer(range(_SAMPLES + 1), range(_SAMPLES + 1)))]) * step
    weights[:, 0] /= 2
    weights[np.diag_indices(_SAMPLES + 1)] -= step / 2
    pieces = [np.full(_SAMPLES + 1, 0.5)]
    for _ in range(_SETTLING + _LASTING):
        pieces.append(decay * pieces[-1][-1] + beta * weights @ production(pieces[-1]))
    return np.concatenate([piece[1:] for piece in pieces])


@dataclass(frozen=True, eq=False)
class _Attractor:
    """A stretch of the free motion, from a random time."""

    deviations: Array
    tau: float
    draw_size: int = 1
    bandwidth: float = 0.0

    def values(self, draws: Array, theta: Array) -> Array:
        ends = _SETTLING + _LASTING * (draws[:, 0] + 1) / 2
        places = _SAMPLES * (ends + theta[:, None, None] / self.tau)
        return np.interp(places, np.arange(len(self.deviations)), self.deviations)


@dataclass(kw_only=True, eq=False, repr=False)
class MackeyGlassEnv(DelayEnv):
    """A level that is to be held at its equilibrium, which is 1 by default. The state is the deviation from it.

        x' = β x(t − τ) / (1 + x(t − τ)¹⁰) − γ x + u

    An episode starts somewhere on the free, chaotic motion. Time is in days. `system` is the linearisation.

    ## Arguments
    Those of `DelayEnv`, and `beta`, `gamma` and `tau`.
    """

    parameter_names = ("beta", "gamma", "tau")
    named_states = ("level",)
    named_inputs = ("infusion",)
    is_linear = False
    forcing_reads_parameters = False
    reference_label = "Best known"
    training_steps = 100
    time_unit = "d"
    playback = 20.0

    dt: float = 1.0
    episode_duration: float = 200.0
    max_input: float = 0.01
    beta: float = 0.2
    gamma: float = 0.1
    tau: float = 17.0

    @property
    def resolution(self) -> float:
        return 2 * self.beta

    def build_system(self) -> DelaySystem:
        beta, gamma, tau = self.positive("beta", "gamma", "tau")
        if beta <= gamma:
            raise InvalidInputError(f"beta must exceed gamma, or the level dies out; got {beta:g} and {gamma:g}.")
        return DelaySystem(-gamma, beta * derivative(production, np.array(equilibrium(beta, gamma))), 1.0, tau)

    def random_history(self) -> RandomHistory:
        beta, gamma, tau = (self.parameter(name).item() for name in self.parameter_names)
        return _Attractor(_free_motion(beta, gamma, tau) - equilibrium(beta, gamma), tau)

    def channels(self) -> Channels:
        return Channels(np.array([[[0.0]], [[1.0]]]), np.eye(1), slope=20 * self.beta)

    def constants(self, step_map: StepMap) -> tuple[Any, ...]:
        return self.beta, self.gamma, equilibrium(self.beta, self.gamma), self.system.Ad.item()

    def forcing(self, step: Step, signals: Array) -> Array:
        beta, gamma, rest, slope = step.constants
        return _feedback(beta, gamma, rest, signals) - slope * signals

    def sampled(self) -> SampledFeedback:
        beta, gamma, tau = (self.parameter(name).item() for name in self.parameter_names)
        return SampledFeedback.of(self.task, partial(_feedback, beta, gamma, equilibrium(beta, gamma)), gamma, tau)

    def reference(self) -> Callable[[Array], Array]:
        """The best input sequence that iterative LQR finds from several initial guesses."""
        model, steps = self.sampled(), min(self.episode_steps, 400)
        planner = Planner(model, lambda starts: model.guess(starts, steps), tolerance=0.02)

        def inputs(observations: Array) -> Array:
            levels, messages = self.task.split(observations)[0][:, -len(model.Q) :, 0], self.task.messages(observations)
            return planner(predicted_over_lags(model.step, levels, messages, self.lags.action))

        return inputs

    def draw(self, axes: Axes, moment: Moment) -> None:
        """The level against its delayed value: the attractor, and the present point on it."""
        motion = _free_motion(self.beta, self.gamma, self.tau)[_SETTLING * _SAMPLES :]
        rest, scale = equilibrium(self.beta, self.gamma), 5.4 / max(np.ptp(motion), 0.5)

        def place(now: Array, before: Array) -> tuple[Array, Array]:
            return 5.4 + scale * (now - rest), 0.9 + scale * (before - rest)

        axes.plot(*place(motion[_SAMPLES : 40 * _SAMPLES : 4], motion[: 39 * _SAMPLES : 4]), STEEL, lw=0.7)
        axes.plot(5.4, 0.9, "+", color=INK, ms=12)
        theta = self.task.dt * np.arange(1 - len(moment.window), 1)
        before = np.interp(-self.tau, theta, moment.window[:, 0])
        axes.plot(*place(rest + moment.now[0], rest + np.array(before)), "o", color="C0", ms=16)
        draw_label(axes, 4.8, -3.1, f"level {rest + moment.now[0]:.3f}, against that of {self.tau:g} d ago")
        draw_input(axes, 8.7, -1.8, moment.inputs[0] / self.task.max_input, f"u = {moment.inputs[0]:+.4f}")
