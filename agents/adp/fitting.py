"""From data to a judged controller: policy iteration at one degree, and its verdict."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tddp_gym import Gain, Task, Value
from tddp_gym.basis import HistorySpace
from tddp_gym.validation import Array

from ..data import Trajectories
from ..report import MAX_USABLE_EXCESS, Report, excitation_problem, precision_problems
from .equations import Equations
from .iteration import Evaluation, Problem, evaluate, iterate, iterate_from_nothing
from .noise import measure
from .records import Layout, history_space
from .superposition import Superposition, excitation

MAX_UNKNOWNS = 10_000


@dataclass(frozen=True, eq=False)
class Iterate:
    """A gain and its learned value. `cost` is the mean of that value over the recorded histories.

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
        self.data = data_sums = Superposition(layout, moments, self.noise)
        Q = data_sums.states.T @ task.Q @ data_sums.states
        self.problem = Problem(Q, task.R, data_sums.strengths, settings.threshold, settings.max_iterations)
        self.equations = Equations(data_sums.samples())
        if coarser is not None and coarser.converged:
            start = data_sums.feedback(coarser.gain)
            self.path, self.converged = iterate(self.equations, self.problem, start, settings.threshold)
            self._earlier, self.rejected_initial_gain = coarser.iterates, coarser.rejected_initial_gain
            return
        start = task.behaviour_gain @ data_sums.states
        self.path, self.converged = iterate(self.equations, self.problem, start, settings.threshold)
        if not self.path[-1].stabilising:
            self.rejected_initial_gain = task.initial_gain is not None
            self.path, self.converged = iterate_from_nothing(self.equations, self.problem, task.dt)

    @cached_property
    def _used(self) -> np.ndarray:
        """The coordinates that get a gain.

        The data fix the gain on a faint direction only loosely, and other histories may not be faint there.
        So as many of them are dropped as can be without a measurable cost.
        """
        masks = [self.data.without_faintest(count) for count in range(self.data.faint + 1)]
        costs = self.excess_of([self.path[-1].improved * mask for mask in masks])
        return [mask for mask, cost in zip(masks, costs, strict=True) if cost <= resolvable_excess(self.task)][-1]

    @property
    def gain(self) -> Gain:
        return self.data.gain(self.path[-1].improved * self._used)

    @property
    def taps(self) -> Array:
        return self.data.gain(self.data.held(self.path[-1].improved, self.task.R) * self._used).taps(self.task)

    @property
    def iterates(self) -> tuple[Iterate, ...]:
        data = self.data
        return self._earlier + tuple(
            Iterate(
                data.gain(s.K), data.value(s.P), float(np.trace(s.P)), s.change, s.residual, s.condition, s.discount
            )
            for s in self.path
        )

    def excess_of(self, gains: list[Array]) -> list[float]:
        """The relative cost of each gain's distance from the learned one, ∫ |(K − K*) z|²_R dt / V*."""
        best, R = self.path[-1], self.task.R
        values = self.equations.solve(best.improved, [(K - best.improved).T @ R @ (K - best.improved) for K in gains])[
            0
        ]
        return [abs(float(np.trace(value))) / (abs(float(np.trace(best.P))) or 1.0) for value in values]

    def gap_to(self, coarser: "Fit") -> float:
        return self.excess_of([self.data.feedback(coarser.gain)])[0]

    @cached_property
    def halves(self) -> list[Evaluation]:
        """The learned gain, evaluated and improved on each half of the data alone."""
        return [evaluate(Equations(self.data.samples(half)), self.problem, self.path[-1].improved) for half in (0, 1)]

    @cached_property
    def scatter(self) -> float:
        """The excess cost due to chance. A half's gain lies about as far from the whole's as that from the truth."""
        return float(np.mean(self.excess_of([half.improved for half in self.halves])))

    def _held_out(self) -> tuple[float, bool]:
        """The residual of each half's value on the other half, and whether it decreases there."""
        misses, rises, firm = [], [], self.problem.firm
        for half, learned in enumerate(self.halves):
            K, R = learned.K, self.task.R
            cost = self.problem.Q + K.T @ R @ K
            rate = self.data.samples(1 - half).value_rate(K, learned.P, R @ learned.improved)
            size = np.linalg.norm(cost, 2) or 1.0
            misses.append(np.linalg.norm((rate + cost)[firm], 2) / size)
            rises.append(np.linalg.eigvalsh(rate[firm])[-1] / size)
        return float(np.mean(misses)), bool(max(rises) < 0.5)

    def _drift_residual(self) -> float:
        """What the unexplained part of x' adds to single steps' equations; the superposed ones average it away."""
        best = self.path[-1]
        pull = best.P @ self.data.to_white[:, self.layout.x]
        size = np.linalg.norm(self.problem.Q + best.K.T @ self.task.R @ best.K) or 1.0
        return float(np.sqrt(2 * abs(np.trace(pull @ self.noise.drift @ pull.T))) / size)

    def report(self) -> Report:
        report = Report("failed", steps=self.steps, degree=self.degree, excitation=min(self.excitation))
        if problem := excitation_problem(*self.excitation):
            return replace(report, problems=(problem,))
        deviations = np.sqrt(self.noise.sensor)
        report = replace(report, iterations=len(self._earlier) + len(self.path), noise=tuple(deviations.tolist()))
        if not self.converged:
            problem = (
                "Policy iteration found no stabilising gain. Check the delay, and that the input reaches and Q "
                "weighs every unstable mode; then try more data, a stronger excitation or a smaller dt."
            )
            if self.path[-1].stabilising and not self.path[-1].discount:
                problem = "Policy iteration did not converge. Raise max_iterations or the threshold, or give more data."
            return replace(report, problems=(problem,))

        miss, decreasing = self._held_out()
        residual, excess = (float(np.hypot(miss, self._drift_residual())), self.scatter + (self.truncation or 0.0))
        positive = all(half.stabilising for half in self.halves)
        relative_noise = float((deviations / np.linalg.norm(self.data.states, axis=1)).max())
        problems = precision_problems(excess, self._drift_residual(), 0.05 + 3 * relative_noise)
        if not decreasing:
            problems.append(
                "The value learned from one half of the data does not decrease everywhere on the other, as happens "
                "when a slow mode makes it large. Give it more data or a smaller dt."
            )
        usable = positive and excess < MAX_USABLE_EXCESS
        if not usable:
            problems.insert(
                0, "Held-out data do not confirm that the controller stabilises the plant. Give it more data."
            )
        return replace(
            report,
            status="failed" if not usable else "doubtful" if problems else "good",
            problems=tuple(problems),
            converged=True,
            directions=(int(self._used.sum()), self.layout.space.size),
            residual=residual,
            value_positive=positive,
            value_decreasing=decreasing,
            estimated_excess=excess,
        )
