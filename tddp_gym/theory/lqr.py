"""The optimum, policy evaluation and model-based policy iteration (Section III of the paper)."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .. import validation
from ..basis import Basis, HistorySpace
from ..errors import InvalidInputError, StabilityError, TddpWarning
from ..functionals import Gain
from ..system import DelaySystem
from ..validation import Array
from .prediction import input_basis, predict
from .reduction import Reduction, as_gain, coordinate_units, fastest_rate, reduce, reduced_order, space_for, state_units
from .riccati import lyapunov, riccati
from .roots import characteristic_roots, require_solvable, require_stabilising
from .solution import Iterate, Solution, SolvedValue

# Refinement stops at the first order. The two coarsest models, which give the error, may reach the second.
MAX_ORDER, MAX_FIRST_ORDER = 700, 2_100
_TRIAL_MODES, _FIRST_MODES, _SECOND_MODES = 2, 8, 12
_MAX_ITERATIONS = 100


class _Problem:
    """A plant and its cost, solved at rising resolutions. `start` is a gain that they must all represent."""

    max_order = MAX_ORDER

    def __init__(
        self, system: DelaySystem, Q: ArrayLike, R: ArrayLike, start: Gain | ArrayLike | None, tolerance: float
    ) -> None:
        self.system, self.start = system, as_gain(system, start)
        self.Q, self.R = validation.cost_weights(Q, R, system.n_states, system.n_inputs)
        self.tolerance = validation.number("tolerance", tolerance, positive=True)
        self.units = state_units(system, self.Q, self.R)
        if (order := self.order(self.space(_SECOND_MODES))) > MAX_FIRST_ORDER:
            raise InvalidInputError(
                f"The plant is too large to solve: its {system.n_states} states and {len(system.delays)} state "
                f"delay(s) need a model of order {order:,}, and the limit is {MAX_FIRST_ORDER:,}. "
                "Use fewer delayed states, or fewer distinct delays."
            )

    def space(self, modes: int) -> HistorySpace:
        return space_for(self.system, modes, self.start)

    def order(self, space: HistorySpace) -> int:
        return reduced_order(self.system, space, self.units, self.start)

    def model(self, space: HistorySpace) -> Reduction:
        return reduce(self.system, space, self.units, self.start)

    def evaluate(self, model: Reduction, gain: Gain) -> SolvedValue:
        """Policy evaluation, a Lyapunov equation, and the improvement K = R⁻¹B'P."""
        K = model.feedback(gain)
        P = lyapunov(model.F - model.G @ K, model.state_weight(self.Q) + K.T @ self.R @ K)
        matrix = model.restrict.T @ P @ model.restrict
        return SolvedValue(model.space, matrix, self.system, self.R, gain, self.improve(model, P))

    def improve(self, model: Reduction, P: Array) -> Gain:
        return model.gain(np.linalg.solve(self.R, model.G.T @ P))

    def iterate(self, model: Reduction, gain: Gain, tolerance: float) -> Iterator[SolvedValue]:
        last_change = last_cost = np.inf
        for _ in range(_MAX_ITERATIONS):
            value = self.evaluate(model, gain)
            yield value
            change, cost = self.gain_change(value.improved, gain), np.diag(value.P0) @ self.units**2
            # Only rounding can stop both the changes and the value from falling.
            if change <= tolerance or (change >= last_change and cost >= last_cost):
                return
            gain, last_change, last_cost = value.improved, change, cost
        raise np.linalg.LinAlgError("Policy iteration does not settle.")

    def optimum(self, model: Reduction, guess: Gain | None) -> SolvedValue:
        """Policy iteration from the guess, or from the Riccati solution by doubling if that does not stabilise."""

        def settle(gain: Gain) -> SolvedValue:
            # Convergence is quadratic: what is left is the square of the last change.
            *_, value = self.iterate(model, gain, 0.1 * math.sqrt(self.tolerance))
            return replace(value, policy=value.improved)

        if guess is not None:
            with suppress(np.linalg.LinAlgError):
                return settle(guess)
        span = max(model.space.state_basis.span, model.space.input_basis.span)
        rate = 2 * fastest_rate(self.system, self.Q, self.R) + (_FIRST_MODES / span if span else 0.0)
        return settle(self.improve(model, riccati(model.F, model.G, model.state_weight(self.Q), self.R, rate)))

    def require_solvable(self) -> None:
        """A large plant is first tried on a tiny model, where failing takes seconds and not minutes."""
        if self.order(self.space(_SECOND_MODES)) > MAX_ORDER:
            try:
                self.optimum(self.model(self.space(_TRIAL_MODES)), None)
            except np.linalg.LinAlgError:
                raise StabilityError(
                    "No gain for this plant can be found in double precision: the inputs barely reach an unstable "
                    "mode, if at all, or Q does not see an undamped one. Give the plant more inputs, or check B and Q."
                ) from None
        require_solvable(self.system, self.Q, self.R)

    def refine(self, solve: Callable[[HistorySpace, Gain | None], SolvedValue]) -> SolvedValue:
        """Raise the resolution until two solutions agree to the tolerance, or the order reaches its limit."""
        modes, best = _FIRST_MODES, None
        while self.order(space := self.space(modes)) <= self.max_order or modes <= _SECOND_MODES:
            # A coarse model can lack a property that the plant has.
            with suppress(np.linalg.LinAlgError):
                value = solve(space, None if best is None else best.improved)
                best = replace(value, error=np.inf if best is None else self.difference(value, best))
            has_no_past = space.size == self.system.n_states
            if (best is not None and best.error <= self.tolerance) or (has_no_past and modes > 2 * _SECOND_MODES):
                break
            modes = modes * 3 // 2
        if best is None:
            raise InvalidInputError(
                "No model solves this problem in double precision: the loop is barely stable, the inputs barely "
                "reach an unstable mode, or the delay is far too long for the plant's fastest motion."
            )
        if best.error > max(self.tolerance, 1e-3):
            warnings.warn(
                f"The solution is accurate to only about {best.error:.1e}: the delay is too long for the plant's "
                "fastest motion to be resolved, or the inputs barely reach an unstable mode.",
                TddpWarning,
                stacklevel=4,
            )
        return best

    def gain_change(self, new: Gain, old: Gain) -> float:
        scale = np.outer(np.sqrt(np.diag(self.R)), coordinate_units(self.system, new.space, self.units))
        return _relative(scale * new.matrix, scale * old.on(new.space).matrix)

    def difference(self, fine: SolvedValue, coarse: SolvedValue) -> float:
        """The relative change of the improved gain, and of P0 and P1 on the histories that both represent."""
        n, scale = len(self.Q), np.outer(self.units, coordinate_units(self.system, coarse.space, self.units))
        rows = fine.matrix[:n] @ fine.space.projection(coarse.space)
        return max(_relative(scale * rows, scale * coarse.matrix[:n]), self.gain_change(fine.improved, coarse.improved))

    def refine_optimum(self) -> SolvedValue:
        return self.refine(lambda space, guess: self.optimum(self.model(space), guess))

    def refine_start(self) -> SolvedValue:
        return self.refine(lambda space, _: self.evaluate(self.model(space), self.start))


class _DelayedInputProblem(_Problem):
    """The optimum under one input delay is the optimum without it, applied to the predicted history."""

    # Prediction costs about three times what the rest does, at the same order.
    max_order = 2 * MAX_ORDER // 3

    def space(self, modes: int) -> HistorySpace:
        return replace(super().space(modes), input_basis=Basis())

    def refine_optimum(self) -> SolvedValue:
        system = self.system
        roots = np.linalg.eigvals(system.A + system.delay_matrices[np.equal(system.delays, 0)].sum(0))
        if self.space(_FIRST_MODES).state_basis.size:
            roots = np.append(roots, characteristic_roots(system, count=6))
        basis, guess = input_basis(system, roots), None

        def solve(space: HistorySpace, _: Gain | None) -> SolvedValue:
            nonlocal guess
            model = self.model(space)
            prompt = self.optimum(model, guess)
            guess, P = prompt.improved, model.lift.T @ prompt.matrix @ model.lift
            with np.errstate(all="ignore"):
                K, P = predict(model, self.Q, basis, model.feedback(guess), P)
            if not np.abs(P).max() < 1e150:
                raise StabilityError(
                    f"The plant grows by e^{roots.real.max() * basis.span:.0f} before an input arrives, "
                    "which is beyond double precision. Check the units of input_delay."
                )
            size, space = len(model.F), replace(space, input_basis=basis)
            P = np.vstack([model.restrict.T @ P[:size], P[size:]])
            K, P = (np.hstack([rows[:, :size] @ model.restrict, rows[:, size:]]) for rows in (K, P))
            return SolvedValue(space, P, system, self.R, Gain(space, K), Gain(space, K))

        value = self.refine(solve)
        return replace(value, error=max(value.error, _truncation(value.improved, self.R)))


def _relative(new: Array, old: Array) -> float:
    return float(np.linalg.norm(new - old) / (max(np.linalg.norm(new), np.linalg.norm(old)) or 1.0))


def _truncation(gain: Gain, R: Array) -> float:
    """The share of Ku that lies in the highest polynomial of each piece."""
    weights, basis = np.sqrt(np.diag(R)), gain.space.input_basis
    Ku = gain.matrix[:, gain.space.input_moments].reshape(len(R), -1, len(R)) * weights[:, None, None] / weights
    return float(np.linalg.norm(Ku[:, np.cumsum(basis.sizes) - 1]) / (np.linalg.norm(Ku) or 1.0))


def solve_lqr(system: DelaySystem, Q: ArrayLike, R: ArrayLike, *, tolerance: float = 1e-6) -> Solution:
    """Find the stabilising gain that minimises ∫ x'Qx + u'Ru dt.

    Args:
        system: the plant.
        Q, R: each a matrix, its diagonal or a number.
        tolerance: the basis grows until two solutions agree to this share.

    Returns:
        The gain, its value and their estimated error.

    Raises:
        StabilityError: if no gain stabilises the plant, or Q does not see an undamped mode.

    Example:
        >>> theory.solve_lqr(DelaySystem(A=0, B=1), Q=4, R=1).gain.K0.round(6)
        array([[2.]])
    """
    predictable = isinstance(system, DelaySystem) and len(system.input_delays) == 1 and any(system.input_delays)
    problem = (_DelayedInputProblem if predictable else _Problem)(system, Q, R, None, tolerance)
    problem.require_solvable()
    value = problem.refine_optimum()
    return Solution(value.improved, value, value.error)


def evaluate_gain(
    system: DelaySystem, Q: ArrayLike, R: ArrayLike, gain: Gain | ArrayLike, *, tolerance: float = 1e-6
) -> SolvedValue:
    """Find the cost of a gain.

    Args:
        system, Q, R, tolerance: as for `solve_lqr`.
        gain: a stabilising `Gain`, or a plain K0.

    Returns:
        The cost as a `Value`. Its `improved` is the next gain of policy iteration.

    Example:
        >>> theory.evaluate_gain(DelaySystem(A=0, B=1), Q=4, R=1, gain=1).P0.round(6)
        array([[2.5]])
    """
    problem = _Problem(system, Q, R, gain, tolerance)
    require_stabilising(system, problem.start)
    return problem.refine_start()


def policy_iteration(
    system: DelaySystem, Q: ArrayLike, R: ArrayLike, initial_gain: Gain | ArrayLike, *, tolerance: float = 1e-6
) -> Solution:
    """Evaluate and improve a gain in turn, until it stops changing.

    Args:
        system, Q, R, tolerance: as for `solve_lqr`.
        initial_gain: a stabilising `Gain`, or a plain K0.

    Returns:
        The optimum, with the way there as its `iterates`.

    Example:
        >>> path = theory.policy_iteration(DelaySystem(A=0, B=1), Q=4, R=1, initial_gain=1).iterates
        >>> [round(step.value([1.0]), 3) for step in path[:3]]
        [2.5, 2.05, 2.001]
    """
    problem = _Problem(system, Q, R, initial_gain, tolerance)
    require_stabilising(system, problem.start)
    # One resolution for all iterates keeps their values comparable; it must serve the first and the last.
    first, last = problem.refine_start(), problem.refine_optimum()
    model, error = problem.model(max(first.space, last.space, key=problem.order)), max(first.error, last.error)
    try:
        values = [replace(value, error=error) for value in problem.iterate(model, problem.start, 1e-4 * tolerance)]
    except np.linalg.LinAlgError:
        raise StabilityError("Policy iteration did not converge; the plant is barely stabilisable.") from None
    iterates = tuple(Iterate(value.policy, value) for value in values)
    return Solution(values[-1].improved, values[-1], error, iterates)
