"""What a fit says of itself, before the verdict on its controller."""

from dataclasses import replace

import numpy as np

from agents.common.analysis.report import Report
from agents.common.identify.excitation import excitation_problem
from agents.common.identify.survey import Survey

from .fit import Fit
from .settings import LONGEST_STEP

_NO_GAIN = (
    "Policy iteration found no stabilising gain. Check the delay, and that the input reaches and Q weighs every "
    "unstable mode; then try more data, a stronger excitation or a smaller dt."
)
_UNSETTLED = "Policy iteration did not converge. Raise max_iterations or the threshold, or give more data."


def own_report(survey: Survey, fit: Fit, truncation: float) -> Report:
    """`truncation` is the excess cost that the fit's degree causes."""
    report = Report("failed", steps=survey.steps, degree=fit.degree, excitation=min(fit.excitation))
    if problem := excitation_problem(*fit.excitation):
        return replace(report, problems=(problem,))
    report = replace(report, iterations=len(fit.iterates), noise=tuple(np.sqrt(survey.noise.sensor).tolist()))
    problems = []
    if (ratio := survey.between.fastest) > LONGEST_STEP:
        problems.append(
            f"A step lasts about {ratio:.2g} of the plant's fastest time constants, so the samples may miss part of "
            f"its motion. Shorten dt to {survey.task.dt / ratio:.2g} s or less."
        )
    if fit.optimum is None:
        return replace(report, problems=(_NO_GAIN if fit.iterates[-1].discount else _UNSETTLED, *problems))

    return replace(
        report,
        problems=tuple(problems),
        converged=True,
        residual=survey.misfit,
        estimated_excess=fit.optimum.scatter + truncation,
    )
