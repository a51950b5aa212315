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
# The planner tries so many random openings in each round, and refines the best of each family of them.
_FAMILIES, _OPENINGS, _ROUNDS = 6, 96, 3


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

    def _costs(self, start: Array, openings: Array, K: Array, steps: int) -> Array:
        """Those of `run` for one start, in a fraction of its time. NaN in an opening stands for the LQR's input."""
        size, base = len(start), _production(np.array(self.rest))
        levels, produced = np.empty((2, size + steps, openings.shape[1]))
        levels[:size], effort = start[:, None], np.zeros(openings.shape[1])
        produced[:size] = _production(self.rest + levels[:size]) - base
        for k in range(steps):
            u = np.minimum(np.maximum(-K @ levels[k : k + size], -self.limit), self.limit)
            if k < len(openings):
                u = np.where(np.isnan(openings[k]), u, openings[k])
            levels[k + size] = now = (
                self.decay * levels[k + size - 1] + self.weights @ produced[k : k + 4] + self.push * u
            )
            produced[k + size] = _production(self.rest + now) - base
            effort += u * u
        return self.Q[-1, -1] * np.vecdot(levels[size:].T, levels[size:].T) + self.R * effort

    def _openings(self, start: Array, K: Array, steps: int) -> Array:
        """The best of each family. Each round overwrites a stretch of it with either limit, or with the LQR."""
        size, random, choices = len(start), np.random.default_rng(0), np.array([-self.limit, self.limit, np.nan])
        time, shape = np.arange(min(6 * size, steps))[:, None, None], (_FAMILIES, _OPENINGS)
        switches = np.cumsum(random.random((len(time), *shape)) < 1.5 / size, axis=0) + np.arange(_OPENINGS)
        openings = np.where(time < random.uniform(0, len(time), shape), choices[switches % 2], np.nan)
        for _ in range(_ROUNDS):
            costs = self._costs(start, openings.reshape(len(time), -1), K, steps).reshape(shape)
            best = openings = openings[:, range(_FAMILIES), costs.argmin(1), None]
            for _ in range(2):
                first, length = len(time) * random.random(shape) ** 1.5 - 2, random.exponential(size / 3, shape)
                changed = (time >= first) & (time < first + length) & (np.arange(_OPENINGS) > 0)
                openings = np.where(changed, random.choice(choices, shape), openings)
        return best[..., 0]

    def guess(self, starts: Array, steps: int) -> tuple[Array, Array, Array]:
        """Chaos leaves many local optima, so a random search over the first inputs chooses among them."""
        size = starts.shape[1]
        transition = self.jacobian(np.zeros((1, size)), np.zeros(1))[0]
        K = discrete_lqr(transition, transition.T @ self.Q @ transition + self.R * np.diag(np.eye(size + 1)[-1]))[0]
        openings = np.hstack([self._openings(start, K, steps) for start in starts])
        openings = np.pad(openings, ((0, steps - len(openings)), (0, 0)), constant_values=np.nan)
        return run(
            self,
            starts.repeat(_FAMILIES, 0),
            lambda k, now: np.where(np.isnan(openings[k]), -now @ K, openings[k]),
            steps,
        )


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
