"""A large least-squares problem that is solved again and again with a few columns changed."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.lapack import dpocon

from tddp_gym.validation import Array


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


def from_triangle(weights: Array, size: int) -> Array:
    """The symmetric matrix that the weights of `symmetric_columns` stand for."""
    matrix = np.zeros((size, size))
    matrix[np.triu_indices(size)] = weights
    return matrix + matrix.T
