"""A controller as a system of python-control."""

from typing import Any, NamedTuple

import numpy as np

from tddp_gym.errors import InvalidInputError, MissingExtraError
from tddp_gym.validation import Array

_MOST_STATES = 4_000


class DifferenceEquation(NamedTuple):
    """u[k] is the sum of these weights times their signals at k − lag. Each has the shape (lags, inputs, signals)."""

    u: Array
    y: Array
    r: Array
    d: Array


def state_space(equation: DifferenceEquation, dt: float) -> Any:
    """The observer canonical form."""
    try:
        import control
    except ImportError:
        raise MissingExtraError.naming("control", "A python-control system") from None
    lags, m = max(map(len, equation)), equation.u.shape[1]
    order = (lags - 1) * m
    if order > _MOST_STATES:
        raise InvalidInputError(
            f"The state space would have {order:,} states, and the limit is {_MOST_STATES:,}. "
            "Fit a log with a longer period."
        )
    padded = [np.pad(weights, [(0, lags - len(weights)), (0, 0), (0, 0)]) for weights in equation]
    on_inputs, on_sources = padded[0][1:].reshape(order, m), np.concatenate(padded[1:], axis=2)
    C, D = np.eye(m, order), on_sources[0]
    A = np.eye(order, k=m) + on_inputs @ C
    B = on_sources[1:].reshape(order, D.shape[1]) + on_inputs @ D
    labels = [f"{kind}[{index}]" for kind, weights in equation._asdict().items() for index in range(weights.shape[2])]
    return control.ss(A, B, C, D, dt, inputs=labels[m:], outputs=labels[:m])
