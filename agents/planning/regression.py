"""Fitting the step: linear in the whole window, with radial basis functions (RBFs) on a few chosen entries."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from agents.common.identify.regression import whitener
from tddp_gym.validation import Array

from .settings import (
    EXACT,
    FURTHER_WIDTH,
    METRIC_ITERATIONS,
    MOST_ENTRIES,
    RBFS,
    RBFS_TO_SCREEN,
    RIDGES,
    ROWS_TO_SCREEN,
    WIDTH,
    WORTH_AN_ENTRY,
)
from .step_model import Regression, radial_basis


def _spread_out(places: Array, count: int) -> np.ndarray:
    """The rows of so many places, each as far as can be from those before it."""
    chosen, distances = [0], np.full(len(places), np.inf)
    for _ in range(count - 1):
        offsets = places - places[chosen[-1]]
        np.minimum(distances, np.vecdot(offsets, offsets), out=distances)
        chosen.append(int(distances.argmax()))
    return np.array(chosen)


class _Problem:
    """Least squares for the basis functions' heights, with the linear part taken out of both sides.

    The `rows` and `targets` have unit variance. Those that are `held_out` only measure the error.
    """

    def __init__(self, rows: Array, targets: Array, held_out: np.ndarray) -> None:
        self.rows, self.used, self.held_out = rows, ~held_out, held_out
        table = np.column_stack([rows, np.ones(len(rows))])
        gram = table[self.used].T @ table[self.used]
        self._whitening = whitener(gram, (EXACT / 10) ** 2 * np.diag(gram))
        self._white, self._targets = table @ self._whitening.T, targets
        self._white_used, self.rest = self._white[self.used], targets
        self.rest = self._unexplained(targets)

    def _unexplained(self, columns: Array) -> Array:
        return columns - self._white @ (self._white_used.T @ columns[self.used])

    def solve(self, features: Array, ridge: float) -> tuple[Array, Array]:
        """The heights, and what they miss of every row."""
        fresh = self._unexplained(features)
        used = fresh[self.used]
        gram = used.T @ used + ridge * len(used) * np.eye(used.shape[1])
        heights = np.linalg.solve(gram, used.T @ self.rest[self.used])
        return heights, self.rest - fresh @ heights

    def linear(self, nonlinear: Array) -> Array:
        """The weights of [rows; 1] that go with a `nonlinear` part."""
        return self._whitening.T @ self._white_used.T @ (self._targets - nonlinear)[self.used]

    def score(self, missed: Array) -> float:
        """The logarithm of the held-out error, summed over the signals.

        It is the mean size, since a square would leave the choice to the one run that went furthest.
        """
        return float(np.log(np.abs(missed[self.held_out]).mean(0) + EXACT).sum())

    def features(self, entries: list[int], metric: Array, centres: Array) -> Array:
        return radial_basis(self.rows[:, entries] @ metric, centres @ metric)

    def centres(self, entries: list[int], metric: Array, count: int) -> Array:
        chosen = self.rows[:, entries]
        return chosen[_spread_out(chosen @ metric, count)]


@dataclass(frozen=True, eq=False)
class _RadialBasis:
    entries: list[int]
    metric: Array
    centres: Array
    score: float


def _with_entry(problem: _Problem, screening: _Problem, known: _RadialBasis) -> _RadialBasis:
    """The known basis functions with the entry that adds most, and then fitted anew."""
    # The known RBFs may have narrowed to follow what was missing. A further entry mostly shifts or scales what the
    # others do, which wide basis functions follow best.
    directions, sharpness, _ = np.linalg.svd(known.metric)
    metric = block_diag(directions * np.minimum(sharpness, 1 / WIDTH), 1 / (FURTHER_WIDTH if known.entries else WIDTH))

    def score(entries: list[int]) -> float:
        centres = screening.centres(entries, metric, RBFS_TO_SCREEN)
        return screening.score(screening.solve(screening.features(entries, metric, centres), RIDGES[1])[1])

    others = (entry for entry in range(problem.rows.shape[1]) if entry not in known.entries)
    entries = min(([*known.entries, entry] for entry in others), key=score)
    # The first metric tells where the centres are needed.
    for _ in range(2):
        centres = problem.centres(entries, metric, RBFS)
        metric = _fitted_metric(problem, problem.rows[:, entries], centres, metric)
    missed = problem.solve(problem.features(entries, metric, centres), RIDGES[1])[1]
    return _RadialBasis(entries, metric, centres, problem.score(missed))


def _chosen_basis(problem: _Problem, screening: _Problem) -> _RadialBasis:
    """One more entry at a time. A product shows only once both its factors are in, so a second is always tried."""
    best = latest = _RadialBasis([], np.zeros((0, 0)), np.zeros((0, 0)), problem.score(problem.rest))
    for count in range(min(MOST_ENTRIES, problem.rows.shape[1]) if np.abs(problem.rest).max() > EXACT else 0):
        latest = _with_entry(problem, screening, latest)
        if latest.score < best.score - WORTH_AN_ENTRY:
            best = latest
        elif count:
            break
    return best


def _fitted_metric(problem: _Problem, chosen: Array, centres: Array, start: Array) -> Array:
    """It turns and stretches the RBFs along what the step depends on, such as a difference of two entries."""

    def loss(flat: Array) -> tuple[float, Array]:
        metric = flat.reshape(start.shape)
        features = radial_basis(chosen @ metric, centres @ metric)
        heights, missed = problem.solve(features, RIDGES[1])
        missed, places = missed[problem.used], chosen[problem.used]
        squares = np.mean(missed**2, axis=0) + RIDGES[1] * np.sum(heights**2, axis=0) + EXACT**2
        # The heights are at their best, so their change adds nothing to the gradient.
        pull = missed / squares @ heights.T * features[problem.used] / len(missed)
        cross = places.T @ pull @ centres
        moments = places.T * pull.sum(1) @ places + centres.T * pull.sum(0) @ centres - cross - cross.T
        return np.log(squares).sum() / 2, (moments @ metric).ravel()

    found = minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", options={"maxfun": METRIC_ITERATIONS})
    return found.x.reshape(start.shape)


def fit_regression(rows: Array, samples: Array, present: slice, held_out: np.ndarray) -> Regression:
    """Of the next `samples` on `rows` of [window; u], whose entries `present` are the latest sample."""
    # Rows beyond all the others would measure an extrapolation that the final fit has no need of.
    held_out = held_out & ((rows >= rows[~held_out].min(0)) & (rows <= rows[~held_out].max(0))).all(1)
    changes = samples - rows[:, present]
    mean, size, unit = rows.mean(0), rows.std(0), changes.std(0)
    size, unit = np.where(size > 0, size, 1.0), np.where(unit > 0, unit, 1.0)
    problem, every = _Problem((rows - mean) / size, changes / unit, held_out), len(rows) // ROWS_TO_SCREEN + 1
    best = _chosen_basis(problem, _Problem(problem.rows[::every], changes[::every] / unit, held_out[::every]))
    entries, features = np.array(best.entries, dtype=int), problem.features(best.entries, best.metric, best.centres)
    ridge = min(RIDGES, key=lambda ridge: problem.score(problem.solve(features, ridge)[1]))
    missed = problem.solve(features, ridge)[1]

    whole = _Problem(problem.rows, changes / unit, np.zeros_like(held_out))
    heights = whole.solve(features, ridge)[0]
    weights = whole.linear(features @ heights) * unit
    linear = weights[:-1] / size[:, None]
    offset = weights[-1] - mean @ linear
    linear[present] += np.eye(len(unit))
    metric = best.metric / size[entries, None]
    centres = (best.centres * size[entries] + mean[entries]) @ metric
    errors = np.sqrt(np.mean(missed[held_out] ** 2, axis=0)) * unit
    fitted = Regression(offset, linear, entries, metric, centres, heights * unit, rows.min(0), rows.max(0), errors)
    return replace(fitted, highest=np.maximum(fitted.highest, fitted.lowest + EXACT * size))
