"""From the records to the optimal gains, at one degree of the basis."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from tddp_gym import Gain, Task, Value
from tddp_gym.basis import HistorySpace
from tddp_gym.validation import Array

from ..learning.excitation import excitation
from ..learning.records import Layout, accumulate, start_covariance
from ..learning.report import excitation_problem
from ..learning.survey import Survey
from .coordinates import Coordinates, history_space
from .iteration import Iteration, policy_iteration
from .settings import REWEIGHTING, STEPS_PER_COORDINATE, Settings
from .superposition import Steps, superpose


@dataclass(frozen=True, eq=False)
class Iterate:
    """A gain and its learned value. `cost` is the mean of that value over the recorded histories.

    `residual` is how far the equation misses single recorded steps on average, relative to their cost.
    `condition` is the ratio of the best to the worst excited direction of the history.
    `discount` is zero except while a stabilising gain is being sought.
    """

    gain: Gain
    value: Value
    cost: float
    weight_change: float
    residual: float
    condition: float
    discount: float


@dataclass(frozen=True, eq=False)
class Optimum:
    """The paper's `continuous` gain and the best gain for a `held` input, both on `coordinates`.

    `chance` is how far the held gain moves from one half of the data to the whole, which is about how far the whole
    leaves it from the truth.
    """

    coordinates: Coordinates
    continuous: Array
    held: Array
    chance: Array
    curvature: Array
    occupancies: list[Array]

    @property
    def scatter(self) -> float:
        """The excess cost that chance causes."""
        return self.excess(self.chance)

    def excess(self, change: Array) -> float:
        """The share by which a `change` of the held gain raises the cost, on whichever histories that is more."""
        return max(abs(float(np.vdot(self.curvature @ change, change @ occupancy))) for occupancy in self.occupancies)

    def gap_to(self, coarser: "Optimum") -> float:
        """The excess cost of the held gain of a lower degree."""
        return self.excess(self.held - self.coordinates.feedback(coarser.coordinates.gain(coarser.held)))

    def worth_a_gain(self, negligible: float) -> np.ndarray:
        """A mask of the coordinates, without as many of the faintest as can go at a `negligible` excess cost.

        The data fix the gain on a faint direction only loosely, and other histories may not be faint there.
        """
        index, n = np.arange(self.coordinates.size), self.coordinates.space.n_states
        masks = ((index < n) | (index >= first) for first in range(len(index), n - 1, -1))
        return next(mask for mask in masks if self.excess(self.held * ~mask) <= negligible)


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
    task, noise = survey.task, survey.noise
    layout = Layout(history_space(task, degree), task.dt, task.delays, task.input_delay)
    moments = accumulate(layout, survey.data, noise.taper, later_weight=survey.later_weight)
    excited = excitation(layout, moments, noise)
    if excitation_problem(*excited):
        return Fit(degree, excited)
    covariances = [noise.removed_from(layout, moments.covariance(shift)) for shift in (0, REWEIGHTING, -REWEIGHTING)]
    coordinates = Coordinates(task, degree, layout, covariances[0], noise)
    steps, *reweighted = (superpose(survey, layout, coordinates, covariance) for covariance in covariances)

    gain, earlier = Gain.from_kernel(task.behaviour_gain), tuple[Iterate, ...]()
    if start is not None and start.optimum is not None:
        gain, earlier = start.optimum.coordinates.gain(start.optimum.continuous), start.iterates
    path, converged = policy_iteration(steps.continuous(), coordinates.feedback(gain), settings, task.dt)
    iterates = earlier + tuple(_as_iterate(task, coordinates, steps, iteration) for iteration in path)
    if converged:
        held_path, converged = policy_iteration(steps.held(), path[-1].improved, settings, task.dt)
    if not converged:
        return Fit(degree, excited, iterates)

    held = steps.at_start(held_path[-1].improved)
    first, second = (_improved(other, held) for other in reweighted)
    # Most recorded histories are smooth and lie along unstable modes, which hides what a fresh one costs.
    histories = [np.eye(coordinates.size)]
    if (starts := start_covariance(layout, survey.data)) is not None:
        histories.append(coordinates.from_z @ starts @ coordinates.from_z.T)
    chance, prices = (first - second) / (2 * REWEIGHTING), _prices(task, steps, held, held_path[-1].P, histories)
    optimum = Optimum(coordinates, path[-1].improved, held, chance, *prices)
    return Fit(degree, excited, iterates, optimum)


def _as_iterate(task: Task, coordinates: Coordinates, steps: Steps, iteration: Iteration) -> Iterate:
    K, P = iteration.K, iteration.P
    cost = np.trace(steps.weight[: len(P), : len(P)]) + np.vdot(task.R @ K, K)
    return Iterate(
        gain=coordinates.gain(K),
        value=coordinates.value(P),
        cost=float(np.trace(P)),
        weight_change=iteration.change,
        residual=abs(float(task.dt * np.vdot(P, steps.unexplained) / (cost or 1.0))),
        condition=coordinates.condition,
        discount=iteration.discount,
    )


def _improved(steps: Steps, held: Array) -> Array:
    """One iteration of a held gain on other steps."""
    equation, K = steps.held(), steps.at_middle(held)
    return steps.at_start(equation.improve(equation.evaluate(K)))


def _prices(task: Task, steps: Steps, held: Array, P: Array, histories: list[Array]) -> tuple[Array, list[Array]]:
    """The cost's curvature in the input, and the sum of w w' along the optimal runs from histories of unit cost."""
    size = len(P)
    drift, push = np.split(task.dt * steps.rate, [size], axis=1)
    closed_loop = np.eye(size) + drift - push @ held
    starts = (spread / (np.vdot(P, spread) or np.inf) for spread in histories)
    occupancies = [solve_discrete_lyapunov(closed_loop, spread, method="bilinear") for spread in starts]
    return task.dt * steps.cost[size:, size:] + push.T @ P @ push, occupancies
