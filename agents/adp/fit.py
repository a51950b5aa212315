"""From the records to the optimal gains, at one degree of the basis."""

from dataclasses import dataclass

import numpy as np

from agents.common.identify.excitation import excitation_problem
from agents.common.identify.records import start_covariance
from agents.common.identify.survey import Survey
from tddp_gym import Gain, Task, Value
from tddp_gym.basis import HistorySpace

from .coordinates import Coordinates
from .iteration import Iteration, policy_iteration
from .optimum import Optimum, assess
from .settings import REWEIGHTING, STEPS_PER_COORDINATE, Settings
from .superposition import Steps, StepSums


@dataclass(frozen=True, eq=False)
class Iterate:
    """A gain and its learned value. `cost` is the mean of that value over the recorded histories.

    `residual` is how far the equation misses single recorded steps on average, relative to their cost.
    `condition` is the ratio of the best to the worst excited direction of the history.
    `discount` is zero except while a stabilising gain is being sought. With modes, only the figures are kept.
    """

    gain: Gain | None
    value: Value | None
    cost: float
    weight_change: float
    residual: float
    condition: float
    discount: float


@dataclass(frozen=True, eq=False)
class Fit:
    """`iterates` is empty if the rank condition fails, and `optimum` is None unless they converged."""

    degree: int
    excitation: tuple[float, float]
    iterates: tuple[Iterate, ...] = ()
    optimum: Optimum | None = None


def steps_needed(space: HistorySpace) -> int:
    return STEPS_PER_COORDINATE * (space.size + space.n_inputs)


def fit(survey: Survey, degree: int, settings: Settings, start: Fit | None = None) -> Fit:
    """Policy iteration from the task's initial gain, or on from a fit at another degree."""
    task = survey.task
    sums = StepSums(survey, degree)
    layout, excited = sums.layout, sums.excitation
    if excitation_problem(*excited):
        return Fit(degree, excited)
    coordinates = Coordinates(task, degree, layout, sums.covariance(), survey.noise)
    steps, *reweighted = (sums.steps(coordinates, shift) for shift in (0, REWEIGHTING, -REWEIGHTING))

    gain, earlier = Gain.from_kernel(task.behaviour_gain), tuple[Iterate, ...]()
    if start is not None and start.optimum is not None:
        gain, earlier = start.optimum.coordinates.gain(start.optimum.continuous), start.iterates
    path, converged = policy_iteration(steps.continuous(), coordinates.feedback(gain), settings, task.dt)
    iterates = earlier + tuple(_as_iterate(task, coordinates, steps, iteration) for iteration in path)
    if converged:
        held_path, converged = policy_iteration(steps.held(), path[-1].improved, settings, task.dt)
    if not converged:
        return Fit(degree, excited, iterates)

    starts = start_covariance(layout, survey.data)
    optimum = assess(coordinates, steps, reweighted, starts, path[-1].improved, held_path[-1])
    return Fit(degree, excited, iterates, optimum)


def _as_iterate(task: Task, coordinates: Coordinates, steps: Steps, iteration: Iteration) -> Iterate:
    K, P = iteration.K, iteration.P
    cost = np.trace(steps.weight[: len(P), : len(P)]) + np.vdot(task.R @ K, K)
    return Iterate(
        gain=coordinates.gain(K),
        value=coordinates.value(P),
        cost=float(np.trace(P)),
        weight_change=iteration.change,
        residual=abs(float(steps.dt * np.vdot(P, steps.unexplained) / (cost or 1.0))),
        condition=coordinates.condition,
        discount=iteration.discount,
    )
