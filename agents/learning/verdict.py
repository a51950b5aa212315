"""One verdict for every learner: its taps in closed loop with every plant that the data leave possible."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tddp_gym import Task
from tddp_gym.errors import LearningError
from tddp_gym.validation import Array

from ..data import Trajectories
from .delay import estimate_input_delay
from .loop import StepCost, close_loop, costs, forcing, horizon, is_stable, margins
from .predictor import Predictor, fit_predictor
from .report import DEFAULT_TOLERANCE, Report, Status, percent
from .survey import Survey

_DRAWS, _UNSTABLE_ALLOWED, _COST_DRAWS = 24, 1, 8
# The draws for stability are spread wider than the posterior, so that a few of them reach its tails.
_WIDENING = 1.5
# Random mixtures of the recorded histories stand in for all of them.
_MIXTURES = 12
_MANY_RUNS = 10
_FAR_FROM_LINEAR = 0.3
_LONGEST_HORIZON, _MOST_NUMBERS = 2**15, 5_000_000

_SLOW_MODE = (
    "The plant has a drift or a barely damped mode that the controller hardly affects. "
    "The data cannot tell whether it decays; longer runs would."
)


def is_stable_on_draws(loop: Callable[[int | None, float], Array], rate: float) -> bool:
    """Whether no mode grows by `rate` a step, on the likeliest plant and on nearly all the drawn ones.

    `loop` takes the number of a draw, or None, and how much wider than the posterior it is to lie.
    """
    if not is_stable(loop(None, 1.0), rate):
        return False
    return sum(not is_stable(loop(draw, _WIDENING), rate) for draw in range(_DRAWS)) <= _UNSTABLE_ALLOWED


@dataclass(frozen=True, eq=False)
class _Trial:
    """Taps on trial against the likeliest plant and against drawn ones, which come in mirrored pairs."""

    task: Task
    taps: Array
    predictor: Predictor

    def loop(self, draw: int | None = None, widening: float = 1.0) -> Array:
        if draw is None:
            return close_loop(self.predictor.plant(), self.task, self.taps)
        deviation = np.random.default_rng(draw // 2).standard_normal(self.predictor.mean.shape)
        return close_loop(self.predictor.plant((-1) ** draw * widening * deviation), self.task, self.taps)

    def is_stable(self, rate: float = 0.0) -> bool:
        return is_stable_on_draws(self.loop, rate)

    def excess(self, cost: StepCost) -> tuple[float, float]:
        """The expected excess cost from the recorded histories, and in one more case. That is from the histories
        that the runs begin with if they are many, and else under the disturbance, if the data show one.
        """
        task, predictor, n = self.task, self.predictor, self.task.n_states
        many_runs, random = len(predictor.first_histories) >= _MANY_RUNS, np.random.default_rng(_DRAWS)
        samples = [predictor.histories, predictor.first_histories][: 1 + many_runs]
        mixtures = (random.standard_normal((_MIXTURES, len(some))) for some in samples)
        starts = np.concatenate(
            [np.tensordot(mixture, some - some.mean(0), 1) for mixture, some in zip(mixtures, samples, strict=True)]
        )

        def forces(loop: Array) -> Array:
            from_starts = forcing(loop, cost, starts)
            innovations = np.zeros((*from_starts.shape[:2], n))
            innovations[0, :n] = predictor.innovation
            return from_starts if many_runs else np.dstack([from_starts, innovations])

        likeliest = self.loop()
        # Noisy data say little of what is slower than they are long. Exact ones leave no scatter to draw from.
        known, draws = (_LONGEST_HORIZON, 0) if predictor.exact else (2 * predictor.steps, _COST_DRAWS)
        longest = min(known, _LONGEST_HORIZON, _MOST_NUMBERS // likeliest[0].size)
        length = horizon(likeliest, cost, forces(likeliest), longest)
        columns = [costs(loop, cost, forces(loop), length) for loop in map(self.loop, [None, *range(draws)])]
        totals, savings = np.add.reduceat(np.array(columns), [0, _MIXTURES], axis=2).swapaxes(0, 1)
        best = np.maximum(totals - savings, 1e-3 * totals)
        at_mean, *drawn = totals / best - 1
        expected = np.mean(drawn, axis=0) if drawn else at_mean

        # The predictor's own scatter enters twice: it moves the likeliest plant, and the draws around that. A learner
        # that is right to assume more is more precise, so a small scatter is not held against it.
        scatter = np.clip(expected - at_mean, 0, DEFAULT_TOLERANCE)
        recorded, other = np.maximum(expected - 2 * scatter, expected / 4).tolist()
        # A sensor's error is gone after a step. A disturbance goes on costing, whatever the controller does.
        error = np.trace(predictor.innovation.T @ task.Q @ predictor.innovation)
        motion = np.diag(task.Q) @ predictor.histories[:, -1, :n].var(0)
        return recorded, other if many_runs or best[0, 1] > max(2 * error, 1e-4 * motion) else 0.0


def unresolved_growth(data: Trajectories) -> float:
    """The growth a step that the data cannot tell from a drift, or that hardly shows within a typical run."""
    lengths = np.array([run.usable_steps(0) for run in data.episodes], dtype=float)
    return float(max(3 / lengths.sum(), 2 * lengths.sum() / (lengths @ lengths)))


def _unmodelled(task: Task, data: Trajectories, predictor: Predictor) -> list[str]:
    """What the data show that the task leaves out, with the remedy."""
    if predictor.memory == 1:
        return []
    with contextlib.suppress(LearningError):
        dead_time, _ = estimate_input_delay(task, data, None)
        nearest = min(task.input_delays, key=lambda delay: abs(dead_time - delay))
        if abs(dead_time - nearest) > 0.5 * task.dt:
            return [
                f"The input seems to take about {dead_time:.3g} s to act, not {nearest:.3g} s. For a dead "
                'time, use input_delay="estimate". A lag or an unmeasured state looks much the same.'
            ]
    return [
        "The states alone do not predict the next step: there may be noise, a load, a lag, a filter, an unmeasured "
        'state or another delay. Check the delay with delay="estimate" and a `window`, and '
        "record any state that is missing, or name the signals as `outputs`."
    ]


def _not_linear(survey: Survey) -> list[str]:
    if survey.misfit < _FAR_FROM_LINEAR:
        return []
    return [
        f"The best linear plant with these delays misses a state's rate by {survey.misfit:.0%}. The learner's "
        "assumptions fail: the plant may be nonlinear, change with time, be strongly disturbed or have a hidden state."
    ]


def _refusal(trial: _Trial, data: Trajectories, rate: float) -> list[str]:
    """The causes, and what cures them."""
    if is_stable(trial.loop()):
        problems = [
            "The data do not confirm that the controller stabilises the plant. "
            "Record more steps, with a stronger input that switches more often."
        ]
    else:
        problems = ["The controller does not stabilise the plant that best predicts the data."]
    problems += _unmodelled(trial.task, data, trial.predictor)
    for factor in (2, 4, 8, 16):
        if replace(trial, taps=trial.taps / factor).is_stable(rate):
            # A high gain falls as the square root of R.
            return [*problems, f"A gentler controller is safe: make `R` about {2 * factor**2} times as large."]
    return problems


def judge(survey: Survey, taps: Array, own: Report, tolerance: float = DEFAULT_TOLERANCE) -> Report:
    """The learner's `own` report, completed with the verdict on u = −taps @ observation.

    The learner's problems stand, and its estimate of the excess is a floor.
    """
    task, data = survey.task, survey.data
    trial, rate = _Trial(task, taps, fit_predictor(task, data)), unresolved_growth(data)
    confirmed = trial.is_stable(rate)
    likeliest = trial.loop()
    own = replace(own, value_positive=confirmed or is_stable(likeliest, rate))
    recorded, other = trial.excess(survey.step_cost()) if confirmed else (np.inf, np.inf)
    # Such slow growth is the controller's fault only if a better controller would save much.
    if not (confirmed and (recorded < 1 or trial.is_stable())):
        problems = (*_not_linear(survey), *_refusal(trial, data, rate), *own.problems)
        return replace(own, status="failed", problems=problems, estimated_excess=np.nan)

    excess, doubts = float(np.nanmax([recorded, other, own.estimated_excess])), []
    if excess > tolerance:
        doubts.append(
            f"The controller is stable, but its cost is uncertain: it may be about {percent(excess)} above the best. "
            "More data, a stronger excitation or a smaller dt may help."
        )
        if not excess < 2 * own.estimated_excess:
            doubts += _not_linear(survey) + _unmodelled(task, data, trial.predictor)
    if not is_stable(likeliest):
        doubts.append(_SLOW_MODE)
    problems = (*doubts, *own.problems)
    status: Status = "doubtful" if problems else "good"
    return replace(
        own,
        status=status,
        problems=problems,
        value_decreasing=True,
        estimated_excess=excess,
        margins=margins(likeliest, task),
    )
