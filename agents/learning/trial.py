"""Trying a controller with its limit, from the env's own starts: on a plant fitted to the data, and on the env."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from agents.common.adaptive import AdaptivePolicy
from agents.common.analysis.loop import forced_response, loop_of
from agents.common.analysis.report import Report, percent
from agents.common.analysis.runaways import runs_away
from agents.common.analysis.verdict import verdict
from agents.common.data import Trajectories
from agents.common.data.observed import by_phase
from agents.common.identify.chances import estimate_lags
from agents.common.identify.next_sample import causes, step_table
from agents.common.identify.regression import regress
from agents.common.result import Result
from tddp_gym import Task
from tddp_gym.core.link import Link
from tddp_gym.theory.memory import Remembering
from tddp_gym.validation import Array

from .exploration import Explorer

# The recorded starts are a sample, so they are tried at this many times their size, and the noise too.
_MARGIN = 1.5
_RUNS, _FEWEST_STEPS, _MOST_STEPS = 256, 200, 1_000
# A simulated run that has grown so many times is stopped there.
_OVERFLOW = 1e9
# Noise is as large in the steps with the smallest signals, or the smallest expected change, as in all the others. Up to
# this factor in variance, a difference is chance.
_QUIET_SHARE, _CHANCE = 0.15, 3.0
# A model that misses a share of the change puts the gain off by up to twice that, and the cost by the square.
_SENSITIVITY = 4.0
# The errors of a plant that varies do not average out as noise does, so they cost this many times the estimate.
_SYSTEMATIC = 5.0
# At the limit, an error in the gain changes the cost by about this share of its own size.
_FIRST_ORDER = 0.2
# With outputs, the input may be at its limit for this share of the steps, judged on so many.
_SATURATED, _MOST_ERRORS = 0.01, 10_000


@dataclass(frozen=True, eq=False)
class _FittedPlant:
    """The next sample is `weights[phase]` @ the `causes` of [window; u], plus one of the recorded `errors`.

    `misfit` is the largest share of a signal's change that this misses, beyond what noise explains.
    """

    causes: np.ndarray
    weights: Array
    errors: Array
    misfit: float


def _standardised(rows: Array) -> Array:
    sizes = np.sqrt(np.mean(rows**2, axis=0))
    return rows / np.where(sizes > 0, sizes, 1.0)


def _fitted_plant(task: Task, data: Trajectories) -> _FittedPlant:
    used, n, weights, steps = causes(task), task.n_states, [], []
    for phase in by_phase(task, data):
        rows, following, _ = step_table(task, phase)
        table, present = np.hstack([rows[:, used], following]), task.split(rows)[0][:, -1]
        weights.append(regress(table.T @ table, len(used) + np.arange(n), np.arange(len(used))))
        steps.append((rows[:, used], following - rows[:, used] @ weights[-1].T, following - present))
    known, errors, changes = map(np.vstack, zip(*steps, strict=True))
    sizes = np.linalg.norm(_standardised(known), axis=1)
    quiet, expected = errors[sizes <= np.quantile(sizes, _QUIET_SHARE)], np.abs(changes - errors)
    is_slow = expected <= np.quantile(expected, _QUIET_SHARE, axis=0)
    noise = np.minimum((quiet**2).mean(0), (errors**2).mean(0, where=is_slow))
    misfit = np.sqrt(np.max(((errors**2).mean(0) - _CHANCE * noise) / ((changes**2).mean(0) + 1e-300), initial=0.0))
    return _FittedPlant(used, np.array(weights), quiet, float(misfit))


@dataclass(frozen=True, eq=False)
class _Simulated:
    """The shares of the runs that run away and of the cost that arises at the limit, and each run's last held age."""

    runaways: float = 0.0
    limited: float = 0.0
    cost: float = 0.0
    held_ages: np.ndarray | None = None


def _simulate(
    task: Task, plant: _FittedPlant, policy: Callable[[Array], Array], data: Trajectories, starts: Array, steps: int
) -> _Simulated:
    """Run the controller on the fitted plant, with the same lags and noise at every call."""
    random, n, m, cut = np.random.default_rng(0), task.n_states, task.n_inputs, task.n_samples * task.n_states
    chosen = starts[np.resize(np.argsort(-np.linalg.norm(_standardised(starts), axis=1)), _RUNS)]
    windows, phases = _MARGIN * chosen[:, : task.window_size], len(plant.weights)
    first_phase, bound = round(float(task.turns(starts[0])) * phases), _OVERFLOW * np.abs(data.stacked()).max()

    def reading(step: int) -> Array:
        angle = 2 * np.pi * (first_phase + step) / phases
        return np.hstack([windows, np.tile([np.cos(angle), np.sin(angle)][: task.n_phases], (_RUNS, 1))])

    link, seen = None, reading(0)
    if task.action_memory and data.age_changes is not None:
        link = Link(
            estimate_lags(data.age_changes), task.action_memory, task.stamps, (_RUNS,), seen.shape[1], np.zeros(m)
        )
        link.start(np.arange(_RUNS), [random] * _RUNS, seen)
    (costs, saturated), effort = np.zeros((2, steps, _RUNS)), 0.0
    for step in range(steps):
        if link is not None:
            seen = link.report(seen)
            seen[:, [task.undelayed_size, -m - 1] if task.stamps else []] /= task.age_unit
        sent = np.clip(policy(seen), -task.max_input, task.max_input)
        rows = np.hstack([windows, sent if link is None else link.send(sent)])
        following = rows[:, plant.causes] @ plant.weights[(first_phase + step) % phases].T
        following += _MARGIN * plant.errors[random.integers(len(plant.errors), size=_RUNS)]
        windows = np.hstack([rows[:, n:cut], following.clip(-bound, bound), rows[:, cut + m :]])
        costs[step], saturated[step] = np.vecdot(following @ task.Q, following), np.abs(sent).max(1) >= task.max_input
        effort += np.vdot(rows[:, -m:] @ task.R, rows[:, -m:])
        seen = reading(step + 1)
    runaways = runs_away(costs, saturated) | (np.abs(windows).max(1) >= bound)
    limited = (costs * saturated).sum() / (costs.sum() + 1e-300)
    return _Simulated(runaways.mean(), limited, costs.sum() + effort, None if link is None else link.held_age)


def _disturbed_saturation(result: Result) -> float:
    """Return the share of the steps at which the recorded disturbance would take an input beyond its limit."""
    assert result.models is not None
    assert result.control_law is not None
    arx, task = result.models.arx, result.task
    errors = np.vstack([arx.errors(run) for run in result.models.data.episodes])[-_MOST_ERRORS:]
    loop, forces = loop_of(arx.plant(), result.control_law), np.pad(errors, ((0, 0), (0, task.n_inputs)))[:, :, None]
    inputs = forced_response(loop, forces, 2 * max(len(errors), len(loop)))[: len(errors), task.n_states :, 0]
    return float(np.mean(np.abs(inputs).max(1) > task.max_input))


def tried(result: Result, explorer: Explorer, data: Trajectories, tolerance: float) -> Report:
    """Complete the verdict on a usable result, after any trial steps that the explorer has taken with it."""
    task, report, doubts = result.task, result.report, []
    plant = _fitted_plant(task, data)
    episode_steps = getattr(explorer.link.optional("physical"), "episode_steps", _MOST_STEPS)
    steps = min(max(episode_steps, _FEWEST_STEPS), _MOST_STEPS)
    # With outputs, episodes start at rest, and it is the disturbance that asks for the input.
    starts = np.vstack(explorer.starts)
    runs = _Simulated() if task.outputs_only else _simulate(task, plant, result.acting(), data, starts, steps)
    share, limited, estimate = runs.runaways, runs.limited, report.estimated_excess
    if isinstance(result.policy, AdaptivePolicy) and runs.held_ages is not None and not share:
        told = _simulate(task, plant, Remembering(result.policy.told(runs.held_ages)), data, starts, steps)
        report = replace(report, estimated_excess=estimate + max(runs.cost / told.cost - 1, 0.0))
        if report.estimated_excess > tolerance:
            doubts.append(
                f"Finding each episode's lag takes time, so the cost may be about {percent(report.estimated_excess)} "
                "above that of a controller that is told it."
            )
    if explorer.trial_ran_away:
        doubts.append(
            "The controller ran away when it was tried on the env. A larger max_input or more steps may help."
        )
    elif share:
        doubts.append(
            f"Within its limit, the controller may not hold the plant. On a fitted model, it runs away from "
            f"{percent(share)} of the env's starts, taken {_MARGIN:g} times as large. A larger max_input would help."
        )
    elif task.outputs_only and (saturated := _disturbed_saturation(result)) > _SATURATED:
        doubts.append(
            f"The recorded disturbance would hold the input at its limit for {percent(saturated)} of the time, so the "
            "controller cannot always keep up with it. A larger max_input would help."
        )

    # The cost is flat around the best gain only while the input is free. At the limit, an error counts in first order.
    if estimate <= tolerance < (at_limit := _FIRST_ORDER * limited * np.sqrt(estimate)):
        doubts.append(
            f"{percent(limited)} of the cost arises while the input is at its limit. There a small error in the gain "
            f"matters more, and the cost may be about {percent(at_limit)} above the reference. More data may help."
        )
    varies = bool(plant.misfit and explorer.link.optional("spreads"))
    if _SENSITIVITY * plant.misfit**2 + varies * _SYSTEMATIC * min(estimate, plant.misfit) > tolerance:
        doubts.append(
            f"The env is not one linear plant: the best fit misses a signal's change by {percent(plant.misfit)}, and "
            "noise does not explain that. The cost may be further from the best than is estimated. For a nonlinear "
            "plant, use PlanningAgent."
        )
    return verdict(report, doubts)
