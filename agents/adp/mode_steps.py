"""The steps from which the gains of the modes are learned: where each unit state or input leads, and at what cost."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from agents.common.identify.excitation import excitation
from agents.common.identify.next_sample import causes, step_table
from agents.common.identify.records import accumulate, plain_layout
from agents.common.identify.regression import regress
from agents.common.identify.survey import Survey
from tddp_gym import Task
from tddp_gym.validation import Array

from .coordinates import Coordinates
from .superposition import StepSums


class ModeSteps(Protocol):
    """`reading` gives the state from a window, and `spread` is its covariance over the data.

    `misfit` is the largest share of a state's change that the steps miss.
    """

    misfit: float
    reading: Array
    spread: Array
    excitation: Array

    def steps(self, half: int = 0) -> tuple[Array, Array]:
        """Each phase's transition and cost on [state; u], from all the data, or from the half 1 or −1."""


class BasisSteps:
    """Gives the steps of a plant without phases, on the basis of one degree."""

    def __init__(self, survey: Survey, degree: int) -> None:
        self._sums = sums = StepSums(survey, degree)
        self._coordinates = Coordinates(survey.task, degree, sums.layout, sums.covariance(), survey.noise)
        self.spread, self.excitation = np.eye(self._coordinates.size), np.array(sums.excitation)
        self.misfit = survey.misfit
        self.reading = self._coordinates.gain(self.spread).taps(survey.task, points=4)

    def steps(self, half: int = 0) -> tuple[Array, Array]:
        transition, cost = self._sums.steps(self._coordinates, half).sampled()
        return transition[None], cost[None]


class PhaseSteps:
    """Gives the steps of a periodic plant, from a survey of each phase.

    A phase feels the history at single points, which no short basis follows. So the state is the window itself.
    """

    def __init__(self, surveys: Sequence[Survey]) -> None:
        self._surveys, task = surveys, surveys[0].task
        self._layout = layout = plain_layout(task)
        self._halves = [_sums(survey) for survey in surveys]
        self.reading = np.eye(task.window_size)
        self.spread = np.sum(self._halves, axis=(0, 1))[: task.window_size, : task.window_size]
        self.spread /= sum(survey.steps for survey in surveys)
        excited = [excitation(layout, accumulate(layout, part.data, np.ones(1)), part.noise) for part in surveys]
        self.excitation = np.min(excited, axis=0)
        self.misfit = max(_misfit(task, first + second) for first, second in self._halves)

    def steps(self, half: int = 0) -> tuple[Array, Array]:
        sums = ((1 + half) * first + (1 - half) * second for first, second in self._halves)
        transitions, costs = zip(*map(self._step, self._surveys, sums), strict=True)
        return np.array(transitions), np.array(costs)

    def _step(self, survey: Survey, sums: Array) -> tuple[Array, Array]:
        task, layout, used = survey.task, self._layout, causes(survey.task)
        n, m, cut, size = task.n_states, task.n_inputs, task.n_samples * task.n_states, task.window_size
        entries, following = np.eye(size + m), np.zeros((n, size + m))
        following[:, used] = regress(sums, size + m + np.arange(n), used)
        states, inputs = np.vstack([entries[:cut], following]), entries[cut:]
        samples = states.T.reshape(size + m, -1, n)[:, -layout.states_back - 2 :]
        ends = layout.ends(layout.records(samples, inputs.T.reshape(size + m, -1, m))).T
        cost = ends.T @ survey.between.mean_square(task.Q) @ ends + entries[size:].T @ task.R @ entries[size:]
        return np.vstack([states[n:], inputs[m:]]), task.dt * cost


def _sums(survey: Survey) -> list[Array]:
    """Of the products of [window; u; the next sample], for two halves of the steps."""
    table = np.hstack(step_table(survey.task, survey.data)[:2])
    return [half.T @ half for half in (table[::2], table[1::2])]


def _misfit(task: Task, sums: Array) -> float:
    entries, n = np.eye(len(sums)), task.n_states
    used, following = causes(task), np.arange(len(sums) - n, len(sums))
    missed = entries[following] - regress(sums, following, used) @ entries[used]
    changes = entries[following] - entries[(task.n_samples - 1) * n :][:n]
    missed, changes = (np.abs(np.vecdot(rows @ sums, rows)) for rows in (missed, changes))
    return float(np.sqrt((missed / np.where(changes > 0, changes, np.inf)).max()))
