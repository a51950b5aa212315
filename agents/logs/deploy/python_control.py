"""A controller as a system of python-control."""

from typing import Any, NamedTuple

import numpy as np

from tddp_gym.errors import InvalidInputError, MissingExtraError
from tddp_gym.validation import Array

from .feedforward import SampledFeedforward

_MOST_STATES = 4_000


class DifferenceEquation(NamedTuple):
    """u[k] is the sum of these weights times their signals at k − lag. Each has the shape (lags, inputs, signals)."""

    u: Array
    y: Array
    r: Array


def _observer_form(on_inputs: Array, on_sources: Array) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D in the observer canonical form, for weights like those of a `DifferenceEquation`."""
    lags, m = max(len(on_inputs), len(on_sources)), on_inputs.shape[1]
    order = (lags - 1) * m
    if order > _MOST_STATES:
        raise InvalidInputError(
            f"The state space would have {order:,} states, and the limit is {_MOST_STATES:,}. "
            "Fit a log with a longer period."
        )
    fed_back, on_sources = _padded(on_inputs, lags)[1:].reshape(order, m), _padded(on_sources, lags)
    C, D = np.eye(m, order), on_sources[0]
    return np.eye(order, k=m) + fed_back @ C, on_sources[1:].reshape(order, D.shape[1]) + fed_back @ D, C, D


def _padded(weights: Array, lags: int) -> Array:
    return np.pad(weights, [(0, lags - len(weights)), (0, 0), (0, 0)])


def state_space(equation: DifferenceEquation, feedforward: SampledFeedforward, dt: float) -> Any:
    try:
        import control
    except ImportError:
        raise MissingExtraError.naming("control", "A python-control system") from None
    lags, (m, q) = max(map(len, equation)), feedforward.gain.shape
    sources = np.concatenate([_padded(equation.y, lags), _padded(equation.r, lags), np.zeros((lags, m, q))], axis=2)
    system, width = control.ss(*_observer_form(equation.u, sources), dt), sources.shape[2]
    for index, source in np.ndindex(m, q):
        numerator, denominator = (part[:, None, None] for part in feedforward.polynomials(index, source))
        A, B, C, D = _observer_form(-denominator, numerator)
        to_input, from_source = np.eye(m)[:, [index]], np.eye(width)[[width - q + source]]
        system += control.ss(A, B @ from_source, to_input @ C, to_input @ D @ from_source, dt)
    counts = {"y": equation.y.shape[2], "r": equation.r.shape[2], "d": q}
    labels = [f"{kind}[{index}]" for kind, count in counts.items() for index in range(count)]
    return control.ss(system.A, system.B, system.C, system.D, dt, inputs=labels, outputs=[f"u[{i}]" for i in range(m)])
