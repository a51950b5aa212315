"""The agent's policy iteration: Algorithm 1 on superposed steps.

Along any trajectory, the value V = z'Pz of the gain K and the improved gain K⁺ satisfy the paper's equation

    2 z'P dz/dt − 2 (K⁺z)'R (u + Kz) = −z'(Q + K'RK) z.

It also holds with one trajectory on the left of each product and another on the right. Take the superposed steps
that have a unit z or a unit u, and call their rates dz/dt the columns of F and G. Their pairs then give

    (F − GK)'P + P (F − GK) + Q + K'RK = 0,    K⁺ = R⁻¹G'P.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from tddp_gym.validation import Array

from .settings import DISCOUNT_LEAD, DISCOUNT_MARGIN, SMALLEST_DISCOUNT, Settings


@dataclass(frozen=True, eq=False)
class Equation:
    """The rates F and G, and the running cost z'Qz + u'Ru + 2 u'Nz. The paper's cost has N = 0."""

    F: Array
    G: Array
    Q: Array
    R: Array
    N: Array

    def growth(self, K: Array) -> float:
        """The exponent of the fastest motion under u = −Kz. It is negative if K stabilises."""
        return float(np.linalg.eigvals(self.F - self.G @ K).real.max())

    def evaluate(self, K: Array, discount: float = 0.0) -> Array:
        """Policy evaluation: P for the cost weighted by e^{−2 discount t}."""
        closed_loop = self.F - self.G @ K - discount * np.eye(len(self.F))
        P = solve_continuous_lyapunov(closed_loop.T, K.T @ self.N + self.N.T @ K - self.Q - K.T @ self.R @ K)
        return (P + P.T) / 2

    def improve(self, P: Array) -> Array:
        """Policy improvement."""
        return np.linalg.solve(self.R, self.G.T @ P + self.N)


@dataclass(frozen=True, eq=False)
class Iteration:
    """The gain K, its value P, the improved gain, and the relative change of P since the last iteration."""

    K: Array
    P: Array
    improved: Array
    discount: float
    change: float


def policy_iteration(equation: Equation, K: Array, settings: Settings, dt: float) -> tuple[list[Iteration], bool]:
    """The iterations from K on, and whether they converged to a stabilising gain.

    A gain that does not stabilise has a value only under a discount above its growth. Each improvement then lowers
    the growth, and the discount follows it halfway, until the gain stabilises.
    """
    growth = equation.growth(K)
    # No feedback at all is not trusted to stabilise: an integrator's growth comes out with either sign.
    discount = 0.0 if growth < 0 and K.any() else 2 * max(growth, 0.0) + DISCOUNT_MARGIN / dt
    path: list[Iteration] = []
    while discount:
        path.append(_iterate(equation, K, discount, path))
        K = path[-1].improved
        growth = equation.growth(K)
        if not (growth < (1 - DISCOUNT_LEAD) * discount and discount * dt > SMALLEST_DISCOUNT):
            return path, False
        discount = 0.0 if growth < 0 else (discount + growth) / 2

    for _ in range(settings.max_iterations):
        path.append(_iterate(equation, K, 0.0, path))
        K = path[-1].improved
        if path[-1].change < settings.threshold:
            return path, equation.growth(K) < 0
    return path, False


def _iterate(equation: Equation, K: Array, discount: float, path: list[Iteration]) -> Iteration:
    P = equation.evaluate(K, discount)
    change = np.linalg.norm(P - path[-1].P) / (np.linalg.norm(P) or 1.0) if path else np.inf
    return Iteration(K, P, equation.improve(P), discount, float(change))
