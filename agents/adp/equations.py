"""The paper's equation for one policy iteration, as a least-squares problem.

Along any trajectory, the value V = z'Pz of the gain K and the improved gain K⁺ satisfy

    2 z'P z' − 2 (K⁺z)'R (u + Kz) = −z'(Q + K'RK) z.

A sum of trajectories is a trajectory, so the equation also holds with one trajectory a on the left of
each product and another, b, on the right. Each pair (a, b) is a row; the paper's rows have a = b.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.lapack import dpocon

from tddp_gym.validation import Array

_ROWS_AT_ONCE = 512


@dataclass(frozen=True, eq=False)
class Samples:
    """Trajectories' z, z' and u, a row each, and the pairs of rows that make the equations."""

    z: Array
    rate: Array
    u: Array
    left: np.ndarray
    right: np.ndarray

    def products(self, first: Array, second: Array, rows: slice = slice(None)) -> Array:
        """first_a ⊗ second_b + first_b ⊗ second_a for each pair, shape (pairs, len, len)."""
        a, b = self.left[rows], self.right[rows]
        stacked = np.stack([first[a], first[b]], axis=2) @ np.stack([second[b], second[a]], axis=1)
        return stacked * self.weights[rows, None, None]

    def form(self, first: Array, matrix: Array, second: Array) -> Array:
        """The sum of `matrix` times `products(first, second)`, for each pair."""
        mapped, a, b = first @ matrix, self.left, self.right
        return self.weights * (np.vecdot(mapped[a], second[b]) + np.vecdot(mapped[b], second[a]))

    @property
    def weights(self) -> Array:
        """A pair of two rows stands for (a, b) and (b, a), which makes the fit independent of the basis."""
        return np.where(self.left == self.right, 1.0, np.sqrt(2))

    def value_rate(self, K: Array, P: Array, weighted_gain: Array, discount: float = 0.0) -> Array:
        """The matrix of V' in z, had the input been −Kz. `weighted_gain` is R K⁺."""
        pull = P @ (self.rate - discount * self.z).T - weighted_gain.T @ (self.u + self.z @ K.T).T
        half = np.linalg.lstsq(self.z, pull.T, rcond=None)[0]
        return half + half.T

    def __len__(self) -> int:
        return len(self.left)


class SplitLeastSquares:
    """Least squares on [fixed, varying] columns, where the large fixed block is factorised once."""

    def __init__(self, fixed: Array, ridge: float = 1e-14) -> None:
        self._lengths = np.linalg.norm(fixed, axis=0) + 1e-300
        fixed /= self._lengths
        self._fixed, gram = fixed, fixed.T @ fixed
        size = np.abs(gram).sum(0).max()
        gram[np.diag_indices_from(gram)] += ridge * (size + 1)
        self._factor = cho_factor(gram.T, overwrite_a=True, check_finite=False)
        self._condition = float(np.sqrt(1 / (dpocon(self._factor[0], size)[0] + 1e-300)))

    def _project(self, columns: Array) -> tuple[Array, Array]:
        weights = cho_solve(self._factor, self._fixed.T @ columns, check_finite=False)
        return weights, columns - self._fixed @ weights

    def solve(self, varying: Array, targets: Array) -> tuple[Array, Array, Array, float]:
        """The weights of both blocks for targets (rows, count), the residuals, and the condition number."""
        lengths = np.linalg.norm(varying, axis=0) + 1e-300
        varying = varying / lengths
        explained, unexplained = self._project(varying)
        left, singular, right = np.linalg.svd(unexplained, full_matrices=False)
        inverse = (right.T / np.maximum(singular, 1e-12)) @ left.T
        fixed_weights, weights, missed = np.zeros(1), np.zeros(1), targets
        # Further sweeps win back the digits that the normal equations lose.
        for _ in range(3):
            fixed_part, rest = self._project(missed)
            part = inverse @ rest
            fixed_weights, weights = fixed_weights + fixed_part - explained @ part, weights + part
            missed = targets - self._fixed @ fixed_weights - varying @ weights
        condition = max(self._condition, 1 / max(singular[-1], 1e-300))
        return fixed_weights / self._lengths[:, None], weights / lengths[:, None], missed, condition


def symmetric_columns(products: Array) -> Array:
    """Columns for the upper triangle of a symmetric matrix that multiplies `products` (rows, size, size)."""
    upper = np.triu_indices(products.shape[1])
    return products[:, upper[0], upper[1]] + products[:, upper[1], upper[0]]


def from_triangle(weights: Array, size: int) -> Array:
    """The symmetric matrix that the weights of `symmetric_columns` stand for."""
    matrix = np.zeros((size, size))
    matrix[np.triu_indices(size)] = weights
    return matrix + matrix.T


class Equations:
    """M Υ = Y for the unknowns Υ = (P, K⁺). With a `discount` γ the cost is weighted by e^{−2γt}."""

    def __init__(self, samples: Samples, discount: float = 0.0) -> None:
        self.samples, self.discount, self.size = samples, discount, samples.z.shape[1]
        rate = samples.rate - discount * samples.z
        changes = np.empty((len(samples), self.size * (self.size + 1) // 2))
        for start in range(0, len(changes), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            changes[rows] = symmetric_columns(samples.products(samples.z, rate, rows))
        self._solver = SplitLeastSquares(changes)

    def solve(self, K: Array, costs: list[Array]) -> tuple[list[Array], Array, float, float]:
        """P and R K⁺ of the gain K under each running cost z'·cost·z, the first one's relative residual,
        and the condition number.
        """
        samples = self.samples
        deviations = samples.products(samples.u + samples.z @ K.T, samples.z)
        targets = np.column_stack([-samples.form(samples.z, cost, samples.z) / 2 for cost in costs])
        values, gains, missed, condition = self._solver.solve(-deviations.reshape(len(targets), -1), targets)
        residual = float(np.linalg.norm(missed[:, 0]) / (np.linalg.norm(targets[:, 0]) or 1.0))
        matrices = [from_triangle(column, self.size) for column in values.T]
        return matrices, gains.T.reshape(-1, *K.shape), residual, condition
