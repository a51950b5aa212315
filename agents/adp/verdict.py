"""Judging a fit from its own data."""

from dataclasses import replace

import numpy as np

from ..learning.report import MAX_USABLE_EXCESS, Report, excitation_problem, precision_problems
from .fitting import Fit

# The cost is zero along most histories, so V' may rise there by this share of the cost's largest weight.
_RISE_ALLOWED = 0.5
_NO_GAIN = (
    "Policy iteration found no stabilising gain. Check the delay, and that the input reaches and Q weighs every "
    "unstable mode; then try more data, a stronger excitation or a smaller dt."
)
_UNSETTLED = "Policy iteration did not converge. Raise max_iterations or the threshold, or give more data."
_UNCONFIRMED = "Held-out data do not confirm that the controller stabilises the plant. Give it more data."
_RISING = (
    "The value learned from one half of the data does not decrease everywhere on the other, as happens when a slow "
    "mode makes it large. Give it more data or a smaller dt."
)


def _held_out(fit: Fit) -> tuple[float, bool]:
    """The residual of each half's value on the other half, and whether it decreases there."""
    misses, rises, firm = [], [], fit.problem.firm
    for half, learned in enumerate(fit.halves):
        K, R = learned.K, fit.task.R
        cost = fit.problem.Q + K.T @ R @ K
        rate = fit.sums.samples(1 - half).value_rate(K, learned.P, R @ learned.improved)
        size = np.linalg.norm(cost, 2) or 1.0
        misses.append(np.linalg.norm((rate + cost)[firm], 2) / size)
        rises.append(np.linalg.eigvalsh(rate[firm])[-1] / size)
    return float(np.mean(misses)), bool(max(rises) < _RISE_ALLOWED)


def _drift_residual(fit: Fit) -> float:
    """What the unexplained part of x' adds to single steps' equations; the superposed ones average it away."""
    best = fit.path[-1]
    pull = best.P @ fit.sums.to_white[:, fit.layout.x]
    size = np.linalg.norm(fit.problem.Q + best.K.T @ fit.task.R @ best.K) or 1.0
    return float(np.sqrt(2 * abs(np.trace(pull @ fit.noise.drift @ pull.T))) / size)


def judge(fit: Fit) -> Report:
    report = Report("failed", steps=fit.steps, degree=fit.degree, excitation=min(fit.excitation))
    if problem := excitation_problem(*fit.excitation):
        return replace(report, problems=(problem,))
    deviations, last = np.sqrt(fit.noise.sensor), fit.path[-1]
    report = replace(report, iterations=len(fit.iterates), noise=tuple(deviations.tolist()))
    if not fit.converged:
        return replace(report, problems=(_UNSETTLED if last.stabilising and not last.discount else _NO_GAIN,))

    (miss, decreasing), drift = _held_out(fit), _drift_residual(fit)
    excess = fit.scatter + (fit.truncation or 0.0)
    positive = all(half.stabilising for half in fit.halves)
    usable = positive and excess < MAX_USABLE_EXCESS
    relative_noise = float((deviations / np.linalg.norm(fit.sums.states, axis=1)).max())
    problems = precision_problems(excess, drift, 0.05 + 3 * relative_noise) + [_RISING] * (not decreasing)
    return replace(
        report,
        status="failed" if not usable else "doubtful" if problems else "good",
        problems=tuple(problems) if usable else (_UNCONFIRMED, *problems),
        converged=True,
        directions=(int(fit.used.sum()), fit.layout.space.size),
        residual=float(np.hypot(miss, drift)),
        value_positive=positive,
        value_decreasing=decreasing,
        estimated_excess=excess,
    )
