"""The optimum, policy evaluation and model-based policy iteration (Section III of the paper)."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov

from .. import validation
from ..errors import InvalidInputError, StabilityError, TddpWarning
from ..functionals import Gain
from ..system import DelaySystem
from ..validation import Array
from .reduction import Reduction, as_gain, reduce, space_for, state_units
from .roots import require_solvable, require_stabilising
from .solution import Iterate, Solution, SolvedValue

MAX_ORDER = 700
_MAX_ITERATIONS = 100


class _Problem:
    """A plant and its cost, solved at rising resolutions. `start` is a gain that they must all represent."""

    def __init__(self, system: DelaySystem, Q: ArrayLike, R: ArrayLike, start: Gain | ArrayLike | None) -> None:
        self.system, self.start = system, as_gain(system, start)
        self.Q, self.R = validation.cost_weights(Q, R, system.n_states, system.n_inputs)
        self.units = state_units(system, self.Q, self.R)

    def evaluate(self, model: Reduction, gain: Gain) -> SolvedValue:
        """Policy evaluation, a Lyapunov equation, and the improvement K = R⁻¹B'P."""
        K = model.feedback(gain)
        P = solve_continuous_lyapunov((model.F - model.G @ K).T, -model.state_weight(self.Q) - K.T @ self.R @ K)
        return self.value(model, (P + P.T) / 2, gain)

    def value(self, model: Reduction, P: Array, policy: Gain | None = None) -> SolvedValue:
        improved = model.gain(np.linalg.solve(self.R, model.G.T @ P))
        matrix = model.restrict.T @ P @ model.restrict
        return SolvedValue(model.space, matrix, self.system, self.R, policy or improved, improved)

    def iterate(self, model: Reduction, gain: Gain, tolerance: float) -> Iterator[SolvedValue]:
        previous = np.inf
        for _ in range(_MAX_ITERATIONS):
            value = self.evaluate(model, gain)
            yield value
            change = _relative(model.feedback(value.improved), model.feedback(gain))
            # Near the solution only rounding can stop the changes from shrinking.
            if change <= tolerance or previous <= change < 1e-5:
                return
            gain, previous = value.improved, change
        raise StabilityError("Policy iteration did not converge; the plant is barely stabilisable.")

    def optimum(self, model: Reduction, coarser: SolvedValue | None) -> SolvedValue:
        if coarser is not None and _is_stable(model, coarser.improved):
            gain = coarser.improved
        else:
            P = solve_continuous_are(model.F, model.G, model.state_weight(self.Q), self.R)
            gain = self.value(model, P).improved
        *_, value = self.iterate(model, gain, 1e-6)
        return replace(value, policy=value.improved)

    def refine(
        self, solve: Callable[[Reduction, SolvedValue | None], SolvedValue], tolerance: float
    ) -> tuple[Reduction, SolvedValue]:
        """Raise the resolution until two solutions agree to `tolerance`, or the order reaches its limit."""
        tolerance, modes = validation.number("tolerance", tolerance, positive=True), 8
        best: tuple[Reduction, SolvedValue] | None = None
        while True:
            model = reduce(self.system, space_for(self.system, modes, self.start), self.units, self.start)
            if len(model.F) > (3 * MAX_ORDER if best is None or best[1].error == np.inf else MAX_ORDER):
                break
            try:
                value = solve(model, None if best is None else best[1])
                best = (model, replace(value, error=np.inf if best is None else _difference(model, value, best[1])))
            except (np.linalg.LinAlgError, ValueError):
                # A coarse model can lack a property that the plant has.
                if model.space.size == self.system.n_states:
                    break
            if best is not None and best[1].error <= tolerance:
                return best
            modes = modes * 3 // 2
        if best is None:
            raise InvalidInputError(
                f"No model of order up to {3 * MAX_ORDER} solves this problem: the plant has too many delayed "
                "states or is barely stabilisable."
            )
        if best[1].error > max(tolerance, 1e-3):
            warnings.warn(
                f"The solution is accurate to only about {best[1].error:.1e}: the delay is too long for the "
                f"plant's fastest motion to be resolved within the order limit of {MAX_ORDER}.",
                TddpWarning,
                stacklevel=3,
            )
        return best


def _is_stable(model: Reduction, gain: Gain) -> bool:
    return bool(np.linalg.eigvals(model.F - model.G @ model.feedback(gain)).real.max() < 0)


def _relative(new: Array, old: Array) -> float:
    return float(np.linalg.norm(new - old) / (max(np.linalg.norm(new), np.linalg.norm(old)) or 1.0))


def _difference(model: Reduction, fine: SolvedValue, coarse: SolvedValue) -> float:
    """The relative change of the improved gain, and of the value on the histories that both represent."""
    down = fine.space.projection(coarse.space)
    balanced = coarse.space.projection(fine.space) @ model.lift
    values = [balanced.T @ matrix @ balanced for matrix in (down.T @ fine.matrix @ down, coarse.matrix)]
    n = fine.space.n_states
    return max(
        _relative(values[0][:n], values[1][:n]),
        _relative(model.feedback(fine.improved), model.feedback(coarse.improved)),
    )


def solve_lqr(system: DelaySystem, Q: ArrayLike, R: ArrayLike, *, tolerance: float = 1e-6) -> Solution:
    """The stabilising gain that minimises ∫ x'Qx + u'Ru dt, and its value."""
    problem = _Problem(system, Q, R, None)
    require_solvable(system, problem.Q, problem.R)
    _, value = problem.refine(problem.optimum, tolerance)
    return Solution(value.improved, value, value.error)


def evaluate_gain(
    system: DelaySystem, Q: ArrayLike, R: ArrayLike, gain: Gain | ArrayLike, *, tolerance: float = 1e-6
) -> SolvedValue:
    """The cost of a stabilising Gain, or of a plain K0, as a Value. Its `improved` is the next gain."""
    problem = _Problem(system, Q, R, gain)
    require_stabilising(system, problem.start)
    return problem.refine(lambda model, _: problem.evaluate(model, problem.start), tolerance)[1]


def policy_iteration(
    system: DelaySystem, Q: ArrayLike, R: ArrayLike, initial_gain: Gain | ArrayLike, *, tolerance: float = 1e-6
) -> Solution:
    """Evaluate and improve in turn, from a stabilising gain, until the gain stops changing."""
    problem = _Problem(system, Q, R, initial_gain)
    require_stabilising(system, problem.start)
    # One resolution for all iterates keeps their values comparable; it must serve the first and the last.
    first = problem.refine(lambda model, _: problem.evaluate(model, problem.start), tolerance)
    last = problem.refine(problem.optimum, tolerance)
    model = max(first[0], last[0], key=lambda model: len(model.F))
    error = max(first[1].error, last[1].error)
    values = [replace(value, error=error) for value in problem.iterate(model, problem.start, 1e-4 * tolerance)]
    iterates = tuple(Iterate(value.policy, value) for value in values)
    return Solution(values[-1].improved, values[-1], error, iterates)
