"""Identify the plant by least squares, then use its optimum."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import expm, logm

from agents.common.analysis.report import Report
from agents.common.identify.excitation import excitation, excitation_problem
from agents.common.identify.noise import measure
from agents.common.identify.records import RecordLayout
from agents.common.identify.regression import regress
from agents.common.identify.survey import Survey
from agents.common.result import Result
from agents.learning.learner import Learner
from agents.learning.linear_agent import LinearAgent
from agents.learning.method import Method
from tddp_gym import DelaySystem, Task, TddpError
from tddp_gym.basis import HistorySpace
from tddp_gym.validation import Array

from .model_based import held_optimum

# With fewer, the data fit too well to show their own noise.
_STEPS_PER_COEFFICIENT = 6


def _regress(layout: RecordLayout, covariance: Array) -> Array:
    """The coefficients of x' on x, the delayed states, the delayed inputs and the present one."""
    return regress(covariance, layout.x_rate, np.concatenate([layout.x, layout.delivered, layout.prompt_inputs]))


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
    input_delays = [*layout.input_delays, 0.0] if 0 in task.input_delays else layout.input_delays
    Ad, tau = _one_or_all(Ad or [0 * A], layout.delays or [0.0])
    B, input_delay = _one_or_all(np.hsplit(B, len(input_delays)), input_delays)
    return DelaySystem(A, Ad, B, tau, input_delay)


def _one_or_all(matrices: list[Array], delays: list[float]) -> tuple[Any, Any]:
    return (matrices, delays) if len(delays) > 1 else (matrices[0], delays[0])


class _Identification(Method):
    """A result's `details` are the identified plant."""

    def minimum_steps(self, task: Task) -> int:
        return _STEPS_PER_COEFFICIENT * (
            task.n_states * (1 + len(task.delays)) + task.n_inputs * len(task.input_delays)
        )

    def from_states(self, survey: Survey) -> Result:
        task = survey.task
        layout = RecordLayout(HistorySpace(task.n_states, task.n_inputs), task, cubic=True)
        moments, noise = measure(layout, survey.data)
        excited = excitation(layout, moments, noise)
        report = Report("failed", steps=moments.steps, excitation=min(excited))
        if problem := excitation_problem(*excited):
            return Result(task, replace(report, problems=(problem,)))
        covariance = moments.covariance()
        model = _system(layout, _regress(layout, noise.removed_from(layout, covariance)), task)
        try:
            gain, taps = held_optimum(model, task)
        except TddpError as error:
            problem = f"The identified model cannot be stabilised. Check the delays, or give it more data. {error}"
            return Result(task, replace(report, problems=(problem,)))
        report = replace(
            report,
            converged=True,
            residual=float(np.sqrt((np.diag(noise.disturbance) / np.diag(covariance)[layout.x_rate]).max())),
            noise=tuple(np.sqrt(noise.sensor).tolist()),
        )
        return Result(task, report, taps, gain, details=model)


class IdentifiedLQRAgent(Learner, LinearAgent):
    """Fits A, Ad and B by least squares, and then applies the optimum of that model.

    It explores, and takes noise out of the data, exactly as `ADPAgent` does, and has its methods. From outputs, it
    solves the Riccati equation of the regression on the window.

    Args:
        env, task, seed, tensorboard_log, initial_gain, delay, tolerance, weights: as for `ADPAgent`.

    Example:
        >>> IdentifiedLQRAgent("tddp/MetalCutting-v0", seed=0).learn(1_000).model.B.round(2).tolist()[1]
        [0.5]
    """

    run_name = "IdentifiedLQR"
    _method = _Identification()

    @property
    def model(self) -> DelaySystem | None:
        """The identified plant; None from outputs."""
        return self.result.details

    def _store(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        super()._store(header, arrays)
        header["model"] = None if self.model is None else self.model.to_dict()

    def _restore(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        super()._restore(header, arrays)
        self.result = replace(self.result, details=header["model"] and DelaySystem(**header["model"]))
