"""Choosing the degree of the basis from the data."""

from tddp_gym import Task

from ..data import Trajectories
from ..learning.report import MAX_GOOD_EXCESS, MAX_USABLE_EXCESS
from .fitting import Fit, Settings, resolvable_excess, space_of, unknowns
from .verdict import judge

DEGREES = (3, 5, 8, 12, 17, 24, 33, 45, 60)
# Beyond this a factorisation takes many seconds, so only a user's own choice of degree goes there.
_AUTOMATIC_UNKNOWNS = 4_000
_MAX_FAILURES = 2
# Each step up in degree typically leaves less than this share of the excess cost.
_CONVERGENCE_RATIO = 0.1
_NOISY = 1e-4


def _outruns_noisy_data(finer: Fit, first: Fit) -> bool:
    """Whether noise decides parts of `finer`, in a way that both halves of the data would agree on.

    That happens when more of its directions are lost in the noise, and when the richer basis can
    extrapolate the input from the states, so that their effects are hard to tell apart.
    """
    if first.noise.share < _NOISY:
        return False
    lost = [fit.layout.space.size - fit.sums.size for fit in (first, finer)]
    return lost[1] > lost[0] or finer.excitation[1] < first.excitation[1] / 2


def _only_adds_chance(finer: Fit, best: Fit, gap: float) -> bool:
    """On clean data a large scatter comes from too low a degree, so it is no reason to stop."""
    meaningful = best.noise.share >= _NOISY or best.scatter < MAX_GOOD_EXCESS / 10
    return meaningful and gap < 2 * finer.scatter and best.scatter < finer.scatter


def fit_best_degree(task: Task, data: Trajectories, settings: Settings) -> Fit:
    """Raise the degree while the gain changes by more than chance, or than sampling at dt can resolve.

    A degree that the user chose is kept; the next one then only shows what it costs.
    """
    first = best = Fit(task, data, DEGREES[0] if settings.degree is None else settings.degree, settings)
    space, failures, bound = best.layout.space, 0, 0.0
    for degree in DEGREES[1:] if settings.degree is None else [best.degree + 2] * best.converged:
        if space_of(task, degree) == space:
            continue
        space, bound = space_of(task, degree), MAX_USABLE_EXCESS / 10
        if not best.path or failures == _MAX_FAILURES or unknowns(space) > min(_AUTOMATIC_UNKNOWNS, best.steps):
            break
        finer = Fit(task, data, degree, settings, best)
        if not finer.converged:
            failures += 1
            if best.truncation and finer.path:
                # Its stability check can fail on artefacts of the basis while its gain still confirms ours.
                gap = finer.gap_to(best)
                best.truncation = min(best.truncation, gap)
                if gap < resolvable_excess(task):
                    break
        elif not best.converged:
            best = finer
        elif (gap := finer.gap_to(best)) < resolvable_excess(task):
            best.truncation = gap
            break
        elif _outruns_noisy_data(finer, first):
            bound = gap
            break
        elif settings.degree is not None or _only_adds_chance(finer, best, gap):
            best.truncation = max(gap - finer.scatter, 0.0)
            break
        elif judge(finer).status == "failed":
            best.truncation, failures = gap, failures + 1
        else:
            best = finer
            best.truncation = gap * _CONVERGENCE_RATIO
    if best.converged and best.truncation is None and bound:
        # No finer fit can vouch for this one, so a coarser one must.
        coarser = Fit(task, data, max(best.degree - 1, 0), settings, best)
        comparable = coarser.converged and coarser.layout.space != best.layout.space
        best.truncation = min(bound, best.gap_to(coarser) * _CONVERGENCE_RATIO) if comparable else bound
    return best
