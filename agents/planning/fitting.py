"""From data to a planning controller and its verdict."""

from dataclasses import replace

import numpy as np

from tddp_gym import Task
from tddp_gym.validation import Array

from ..analysis.report import Report
from ..data import Trajectories
from ..identify.records import windows
from ..learning.result import Result
from .controller import PlanFollower
from .regression import fit_regression
from .settings import BUMPS, DOUBTFUL_ERROR, HOLD_OUT_EVERY, STEPS_PER_WEIGHT, TRIAL_PLANS, USELESS_ERROR
from .step_model import StepModel

LEFT_THE_DATA = (
    "A plan leaves the data: it goes where no recorded step did, so the model may be wrong there. "
    "Learn for more steps, from starts like those that the controller meets."
)
_NO_REGULATOR = "The learned step cannot be stabilised at rest. Record more steps near the state zero."
_NOT_AT_REST = (
    "On the learned step, most plans do not bring the plant near rest within its {horizon} steps. The input may be too "
    "weak for that, or need a longer `horizon`."
)


def fewest_steps(task: Task) -> int:
    return STEPS_PER_WEIGHT * (task.window_size + task.n_inputs + BUMPS)


def _table(task: Task, data: Trajectories) -> tuple[Array, Array, np.ndarray]:
    """The rows [window; u], the samples that followed, and a label that the steps of one block share."""
    x, u, labels = map(np.concatenate, zip(*windows(data, task.n_samples - 1, task.inputs_in_flight), strict=True))
    return np.hstack([x[:, :-1].reshape(len(x), -1), u.reshape(len(u), -1)]), x[:, -1], labels


def fit_planner(task: Task, data: Trajectories, horizon: int) -> Result:
    """A result's `policy` is a `PlanFollower`, and its `taps` are those of the regulator at rest."""
    steps, needed = data.usable_steps(max(task.n_samples - 1, task.inputs_in_flight)), fewest_steps(task)
    report = Report("failed", steps=steps)
    if steps < needed:
        problem = f"The data are too short: {steps:,} steps have a whole window before them, and {needed:,} are needed."
        return Result(task, replace(report, problems=(problem,)))
    rows, samples, labels = _table(task, data)
    present = slice((task.n_samples - 1) * task.n_states, task.n_samples * task.n_states)
    regression = fit_regression(rows, samples, present, labels % HOLD_OUT_EVERY == HOLD_OUT_EVERY // 2)
    changes = (samples - rows[:, present]).std(0)
    error = float((regression.errors / np.where(changes > 0, changes, np.inf)).max())
    report = replace(report, held_out_error=error)
    problems = []
    if error > DOUBTFUL_ERROR:
        problems.append(
            f"On held-out steps, the model misses a signal's change by {error:.0%}. The plant may be noisy, have a "
            "hidden state or a longer delay than the window, or change with time."
        )
    model = StepModel(task, regression)
    try:
        follower = PlanFollower(model, horizon)
    except np.linalg.LinAlgError:
        return Result(task, replace(report, problems=(_NO_REGULATOR, *problems)))
    if error > USELESS_ERROR:
        return Result(task, replace(report, problems=tuple(problems)))

    runs = data.episodes[:: -(-len(data.episodes) // TRIAL_PLANS)]
    back = max(task.n_samples - 1, task.inputs_in_flight)
    firsts = replace(data, episodes=tuple(run[: max(run.lead_in, back) + 2] for run in runs))
    follower(_table(task, firsts)[0][:, : task.window_size])
    if follower.left_the_data:
        problems.append(LEFT_THE_DATA)
    if follower.ends_saturated:
        problems.insert(0, _NOT_AT_REST.format(horizon=horizon))
    if follower.left_the_data and follower.ends_saturated:
        return Result(task, replace(report, problems=tuple(problems)))
    report = replace(report, status="doubtful" if problems else "good", problems=tuple(problems), converged=True)
    return Result(task, report, model.regulator[0], policy=PlanFollower(model, horizon))
