"""The recorded steps, added up into one step for each coordinate of z and u.

A sum of trajectories is a trajectory. Weighting each step by one of the signals at its start keeps what the plant
did and averages the noise away. Such sums are entries of the records' covariance, so their number is fixed.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from agents.common.identify.excitation import excitation
from agents.common.identify.records import RecordLayout, accumulate
from agents.common.identify.regression import whitener
from agents.common.identify.survey import Survey
from tddp_gym.validation import Array

from .coordinates import Coordinates, history_space
from .iteration import Equation
from .settings import ROUNDING


@dataclass(frozen=True, eq=False)
class Steps:
    """Column j is the step that starts from the j-th unit vector (w, u).

    `rate` is its change of w over dt. `middle` is the mean of its two ends and `mean` the mean over it, as (w, u).
    `weight` is x'Qx + u'Ru as a form in (w, u), and `cost` its mean over the step.
    `unexplained` is the covariance of the recorded rates about these.
    """

    dt: float
    rate: Array
    middle: Array
    mean: Array
    weight: Array
    cost: Array
    unexplained: Array

    @classmethod
    def between_samples(cls, transition: Array, cost: Array) -> "Steps":
        """Steps of length one that end at `transition`, and of which only the samples are known."""
        size, unit = len(transition), np.eye(len(cost))
        middle = np.vstack([(unit[:size] + transition) / 2, unit[size:]])
        return cls(1.0, transition - unit[:size], middle, middle, cost, cost, np.zeros((size, size)))

    def sampled(self) -> tuple[Array, Array]:
        """The transition from (w, u) to the next w, and the step's cost."""
        return np.eye(*self.rate.shape) + self.dt * self.rate, self.dt * self.cost

    def continuous(self) -> Equation:
        """The paper's equation, whose gain acts at every instant."""
        return _equation(self.rate @ np.linalg.inv(self.mean), self.weight)

    def held(self) -> Equation:
        """The equation for an input that is held over each step. Its gain acts on the step's middle.

        With w at the middle, 2 w'P (w⁺ − w⁻) is exactly the change of the value from one sample to the next.
        """
        inverse = np.linalg.inv(self.middle)
        return _equation(self.rate @ inverse, inverse.T @ self.cost @ inverse)

    def at_start(self, K: Array) -> Array:
        """The gain on a step's start that gives the same input as K on its middle."""
        return _substituted(K, self.middle)

    def at_middle(self, K: Array) -> Array:
        """The inverse of `at_start`."""
        return _substituted(K, np.linalg.inv(self.middle))


def _equation(rates: Array, cost: Array) -> Equation:
    size = len(rates)
    return Equation(rates[:, :size], rates[:, size:], cost[:size, :size], cost[size:, size:], cost[size:, :size])


def _substituted(K: Array, change: Array) -> Array:
    """The controller u + Kw = 0 in other variables, of which (w, u) is `change` times."""
    control_law = np.hstack([K, np.eye(len(K))]) @ change
    return np.linalg.solve(control_law[:, -len(K) :], control_law[:, : -len(K)])


class StepSums:
    """A survey's steps, as moments of their records on the basis of one degree."""

    def __init__(self, survey: Survey, degree: int) -> None:
        self.survey, self.layout = survey, RecordLayout(history_space(survey.task, degree), survey.task)
        self._moments = accumulate(self.layout, survey.data, survey.noise.taper, later_weight=survey.later_weight)
        self.excitation = excitation(self.layout, self._moments, survey.noise)

    def covariance(self, shift: float = 0.0) -> Array:
        """Without the noise. `shift` moves weight from one half of the data to the other."""
        return self.survey.noise.removed_from(self.layout, self._moments.covariance(shift))

    def steps(self, coordinates: Coordinates, shift: float = 0.0) -> Steps:
        return superpose(self.survey, self.layout, coordinates, self.covariance(shift))


def superpose(survey: Survey, layout: RecordLayout, coordinates: Coordinates, covariance: Array) -> Steps:
    """The steps that records with this covariance add up to."""
    task, between, size, n = survey.task, survey.between, coordinates.size, survey.task.n_states
    entries, unit = np.eye(layout.size), np.eye(size + task.n_inputs)
    starts = np.vstack([coordinates.from_z @ layout.before_step, entries[layout.u]])
    spread = starts @ covariance @ starts.T
    whitening = whitener(spread, ROUNDING**2 * np.diag(spread))
    unit_steps = covariance @ starts.T @ whitening.T @ whitening

    rates = coordinates.from_z @ entries[layout.rate]
    rate, x = rates @ unit_steps, coordinates.to_z[:n] @ unit[:size]
    ends = np.vstack([x, task.dt * unit_steps[layout.x_rate], unit_steps[layout.delivered_change]])
    middle = unit + task.dt / 2 * unit[:, :size] @ rate
    # The history moves smoothly enough for its middle to be its mean.
    mean = np.vstack([coordinates.from_z[:n, :n] @ between.mean @ ends, middle[n:]])
    effort = block_diag(np.zeros((size, size)), task.R)
    return Steps(
        dt=task.dt,
        rate=rate,
        middle=middle,
        mean=mean,
        weight=x.T @ task.Q @ x + effort,
        cost=ends.T @ between.mean_square(task.Q) @ ends + effort,
        unexplained=rates @ covariance @ rates.T - rate @ spread @ rate.T,
    )
