"""From data to a controller: policy iteration at one degree of the basis."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tddp_gym import Gain, Task, Value
from tddp_gym.basis import HistorySpace
from tddp_gym.validation import Array

from ..data import Trajectories
from ..learning.noise import measure
from ..learning.records import Layout, history_space, start_covariance
from ..learning.report import excitation_problem
from .equations import Equations
from .iteration import Evaluation, Problem, evaluate, iterate, iterate_from_nothing
from .superposition import BOUNDARY_WEIGHT, Superposition, excitation

MAX_UNKNOWNS = 10_000


@dataclass(frozen=True, eq=False)
class Iterate:
    """A gain and its learned value. `cost` is the mean of that value over the recorded histories.

    `residual` is the misfit of the boundary conditions, the only equations that the basis cannot meet.
    `discount` is zero except while a stabilising gain is being sought.
    """

    gain: Gain
    value: Value
    cost: float
    weight_change: float
    residual: float
    condition: float
    discount: float


@dataclass(frozen=True)
class Settings:
    """See `ADPAgent`."""

    degree: int | None
    threshold: float
    max_iterations: int


def space_of(task: Task, degree: int) -> HistorySpace:
    return history_space(task.n_states, task.n_inputs, task.dt, task.delays, task.input_delay, degree)


def unknowns(space: HistorySpace) -> int:
    return space.size * (space.size + 1) // 2 + space.size * space.n_inputs


def resolvable_excess(task: Task) -> float:
    """Below this, differences in cost come from joining the samples by lines."""
    return min((task.dt / max(*task.delays, task.input_delay, task.dt)) ** 4, 1e-5)


class Fit:
    """Policy iteration at one degree, going on from a `coarser` fit. `path` is empty if the rank condition fails."""

    def __init__(
        self, task: Task, data: Trajectories, degree: int, settings: Settings, coarser: "Fit | None" = None
    ) -> None:
        self.task, self.degree = task, degree
        self._earlier: tuple[Iterate, ...] = ()
        self.layout = layout = Layout(space_of(task, degree), task.dt, task.delays, task.input_delay)
        moments, self.noise = measure(layout, data)
        self.steps, self.excitation = moments.steps, excitation(layout, moments, self.noise)
        self.path: list[Evaluation] = []
        self.converged = self.rejected_initial_gain = False
        self.truncation: float | None = None
        if excitation_problem(*self.excitation):
            return
        starts = start_covariance(layout, data)
        self.sums = sums = Superposition(layout, moments, self.noise, many_runs=starts is not None)
        self._spreads = [np.eye(sums.size), *([] if starts is None else [sums.to_white @ starts @ sums.to_white.T])]
        Q = sums.states.T @ task.Q @ sums.states
        self.problem = Problem(Q, task.R, sums.strengths, settings.threshold, settings.max_iterations)
        self.equations = Equations(sums.samples())
        if coarser is not None and coarser.converged:
            start = sums.feedback(coarser.gain)
            self.path, self.converged = iterate(self.equations, self.problem, start, settings.threshold)
            self._earlier, self.rejected_initial_gain = coarser.iterates, coarser.rejected_initial_gain
            return
        start = task.behaviour_gain @ sums.states
        self.path, self.converged = iterate(self.equations, self.problem, start, settings.threshold)
        if not self.path[-1].stabilising:
            self.rejected_initial_gain = task.initial_gain is not None
            self.path, self.converged = iterate_from_nothing(self.equations, self.problem, task.dt)

    @cached_property
    def used(self) -> np.ndarray:
        """The coordinates that get a gain.

        The data fix the gain on a faint direction only loosely, and other histories may not be faint there.
        So as many of them are dropped as can be without a measurable cost.
        """
        masks = [self.sums.without_faintest(count) for count in range(self.sums.faint + 1)]
        costs = self.excess_of([self.path[-1].improved * mask for mask in masks])
        return [mask for mask, cost in zip(masks, costs, strict=True) if cost <= resolvable_excess(self.task)][-1]

    @property
    def gain(self) -> Gain:
        return self.sums.gain(self.path[-1].improved * self.used)

    @property
    def taps(self) -> Array:
        return self.sums.gain(self.sums.held(self.path[-1].improved, self.task.R) * self.used).taps(self.task)

    @cached_property
    def iterates(self) -> tuple[Iterate, ...]:
        own = (
            Iterate(
                gain=self.sums.gain(step.K),
                value=self.sums.value(step.P),
                cost=float(np.trace(step.P)),
                weight_change=step.change,
                residual=step.residual / BOUNDARY_WEIGHT,
                condition=step.condition,
                discount=step.discount,
            )
            for step in self.path
        )
        return (*self._earlier, *own)

    def excess_of(self, gains: list[Array]) -> list[float]:
        """The relative cost of each gain's distance from the learned one, ∫ |(K − K*) z|²_R dt / V*.

        It is the larger of the means over all recorded histories and over those that runs start from. Most of
        the data are smooth and lie along unstable modes, which hides what a fresh history costs.
        """
        best, R = self.path[-1], self.task.R
        costs = [(K - best.improved).T @ R @ (K - best.improved) for K in gains]
        values = self.equations.solve(best.improved, costs)[0]
        return [
            max(abs(float(np.vdot(value, spread) / (np.vdot(best.P, spread) or np.inf))) for spread in self._spreads)
            for value in values
        ]

    def gap_to(self, coarser: "Fit") -> float:
        return self.excess_of([self.sums.feedback(coarser.gain)])[0]

    @cached_property
    def halves(self) -> list[Evaluation]:
        """The learned gain, evaluated and improved on each half of the data alone."""
        return [evaluate(Equations(self.sums.samples(half)), self.problem, self.path[-1].improved) for half in (0, 1)]

    @cached_property
    def scatter(self) -> float:
        """The excess cost due to chance. A half's gain lies about as far from the whole's as that from the truth."""
        return float(np.mean(self.excess_of([half.improved for half in self.halves])))
