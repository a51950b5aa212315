"""Choosing the degree: it rises until the next one changes the gain by less than chance does."""

import math

from agents.common.identify.survey import Survey
from tddp_gym import Task

from .coordinates import history_space
from .fit import Fit, fit, steps_needed
from .settings import DEGREES, MAX_COORDINATES, NEGLIGIBLE_EXCESS, SCATTER_PENALTY, Settings


def negligible_excess(task: Task) -> float:
    """Finely sampled data resolve more: joining their samples by lines costs only about (dt / τ)⁴."""
    return min((task.dt / max(*task.delays, *task.input_delays, task.dt)) ** 4, NEGLIGIBLE_EXCESS)


def choose_degree(survey: Survey, settings: Settings) -> tuple[Fit, float]:
    """The fit, and the excess cost that its degree is estimated to cause. A degree that the user set is kept."""
    task, negligible = survey.task, negligible_excess(survey.task)
    best = fit(survey, DEGREES[0] if settings.degree is None else settings.degree, settings)
    gaps: list[float] = []  # to the degrees above the best
    for degree in _higher_degrees(survey, best.degree) if best.iterates else ():
        finer = fit(survey, degree, settings, best)
        coarse, fine = best.optimum, finer.optimum
        gap = fine.gap_to(coarse) if coarse and fine else math.inf
        better = fine and (not coarse or gap > SCATTER_PENALTY * max(fine.scatter - coarse.scatter, 0) + negligible)
        best, gaps = (finer, []) if better and settings.degree is None else (best, [*gaps, gap])
        if best.optimum and gap < max(best.optimum.scatter, negligible):
            return best, min(gaps, default=0.0)
        # One degree can fail on a spurious mode of its basis, so only two in a row end the search.
        if len(gaps) == 2:
            break
    # A basis with a function for every sample leaves nothing out.
    if best.optimum is None or history_space(task, best.degree) == history_space(task, 10**9):
        return best, 0.0
    # The finer fits are too scattered to vouch for this one, but the next coarser one may.
    coarser = fit(survey, max(best.degree - 1, 0), settings, best).optimum
    return best, min([*gaps, best.optimum.gap_to(coarser) if coarser else math.inf])


def _higher_degrees(survey: Survey, degree: int) -> list[int]:
    """Return the degrees that enlarge the basis, as far as the data, their smoothing and its size allow."""
    task, smoothed = survey.task, len(survey.noise.taper)
    # Smoothing leaves next to nothing of finer detail, and noise then passes for a strong effect of it.
    finest = 2 * max(*task.delays, *task.input_delays) / (smoothed * task.dt) if smoothed > 1 else math.inf
    spaces = {history_space(task, higher): higher for higher in reversed(DEGREES) if degree < higher <= finest}
    spaces.pop(history_space(task, degree), None)
    return sorted(
        d for space, d in spaces.items() if space.size <= MAX_COORDINATES and steps_needed(space) <= survey.steps
    )
