"""The optimum of a sampled linear plant with modes: the phase of a period, and the ages of messages.

This is a Markov jump linear system (Costa, Fragoso and Marques 2005). The agent knows the plant's state z as it was
`age` steps ago, the input v that the plant held then, and that input's `held age`. With the actions that it has sent,
newest first, these make the state ξ = [z; v; a₁; a₂; …]. A mode is (age, phase, held age), and has its own value
ξ'Pξ and gain u = −Kξ. Arrays of them have the mode on their first three axes.

A step's cost is charged when a reading reveals that step. Which action the plant held during it is random until
then, so each revealed step is an average over the held ages.
"""

import copy
import logging
import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from ..errors import InvalidInputError, StabilityError
from ..lags import Lags
from ..system import Task
from ..validation import Array
from .riccati import discrete_riccati

# The numbers in all modes' values together. At this size the optimum takes minutes.
_MOST_NUMBERS = 10_000_000
# The first gain looks this many steps ahead, and twice as far for as long as it does not stabilise.
_FIRST_HORIZON, _LAST_HORIZON = 16, 4_096
_UNBOUNDED = 1e12
# Steps to one product of GMRES, which then needs few vectors.
_STEPS_A_PRODUCT = 10
_SOLVED = 1e-8
# The seconds before the first word of progress, and between the later ones.
_PATIENCE, _PROGRESS_EVERY = 4.0, 10.0
_UNSTABLE = (
    "No controller can hold this plant in the mean square: it grows faster than messages get through. "
    "Shorten the lags, or lose fewer messages."
)
_NO_INPUT = "No input that is held for dt stabilises the plant. Use a smaller dt."


@dataclass(frozen=True, eq=False)
class Iteration:
    """The gains K, their values P, the improved gains, and the relative change of P since the last iteration."""

    K: Array
    P: Array
    improved: Array
    change: float


class JumpSystem:
    """In phase k, z⁺ = transitions[k] @ [z; v], at the cost [z; v]' weights[k] [z; v].

    The agent remembers `memory` actions. A reading that they do not reach back to is taken to arrive in time.
    """

    def __init__(self, transitions: Array, weights: Array, lags: Lags, memory: int, discount: float = 1.0) -> None:
        self.discount, self.lags = discount, Lags(lags.action.trimmed(), lags.sensor.trimmed())
        phases, self._n, known = transitions.shape
        self._m, longest = known - self._n, self.lags.action.longest
        oldest = min(self.lags.sensor.oldest(), memory - longest)
        self.size, self.modes = (
            known + self._m * (oldest + longest),
            (oldest + 1, phases, len(self.lags.action.arrival_factors)),
        )
        if np.prod(self.modes) * self.size**2 > _MOST_NUMBERS:
            raise InvalidInputError(
                f"The lags and phases make {np.prod(self.modes):,} modes with {self.size:,} coordinates each, which "
                "is too large to solve. Use a larger dt, or shorter lags."
            )
        # Like all that follows, these act on [z; v; u; a₁; a₂; …]. Each makes v the action of one age.
        self._holding = np.tile(np.eye(self.size + self._m), (oldest + longest + 1, 1, 1))
        for age, holding in enumerate(self._holding):
            holding[self._n : known] = np.eye(self._m, len(holding), known + age * self._m)
        self._describe(transitions, weights, self.lags)
        self._began, self._sweeps, self._quiet_for = time.monotonic(), 0, _PATIENCE

    def _show_progress(self) -> None:
        self._sweeps += 1
        if (seconds := time.monotonic() - self._began) > self._quiet_for:
            self._quiet_for = seconds + _PROGRESS_EVERY
            message = "Solving for the best gains under lags: %d sweeps over %d modes in %.0f s."
            logging.getLogger(__name__).warning(message, self._sweeps, np.prod(self.modes), seconds)

    def _describe(self, transitions: Array, weights: Array, lags: Lags) -> None:
        self.transitions, self.weights, self.lags = transitions, weights, lags
        (ages, phases, _), known = self.modes, self._n + self._m
        self._step = np.tile(np.eye(self.size + self._m), (phases, 1, 1, 1))
        self._step[:, 0, : self._n, :known] = transitions
        self._cost = np.zeros_like(self._step)
        self._cost[:, 0, :known, :known] = weights
        self._arriving, self._waiting = lags.action.age_transitions()
        self._arrivals = np.pad(lags.sensor.chances, (0, ages))[:ages]
        self._factors = np.pad(lags.sensor.arrival_factors, (0, ages), "edge")[:ages]

    def varied(self, transitions: Array, weights: Array, lags: Lags) -> "JumpSystem":
        """Another system with the same modes, so with as many chances of action lags."""
        other = copy.copy(self)
        other._describe(transitions, weights, lags)
        return other

    def _revealed(self, values: Array, age: int, share: float) -> Array:
        """The values before the step that lies `age` steps back, from those after it and the `share` of its cost."""
        waited = self._step.mT @ np.roll(values, -1, axis=0) @ self._step + share * self._cost
        lags = self.lags.action.longest + 1
        holding = self._holding[age : age + lags]
        arrived = (holding.mT @ waited[:, :lags] @ holding).reshape(len(values), lags, -1)
        waited = waited.reshape(*values.shape[:2], -1)
        return (self._arriving[:, :lags] @ arrived + self._waiting @ waited).reshape(values.shape)

    def action_values(self, P: Array, charged: bool = True) -> Array:
        """The forms in [z; v; u; a₁; …] of what the action u leads to, if P holds after it."""
        self._show_progress()
        m, arrived = self._m, np.cumsum(self._arrivals)
        after = np.zeros((*self.modes, self.size + m, self.size + m))
        after[..., :-m, :-m] = self.discount * P
        forms, revealed = np.empty_like(after), np.zeros(1)
        for age, chance in enumerate(self._arrivals):
            share = arrived[age] / self.discount**age if charged else 0.0
            revealed = self._revealed(revealed + chance * after[age], age, share)
            forms[age] = self._factors[age] * revealed
        missed = 1 - self._factors * arrived
        forms[:-1] += missed[:-1, None, None, None, None] * after[1:]
        if missed[-1] > 0:
            forms[-1] += missed[-1] * self._revealed(after[-1], age, charged / self.discount**age)
        return forms

    @cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Where u and ξ lie in an action value."""
        inputs = self._n + self._m + np.arange(self._m)
        return inputs, np.delete(np.arange(self.size + self._m), inputs)

    def _greedy(self, forms: Array) -> Array:
        inputs, state = self._entries
        # An action that a newer one is certain to overtake has no curvature.
        return np.linalg.pinv(forms[..., inputs[:, None], inputs], hermitian=True) @ forms[..., inputs[:, None], state]

    def _loops(self, K: Array) -> Array:
        """[z; v; u; a₁; …] from ξ."""
        loops = np.zeros((*self.modes, self.size + self._m, self.size))
        loops[..., self._entries[1], :] = np.eye(self.size)
        loops[..., self._entries[0], :] = -K
        return loops

    def improve(self, P: Array) -> Array:
        """Policy improvement."""
        return self._greedy(self.action_values(P))

    def evaluate(self, K: Array, guess: Array) -> Array:
        """Policy evaluation: the coupled Lyapunov equations. It raises LinAlgError unless K holds in the mean square.

        `guess` is a value of about the same size.
        """
        loops, units = self._loops(K), _units(guess)

        def later(scaled: Array, charged: bool) -> Array:
            P = scaled.reshape(guess.shape) * units
            for _ in range(_STEPS_A_PRODUCT):
                P = loops.mT @ self.action_values(P, charged) @ loops
            return (P / units).ravel()

        equations = LinearOperator((guess.size,) * 2, lambda scaled: scaled - later(scaled, False), dtype=float)
        costs = later(np.zeros(guess.size), True)
        solved, failed = gmres(equations, costs, (guess / units).ravel(), rtol=_SOLVED, restart=60, maxiter=5)
        solved = solved.reshape(guess.shape)
        solved = (solved + solved.mT) / 2
        # The equations of a loop that grows have a solution too, but with negative costs.
        if failed or not np.linalg.eigvalsh(solved).min() >= -1e3 * _SOLVED * np.abs(solved).max():
            raise np.linalg.LinAlgError("The closed loop does not decay in the mean square.")
        return solved * units

    def _first_value(self) -> Array:
        """A lower bound. That of the plant without lags also knows of the unstable modes that cost nothing."""
        P = np.zeros((*self.modes, self.size, self.size))
        if len(self.transitions) == 1:
            step = np.sqrt(self.discount) * self.transitions[0]
            P[..., : self._n, : self._n] = discrete_riccati(step, self.weights[0])
        return P

    def _stabilising(self) -> tuple[Array, Array]:
        """Gains and their values. They are the best for a finite horizon, by the coupled Riccati recursion."""
        P, horizon, limit, rise = self._first_value(), _FIRST_HORIZON, np.inf, np.inf
        while horizon <= _LAST_HORIZON and np.abs(P).max() < limit:
            before = P
            for _ in range(horizon):
                K = self._greedy(forms := self.action_values(P))
                P = (loops := self._loops(K)).mT @ forms @ loops
                P = (P + P.mT) / 2
                if np.abs(P).max() > limit:
                    break
            earlier, rise = rise, np.abs(P - before).max() / horizon
            limit = min(limit, _UNBOUNDED * np.abs(P).max())
            horizon *= 2
            if rise <= earlier < np.inf:
                try:
                    return K, self.evaluate(K, P)
                except np.linalg.LinAlgError:
                    continue
        raise np.linalg.LinAlgError("The values grow without bound.")

    def policy_iteration(self, threshold: float = 1e-4, max_iterations: int = 50) -> list[Iteration]:
        """It converges quadratically, so the last improved gains are much nearer the optimum than `threshold`."""
        _require_enough_readings(self.transitions, self.lags, self.discount)
        try:
            K, P = self._stabilising()
            path = [Iteration(K, P, self.improve(P), np.inf)]
            while path[-1].change >= threshold and len(path) < max_iterations:
                K, before = path[-1].improved, path[-1].P
                P, units = self.evaluate(K, before), _units(before)
                change = np.linalg.norm((P - before) / units) / np.linalg.norm(P / units)
                path.append(Iteration(K, P, self.improve(P), float(change)))
        except np.linalg.LinAlgError:
            raise StabilityError(_UNSTABLE if self.lags.memory else _NO_INPUT) from None
        return path


def _require_enough_readings(transitions: Array, lags: Lags, discount: float) -> None:
    """The limited memory would hide that long gaps between readings cost without bound."""
    motion = np.eye(transitions.shape[1])
    for transition in transitions:
        motion = transition[:, : len(motion)] @ motion
    lasting = lags.sensor.age_transitions()[1][-1, -1]
    if discount * lasting * np.abs(np.linalg.eigvals(motion)).max() ** (2 / len(transitions)) >= 1:
        raise StabilityError(_UNSTABLE)


def optimal_gains(transitions: Array, weights: Array, lags: Lags, memory: int, discount: float = 1.0) -> Array:
    """Return the gains of `JumpSystem`'s optimum.

    Under a fixed action lag, the agent knows every input until its own arrives. The optimum is then the gain without
    lags on the predicted state, which takes no time however long the lags are.
    """
    if not lags.action.is_fixed:
        return JumpSystem(transitions, weights, lags, memory, discount).policy_iteration()[-1].improved
    _require_enough_readings(transitions, lags, discount)
    lag = lags.action.trimmed().longest
    oldest = min(lags.sensor.trimmed().oldest(), memory - lag)
    return predicting_gains(transitions, weights, oldest + lag, discount)[lag:]


def predicting_gains(transitions: Array, weights: Array, most: int, discount: float = 1.0) -> Array:
    """Return the best gains on [z; v; a₁; a₂; …], where z lies 0, 1, …, `most` steps before the action arrives."""
    phases, n, known = transitions.shape
    m = known - n
    gains = np.zeros((most + 1, phases, 1, m, known + m * most))
    gains[0, ..., :known] = JumpSystem(transitions, weights, Lags(), 0, discount).policy_iteration()[-1].improved[0]
    for ahead in range(1, len(gains)):
        gains[ahead] = later = np.roll(gains[ahead - 1], -1, axis=0)
        through, oldest_action = (
            later[..., :n] @ transitions[:, None],
            slice(known + m * (ahead - 1), known + m * ahead),
        )
        gains[ahead, ..., :n], gains[ahead, ..., oldest_action] = through[..., :n], through[..., n:]
    return gains


def _units(P: Array) -> Array:
    """What divides the values to give each coordinate the size one."""
    sizes = np.diagonal(P, axis1=-2, axis2=-1).reshape(-1, P.shape[-1]).max(0)
    sizes = np.sqrt(np.maximum(sizes, 1e-12 * sizes.max()))
    return np.outer(sizes, sizes)


@dataclass(frozen=True, eq=False)
class ModePolicy:
    """The `gains` of a `JumpSystem` as a controller for the observations of `task`. `reading` gives z from a window."""

    task: Task
    reading: Array
    gains: Array

    @property
    def period(self) -> int:
        return self.gains.shape[1]

    def states(self, observations: Array) -> tuple[tuple[np.ndarray, ...], Array]:
        """The modes and the states ξ of observations (batch, size)."""
        ages, phases, held_ages = self.gains.shape[:3]
        messages = self.task.messages(observations)
        phase = np.rint(self.task.turns(observations) * phases).astype(int) % phases
        modes = np.minimum(messages.age, ages - 1), phase, np.minimum(messages.held_age, held_ages - 1)
        z = observations[:, : self.task.window_size] @ self.reading.T
        states = np.hstack([z, messages.held, messages.sent[:, ::-1].reshape(len(z), -1)])
        return modes, states[:, : self.gains.shape[-1]]

    def __call__(self, observations: Array) -> Array:
        modes, states = self.states(observations)
        return -np.vecdot(self.gains[modes], states[:, None])
