"""Chaos from a delay: the Mackey–Glass model of blood cells, to be calmed by a small input."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from .. import validation
from ..basis import gauss_rule
from ..errors import InvalidInputError
from ..step_map import Channels
from ..system import DelaySystem
from ..theory.planning import Planner, run
from ..theory.sampled import discrete_lqr
from ..validation import Array
from .base import DelayEnv
from .batch import EpisodeBatch
from .drawing import INK, STEEL, Moment, draw_input, draw_label
from .histories import RandomHistory

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POWER = 10
# The starts are drawn from this many delays of the free motion, sampled so many times a delay.
_SETTLING, _LASTING, _SAMPLES = 20, 100, 200
# The planner tries so many random openings, and refines the best.
_OPENINGS, _REFINED = 96, 3


def _production(level: Array) -> Array:
    square = level * level
    eighth = square * square
    eighth *= eighth
    return level / (1 + eighth * square)


def _equilibrium(beta: float, gamma: float) -> float:
    return (beta / gamma - 1) ** (1 / _POWER)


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
        pieces.append(decay * pieces[-1][-1] + beta * weights @ _production(pieces[-1]))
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


@dataclass(frozen=True, eq=False)
class SampledMackeyGlass:
    """A `planning.Model` on the window's samples: x⁺ = decay · x + weights · production(oldest four) + push · u."""

    rest: float
    decay: float
    weights: Array
    push: float
    Q: Array
    R: float
    limit: float

    def step(self, states: Array, inputs: Array) -> Array:
        produced = (_production(self.rest + states[:, :4]) - _production(np.array(self.rest))) @ self.weights
        return np.column_stack([states[:, 1:], self.decay * states[:, -1] + produced + self.push * inputs])

    def jacobian(self, states: Array, inputs: Array) -> Array:
        size, power = states.shape[1], (self.rest + states[:, :4]) ** _POWER
        jacobian = np.tile(np.eye(size, size + 1, 1), (len(states), 1, 1))
        jacobian[:, -1, -2:] = self.decay, self.push
        jacobian[:, -1, :4] += self.weights * (1 + (1 - _POWER) * power) / (1 + power) ** 2
        return jacobian

    def guess(self, starts: Array, steps: int, openings: int = _OPENINGS) -> tuple[Array, Array, Array]:
        """The best of some random switching sequences, each of which hands over to the LQR at a random time."""
        size, random = starts.shape[1], np.random.default_rng(0)
        transition = self.jacobian(np.zeros((1, size)), np.zeros(1))[0]
        weight = transition.T @ self.Q @ transition + self.R * np.diag(np.eye(size + 1)[-1])
        K = discrete_lqr(transition, weight)[0]
        switches = np.cumsum(random.random((steps, openings)) < 1.5 / size, axis=0) + np.arange(openings)
        inputs = self.limit * (-1.0) ** switches
        is_open = np.arange(steps)[:, None] < np.linspace(0, 4 * size, openings)

        def tried(rows: np.ndarray, chosen: np.ndarray) -> tuple[Array, Array, Array]:
            def policy(k: int, now: Array) -> Array:
                return np.where(is_open[k, chosen], inputs[k, chosen], -now @ K)

            return run(self, starts[rows], policy, steps)

        every = np.arange(len(starts))
        some = np.array_split(np.arange(openings), max(len(starts) * openings // 2000, 1))
        costs = np.hstack(
            [tried(every.repeat(len(o)), np.tile(o, len(every)))[2].reshape(len(every), -1) for o in some]
        )
        return tried(every.repeat(_REFINED), costs.argsort(1)[:, :_REFINED].ravel())


@dataclass(kw_only=True, eq=False, repr=False)
class MackeyGlassEnv(DelayEnv):
    """A level that is to be held at its equilibrium, which is 1 by default. The state is the deviation from it.

        x' = β x(t − τ) / (1 + x(t − τ)¹⁰) − γ x + u

    An episode starts somewhere on the free, chaotic motion. Time is in days. `system` is the linearisation.

    ## Arguments
    Those of `DelayEnv`, and `beta`, `gamma` and `tau`.
    """

    parameter_names = ("beta", "gamma", "tau")
    is_linear = False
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
    def state_names(self) -> list[str]:
        return ["level"]

    @property
    def input_names(self) -> list[str]:
        return ["infusion"]

    @property
    def resolution(self) -> float:
        return 2 * self.beta

    def build_system(self) -> DelaySystem:
        beta, gamma, tau = self.positive("beta", "gamma", "tau")
        if beta <= gamma:
            raise InvalidInputError(f"beta must exceed gamma, or the level dies out; got {beta:g} and {gamma:g}.")
        return DelaySystem(-gamma, gamma * (1 - _POWER * (1 - gamma / beta)), 1.0, tau)

    def random_history(self) -> RandomHistory:
        beta, gamma, tau = (self.parameter(name).item() for name in self.parameter_names)
        return _Attractor(_free_motion(beta, gamma, tau) - _equilibrium(beta, gamma), tau)

    def channels(self) -> Channels:
        self._rest, self._slope = _equilibrium(self.beta, self.gamma), self.system.Ad.item() / self.beta
        return Channels(np.array([[[0.0]], [[1.0]]]), np.array([[self.beta]]), slope=2 * _POWER)

    def forcing(self, step: EpisodeBatch, signals: Array) -> Array:
        return _production(self._rest + signals) - (self._slope * signals + self._rest * self.gamma / self.beta)

    def sampled(self) -> SampledMackeyGlass:
        """The delayed term is the cubic through its four oldest samples."""
        task, (beta, gamma, tau) = self.task, (self.parameter(name).item() for name in self.parameter_names)
        task.require_window_covers([tau])
        if (lags := validation.steps_covering(tau, task.dt)) < 4:
            raise InvalidInputError("The reference needs a delay of at least four steps; use a smaller dt.")
        times, weights = gauss_rule([0, 1], 4)
        weights = weights * task.dt * np.exp(-gamma * task.dt * (1 - times))
        cubic = np.vander(times + lags - tau / task.dt, 4) @ np.linalg.inv(np.vander(np.arange(4.0)))
        Q = task.dt * task.Q.item() * np.diag(np.eye(lags + 1)[-1])
        step = math.exp(-gamma * task.dt), beta * weights @ cubic, weights.sum()
        return SampledMackeyGlass(_equilibrium(beta, gamma), *step, Q, task.dt * task.R.item(), task.max_input)

    def reference(self) -> Callable[[Array], Array]:
        """The best input sequence that iterative LQR finds from several openings."""
        model, steps = self.sampled(), min(self.episode_steps, 400)
        planner = Planner(model, lambda starts: model.guess(starts, steps), tolerance=0.02)
        return lambda observations: planner(observations[:, -len(model.Q) :])[:, None]

    def draw(self, axes: "Axes", moment: Moment) -> None:
        """The level against its delayed value: the attractor, and the present point on it."""
        motion = _free_motion(self.beta, self.gamma, self.tau)[_SETTLING * _SAMPLES :]
        rest, scale = _equilibrium(self.beta, self.gamma), 5.4 / max(np.ptp(motion), 0.5)

        def place(now: Array, before: Array) -> tuple[Array, Array]:
            return 5.4 + scale * (now - rest), 0.9 + scale * (before - rest)

        axes.plot(*place(motion[_SAMPLES : 40 * _SAMPLES : 4], motion[: 39 * _SAMPLES : 4]), STEEL, lw=0.7)
        axes.plot(5.4, 0.9, "+", color=INK, ms=12)
        theta = self.task.dt * np.arange(1 - len(moment.window), 1)
        before = np.interp(-self.tau, theta, moment.window[:, 0])
        axes.plot(*place(rest + moment.now[0], rest + np.array(before)), "o", color="C0", ms=16)
        draw_label(axes, 4.8, -3.1, f"level {rest + moment.now[0]:.3f}, against that of {self.tau:g} d ago")
        draw_input(axes, 8.7, -1.8, moment.inputs[0] / self.task.max_input, f"u = {moment.inputs[0]:+.4f}")
