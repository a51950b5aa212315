"""From data to a planning controller and its verdict."""

from dataclasses import replace

import numpy as np

from agents.common.analysis.report import Report
from agents.common.analysis.verdict import verdict
from agents.common.data import Trajectories
from agents.common.identify.chances import estimate_lags
from agents.common.identify.next_sample import step_table
from agents.common.io.progress import STAGES
from agents.common.result import Result
from tddp_gym import Task

from .controller import PlanFollower
from .regression import fit_regression
from .settings import DOUBTFUL_ERROR, HOLD_OUT_EVERY, RBFS, STEPS_PER_WEIGHT, TRIAL_PLANS, USELESS_ERROR
from .step_model import StepModel

LEFT_THE_DATA = (
    "A plan leaves the data: it goes where no recorded step did, so the model may be wrong there. "
    "Learn for more steps, from starts like those that the controller meets."
)
_HIDDEN_AND_NONLINEAR = (
    "The plant seems nonlinear, and only outputs are measured. The planner has no filter for hidden states. Measure "
    "the whole state, or use deep RL."
)
_NO_REGULATOR = "The learned step cannot be stabilised at rest. Record more steps near the state zero."
_NOT_AT_REST = (
    "On the learned step, {share:.0%} of the plans do not bring the plant near rest within their {horizon} steps. The "
    "input may be too weak for that, or need a longer `horizon`."
)


def fewest_steps(task: Task) -> int:
    return STEPS_PER_WEIGHT * (task.window_size + task.n_inputs + RBFS)


def fit_planner(task: Task, data: Trajectories, horizon: int, tries_plans: bool = True) -> Result:
    """A result's `policy` is a `PlanFollower`, and its `taps` are those of the regulator at rest.

    A fit that only guides exploration need not try plans for its verdict.
    """
    steps, needed = data.usable_steps(max(task.n_samples - 1, task.inputs_in_flight)), fewest_steps(task)
    report = Report("failed", steps=steps)
    if steps < needed:
        problem = f"The data are too short: {steps:,} steps have a whole window before them, and {needed:,} are needed."
        return Result(task, replace(report, problems=(problem,)))
    lags = estimate_lags(data.age_changes)
    if lags.are_per_episode:
        return Result(task, replace(report, problems=("The planner takes no lag that each episode draws.",)))
    rows, samples, labels = step_table(task, data)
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
    if task.outputs_only and not regression.is_linear:
        return Result(task, replace(report, problems=(_HIDDEN_AND_NONLINEAR, *problems)))
    model = StepModel(task, regression)
    try:
        follower = PlanFollower(model, horizon, lags.action)
    except np.linalg.LinAlgError:
        return Result(task, replace(report, problems=(_NO_REGULATOR, *problems)))
    if error > USELESS_ERROR:
        return Result(task, replace(report, problems=tuple(problems)))
    if not tries_plans:
        return Result(task, report, model.regulator[0], policy=follower)

    STAGES.info("Trying plans from the recorded starts")
    runs = data.episodes[:: -(-len(data.episodes) // TRIAL_PLANS)]
    back = max(task.n_samples - 1, task.inputs_in_flight)
    firsts = replace(data, episodes=tuple(run[: max(run.lead_in, back) + 2] for run in runs))
    follower.inputs(step_table(task, firsts)[0][:, : task.window_size])
    if follower.left_the_data:
        problems.append(LEFT_THE_DATA)
    if follower.unfinished:
        problems.insert(0, _NOT_AT_REST.format(share=follower.unfinished, horizon=horizon))
    if follower.left_the_data and follower.unfinished > 0.5:
        return Result(task, replace(report, problems=tuple(problems)))
    report = verdict(replace(report, converged=True), problems)
    return Result(task, report, model.regulator[0], policy=PlanFollower(model, horizon, lags.action))
