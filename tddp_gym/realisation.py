"""A and B of a model from python-control or SciPy. Neither library is imported."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag, matrix_balance, null_space

from . import validation
from .errors import InvalidInputError
from .validation import Array


def state_matrices(model: Any) -> tuple[Array, Array]:
    """A state space's own matrices, or a minimal realisation of a transfer function with its outputs first."""
    if getattr(model, "dt", None):
        raise InvalidInputError("The model is in discrete time; give a continuous-time one.")
    if hasattr(model, "A") and hasattr(model, "B"):
        if np.any(getattr(model, "D", 0)):
            raise _feedthrough("The state space's D")
        return validation.finite_array("A", model.A), validation.finite_array("B", model.B)
    A, B, C = _entry_by_entry(_fractions(model.to_tf() if hasattr(model, "to_tf") else model))
    reached = _krylov_basis(A, B)
    A, B, C = reached.T @ A @ reached, reached.T @ B, C @ reached
    seen = _krylov_basis(A.T, C.T)
    A, B, C = seen.T @ A @ seen, seen.T @ B, C @ seen
    if not C.size or np.linalg.matrix_rank(C) < len(C):
        raise InvalidInputError("An output of the transfer function is zero or follows from the others; leave it out.")
    to_states = np.vstack([C, np.linalg.norm(C, 2) * null_space(C).T])
    return to_states @ A @ np.linalg.inv(to_states), to_states @ B


def _feedthrough(culprit: str) -> InvalidInputError:
    return InvalidInputError(
        f"{culprit} passes an input straight to an output, which no state does. "
        "Add the lag of the sensor or the actuator."
    )


def _fractions(model: Any) -> list[list[tuple[Array, Array]]]:
    """The numerator and denominator from each input, for each output."""
    if not (hasattr(model, "num") and hasattr(model, "den")):
        raise InvalidInputError(
            f"sys must be a state space or a transfer function of python-control or SciPy, got {type(model).__name__}."
        )
    if np.isscalar(model.den[0]):
        return [[(numerator, model.den)] for numerator in np.atleast_2d(model.num)]
    return [list(zip(*row, strict=True)) for row in zip(model.num, model.den, strict=True)]


def _entry_by_entry(fractions: list[list[tuple[Array, Array]]]) -> tuple[Array, Array, Array]:
    """The observable canonical form of each entry, side by side."""
    blocks, columns, rows = [], [], []
    for output, row in enumerate(fractions):
        for source, fraction in enumerate(row):
            numerator, denominator = (np.trim_zeros(validation.finite_array("sys", part), "f") for part in fraction)
            if not len(numerator):
                continue
            if len(numerator) >= len(denominator):
                raise _feedthrough("The transfer function")
            order = len(denominator) - 1
            A = np.eye(order, k=1) - np.outer(denominator[1:] / denominator[0], np.eye(1, order))
            A, (scale, _) = matrix_balance(A, permute=False, separate=True)
            b = np.pad(numerator, (order - len(numerator), 0)) / denominator[0] / scale
            # Sharing the gain evenly between B and C keeps entries of any size clear of rounding.
            share = np.sqrt(np.linalg.norm(b) / scale[0])
            blocks.append(A)
            columns.append(np.outer(b / share, np.eye(len(row))[source]))
            rows.append(np.outer(np.eye(len(fractions))[output], np.eye(1, order) * scale * share))
    if not blocks:
        raise InvalidInputError("The transfer function is zero.")
    return block_diag(*blocks), np.vstack(columns), np.hstack(rows)


def _krylov_basis(A: Array, B: Array) -> Array:
    """Orthonormal columns that span B, AB, A²B, …; the identity if that is everything."""
    basis, pending = np.zeros((len(A), 0)), list(B.T)
    while pending and basis.shape[1] < len(A):
        vector = new = pending.pop(0)
        for _ in range(2):
            new = new - basis @ (basis.T @ new)
        if np.linalg.norm(new) > 1e-10 * np.linalg.norm(vector):
            basis = np.column_stack([basis, new / np.linalg.norm(new)])
            pending.append(A @ basis[:, -1])
    return np.eye(len(A)) if basis.shape[1] == len(A) else basis
