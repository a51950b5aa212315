"""Identify the plant by least squares, then use its optimum."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import expm, logm

from tddp_gym import DelaySystem, Task, TddpError
from tddp_gym.basis import HistorySpace
from tddp_gym.validation import Array

from ..learning.excitation import excitation
from ..learning.learner import Candidate, Learner
from ..learning.noise import measure
from ..learning.records import RecordLayout
from ..learning.regression import regress
from ..learning.report import Report, excitation_problem
from ..learning.survey import Survey
from .model_based import held_optimum

_STEPS_PER_COEFFICIENT = 6


def _regress(layout: RecordLayout, covariance: Array, input_delay: float) -> Array:
    """The coefficients of x' on x, the delayed states and the arriving input."""
    arriving = layout.delivered[len(layout.delayed_states) :] if input_delay else layout.u
    causes = np.concatenate([layout.x, layout.delayed_states, arriving])
    return regress(covariance, layout.x_rate, causes)


def _system(layout: RecordLayout, coefficients: Array, task: Task) -> DelaySystem:
    """The plant whose exact step the regression, a trapezoid rule, describes."""
    n, dt = task.n_states, task.dt
    implicit = np.eye(n) - dt / 2 * coefficients[:, :n]
    step = np.linalg.solve(implicit, 2 * np.eye(n) - implicit)
    # A mode much faster than dt can leave a step with no real logarithm; the trapezoid's plant then serves.
    if (np.linalg.eigvals(step).real > 1e-3).all():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            A = logm(step).real / dt
        integral = expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * dt)[:n, n:]
        coefficients = np.hstack([A, np.linalg.solve(implicit @ integral, dt * coefficients[:, n:])])
    A, *Ad, B = np.split(coefficients, n * np.arange(1, len(layout.delays) + 2), axis=1)
    if len(Ad) > 1:
        return DelaySystem(A, Ad, B, layout.delays, task.input_delay)
    return DelaySystem(A, Ad[0] if Ad else 0 * A, B, max(layout.delays, default=0.0), task.input_delay)


class IdentifiedLQRAgent(Learner):
    """Least-squares A, Ad and B, then the optimum of that model. `model` is the identified `DelaySystem`.

    It explores, and takes noise out of the data, exactly as `ADPAgent` does. The arguments are `Learner`'s.
    """

    run_name = "IdentifiedLQR"
    model: DelaySystem | None = None

    def _minimum_steps(self, task: Task) -> int:
        return _STEPS_PER_COEFFICIENT * (task.n_states * (1 + len(task.delays)) + task.n_inputs)

    def _fit(self, survey: Survey) -> Candidate:
        task = survey.task
        layout = RecordLayout(
            HistorySpace(task.n_states, task.n_inputs), task.dt, task.delays, task.input_delay, cubic=True
        )
        moments, noise = measure(layout, survey.data)
        excited = excitation(layout, moments, noise)
        report = Report("failed", steps=moments.steps, excitation=min(excited))
        if problem := excitation_problem(*excited):
            return Candidate(replace(report, problems=(problem,)))
        covariance = moments.covariance()
        model = _system(layout, _regress(layout, noise.removed_from(layout, covariance), task.input_delay), task)
        try:
            gain, taps = held_optimum(model, task)
        except TddpError as error:
            problem = f"The identified model cannot be stabilised. Check the delays, or give it more data. {error}"
            return Candidate(replace(report, problems=(problem,)))
        report = replace(
            report,
            status="good",
            converged=True,
            residual=float(np.sqrt((np.diag(noise.disturbance) / np.diag(covariance)[layout.x_rate]).max())),
            noise=tuple(np.sqrt(noise.sensor).tolist()),
        )
        return Candidate(report, taps, gain, adopt=lambda: setattr(self, "model", model))

    def _store(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        super()._store(header, arrays)
        header["model"] = None if self.model is None else self.model.to_dict()

    def _restore(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        super()._restore(header, arrays)
        self.model = header["model"] and DelaySystem(**header["model"])
