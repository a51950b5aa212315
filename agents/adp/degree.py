"""Choosing the degree of the basis from the data."""

import math

from tddp_gym import Task

from ..data import Trajectories
from ..report import MAX_GOOD_EXCESS, MAX_USABLE_EXCESS
from .fitting import Fit, Settings, resolvable_excess, space_of, unknowns

DEGREES = (3, 5, 8, 12, 17, 24, 33, 45, 60)
# Beyond this a factorisation takes many seconds, so only a user's own choice of degree goes there.
_AUTOMATIC_UNKNOWNS = 4_000
_MAX_FAILURES = 2
# Each step up in degree typically leaves less than this share of the excess cost.
_CONVERGENCE_RATIO = 0.1
_NOISY = 1e-4


def fit_best_degree(task: Task, data: Trajectories, settings: Settings) -> Fit:
    """Raise the degree while the gain changes by more than chance, or than sampling at dt can resolve.

    A degree that the user chose is kept; the next one then only shows what it costs.
    """
    first = best = Fit(task, data, DEGREES[0] if settings.degree is None else settings.degree, settings)
    space, failures, bound, last_gap = best.layout.space, 0, 0.0, math.inf
    for degree in DEGREES[1:] if settings.degree is None else [best.degree + 2] * best.converged:
        if space_of(task, degree) == space:
            continue
        space, bound = space_of(task, degree), MAX_USABLE_EXCESS / 10
        if not best.path or failures == _MAX_FAILURES or unknowns(space) > min(_AUTOMATIC_UNKNOWNS, best.steps):
            break
        finer = Fit(task, data, degree, settings, best)
        if not finer.converged:
            failures += 1
        elif not best.converged:
            best = finer
        elif (gap := finer.gap_to(best)) < resolvable_excess(task):
            best.truncation = gap
            break
        elif last_gap < min(gap, MAX_GOOD_EXCESS):
            # The gain had settled, so the new change comes from directions that the data barely excite.
            break
        elif first.noise.share > _NOISY and finer.excitation[1] < first.excitation[1] / 2:
            # A rich basis can extrapolate a smooth input from the states, and noise then decides which gets the credit.
            bound = gap
            break
        elif settings.degree is not None or (gap < 2 * finer.scatter and best.scatter < finer.scatter):
            best.truncation = max(gap - finer.scatter, 0.0)
            break
        elif finer.report().status == "failed":
            best.truncation, failures = gap, failures + 1
        else:
            best, last_gap = finer, gap
            best.truncation = gap * _CONVERGENCE_RATIO
    if best.converged and best.truncation is None and bound:
        # No finer fit can vouch for this one, so a coarser one must.
        coarser = Fit(task, data, max(best.degree - 1, 0), settings, best)
        comparable = coarser.converged and coarser.layout.space != best.layout.space
        best.truncation = min(bound, best.gap_to(coarser) * _CONVERGENCE_RATIO) if comparable else bound
    return best
