"""What else can be made of a log with one input and one output: subspace identification and LQG, or a PI."""

import contextlib
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

from agents.common.data.lagged import Regressors
from agents.common.identify.arx import Arx
from agents.logs.deploy.controller import Controller
from agents.outputs.regulator import Predictor, riccati_solver
from agents.outputs.robustness import Bounds, Ensemble
from agents.outputs.set_points import Start, tune
from tddp_gym.errors import MissingExtraError
from tddp_gym.validation import Array

from .set_points import PI

# Each order costs nfoursid seconds. The block rows outlast the longest dead time.
_ORDERS, _BLOCK_ROWS, _LAGS = (2, 4, 8, 16), 64, 200


def _predictor(model: Any, covariance: Array) -> Array:
    """The weights (lags, 1, 2) of a model's Kalman predictor."""
    A, B, C, D = model.a, model.b, model.c, model.d
    R, S, Q = covariance[:1, :1], covariance[1:, :1], covariance[1:, 1:]
    P = solve_discrete_are(A.T, C.T, Q, R, s=S)
    K = (A @ P @ C.T + S) / (C @ P @ C.T + R)
    pulses = [np.hstack([K, B - K @ D])]
    for _ in range(_LAGS - 1):
        pulses.append((A - K @ C) @ pulses[-1])
    weights = C @ np.array(pulses)
    # A row's input follows its output, so the small direct term is taken for the effect of the input before.
    weights[0, :, 1:] += D
    return weights


def subspace_model(y: Array, u: Array) -> tuple[Array, Array, Array]:
    """nfoursid's model as a predictor's weights, its innovation, and the signals' sizes that are their units.

    The order is the one with the best Akaike criterion.
    """
    try:
        from nfoursid.nfoursid import NFourSID
        from pandas import DataFrame
    except ImportError:
        raise MissingExtraError.naming("peers", "The comparison with nfoursid") from None
    signals = np.column_stack([y, u])
    sizes, found = signals.std(0), []
    signals = (signals - signals.mean(0)) / sizes
    rows = min(_BLOCK_ROWS, len(signals) // 8)
    fit = NFourSID(DataFrame(signals, columns=["y", "u"]), ["y"], ["u"], num_block_rows=rows)
    fit.subspace_identification()
    for order in (order for order in _ORDERS if order < rows):
        with contextlib.suppress(np.linalg.LinAlgError, ValueError):
            weights = _predictor(*fit.system_identification(order))
            predicted = sum(lfilter(np.append(0, weights[:, 0, j]), 1, signals[:, j]) for j in range(2))
            errors = (signals[:, 0] - predicted)[min(_LAGS, len(signals) // 4) :]
            found.append((len(errors) * np.log(errors.var()) + 6 * order, weights, errors.std()))
    _, weights, deviation = min(found, key=lambda entry: entry[0])
    return weights, np.array([[deviation]]), sizes


def _controller(control_law: Array, sizes: Array, track: bool, limits: tuple[float, float] | None) -> Controller:
    return Controller(-control_law * sizes[1] / sizes, 1.0, ("y", "u"), track, limits)


def subspace_regulator(y: Array, u: Array, R: float) -> Controller:
    weights, _, sizes = subspace_model(y, u)
    state = Predictor.of(weights)
    K, _ = riccati_solver(*state.problem(np.diag(sizes[:1] ** 2), R * np.diag(sizes[1:] ** 2)))
    return _controller(state.control_law(K), sizes, False, None)


def subspace_tracker(y: Array, u: Array, limits: tuple[float, float] | None = None) -> Controller:
    """Offset-free LQG, tuned by our own search on that model."""
    weights, innovation, sizes = subspace_model(y, u)
    state, one = Predictor.of(weights), np.eye(1)
    regressors = Regressors.by_lag(range(2), range(_LAGS))
    certain = Arx(regressors, weights.reshape(-1, 1), np.zeros((1, 2 * _LAGS, 2 * _LAGS)), one, innovation, len(y))
    ensemble = Ensemble([certain], np.ones(2), 1_500)
    factor, load_filter = tune(state, innovation, ensemble, Bounds.at_speed(1), (one, one), True, 1_500)
    control_law = load_filter.control_law(riccati_solver(*state.problem(one, factor * one))[0])
    return _controller(Start.suiting(state, weights, innovation).softened(control_law), sizes, True, limits)


def fitted_pi(y: Array, u: Array, limits: tuple[float, float] | None = None) -> Controller:
    """SIMC on the lag and dead time whose simulation fits the log best. Times are in steps."""
    y, u = np.ravel(y), np.ravel(u) - np.ravel(u)[0]

    def fit(log_lag: float, late: int) -> tuple[float, float]:
        pole = np.exp(-np.exp(-log_lag))
        response = lfilter(np.append(np.zeros(late + 1), 1 - pole), [1, -pole], u)
        causes = np.column_stack([response, np.ones(len(u)), pole ** np.arange(len(u))])
        solution = np.linalg.lstsq(causes, y)[0]
        return float(np.sum((y - causes @ solution) ** 2)), solution[0]

    fits = {late: minimize_scalar(lambda x, late=late: fit(x, late)[0], bounds=(0, 10)) for late in range(70)}
    late = min(fits, key=lambda late: fits[late].fun)
    lag, theta = np.exp(fits[late].x), late + 0.5
    return PI(lag / (2 * fit(fits[late].x, late)[1] * theta), min(lag, 8 * theta), limits)
